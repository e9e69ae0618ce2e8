"""Write an export. It only reads Kafka, so no worker is fenced or paused."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path

import orjson

from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.state.envelope import CorruptStateError
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.dead_letters import Rejection
from ...schemas.erasures import Erasure, erasure_records
from ...schemas.errors import TripcastError
from ...schemas.settings import EventSettings
from ...schemas.times import format_time
from ..engine.held import HeldEvents, stored_records
from ..engine.held_privacy import erase_held
from ..engine.reading import RecordReader
from ..kafka.erasures import read_erasures
from ..kafka.settings import KafkaSettings
from ..kafka.topics import check_topics, topic_identities
from ..state.checkpoint import Checkpoint
from ..state.journal import Journal
from ..state.keys import CHECKPOINT_KEY, held_key
from ..state.rewriting import caught_up
from ..state.rocksdb import PartitionDb, SharedMemory
from ..state.store import Store, StoreError
from ..state.vehicle import VehicleRules
from ..tables.places import VehiclePlace, write_places
from .folder import (
    ERASURES,
    MANIFEST,
    PLACES,
    TRIPS,
    Manifest,
    settings_for,
    state_file,
    whole_folder,
)
from .snapshot import copy_partition, split_by_vehicle
from .trip_table import write_trip_table
from .vehicles import ExportedVehicle, read_vehicles, write_vehicles


def export_state(
    kafka: KafkaSettings, model: ModelSettings, out: Path, progress: Callable[[int], object]
) -> Manifest:
    """Write the folder `out`, one partition at a time. `progress` is told of each vehicle."""
    topics = [kafka.changelog_topic, kafka.erasures_topic]
    with whole_folder(out) as folder:
        partitions = check_topics(kafka, topics)[kafka.changelog_topic]
        exporter = _Exporter(kafka, model, folder, progress)
        try:
            for partition in range(partitions):
                exporter.add_partition(partition)
        except StoreError as error:
            raise TripcastError(f"{error}; check the disk of --out") from None
        exporter.write_files_for_people()
        return exporter.write_manifest()


def erase_if_due(vehicle: ExportedVehicle, erasure: Erasure | None, rules: VehicleRules) -> bool:
    """Do what its worker would do on finding this erasure, and say whether that was anything."""
    if erasure is None:
        return False
    stored, held = vehicle.opened(rules), HeldEvents()
    writes = stored.erase(erasure)
    reader = RecordReader(EventSettings(timezone=rules.fleet.spec.settings.timezone), None)
    for kind, record in stored_records(vehicle.store):
        if isinstance(event := reader.read(kind, record), Rejection):
            writes[held_key(kind, record.offset)] = None
        else:
            held.add(event, record, is_stored=True)
    erase_held(held, vehicle.vehicle_id, stored.hiding.gate, Counter())
    held.flush(writes)
    vehicle.store.write(writes)
    return bool(writes)


class _Exporter:
    def __init__(
        self,
        kafka: KafkaSettings,
        model: ModelSettings,
        folder: Path,
        progress: Callable[[int], object],
    ) -> None:
        self._kafka = kafka
        self._model = model
        self._folder = folder
        self._progress = progress
        self._began_us = time.time_ns() // 1000
        self._erasures: Mapping[str, Erasure] = read_erasures(kafka)
        self._scratch = PartitionDb(folder / "scratch", SharedMemory(partitions=4))
        self._checkpoints: list[bytes] = []
        self._counts: Counter[str] = Counter()
        self._rules: VehicleRules

    def add_partition(self, partition: int) -> None:
        try:
            copy_partition(self._kafka, partition, self._scratch)
            self._take_checkpoint(partition)
            vehicles = self._vehicles(self._scratch)
            write_vehicles(self._folder / state_file(partition), vehicles)
        finally:
            self._scratch.wipe()

    def write_files_for_people(self) -> None:
        """From the state files, which shows that those can be read back."""
        write_trip_table(self._folder / TRIPS, self._read_back())
        write_places(self._folder / PLACES, self._places())

    def write_manifest(self) -> Manifest:
        kafka = self._kafka
        with (self._folder / ERASURES).open("wb") as file:
            for each in self._erasures.items():
                file.writelines(value + b"\n" for _, value in erasure_records(*each))
        checkpoints = map(Checkpoint.from_bytes, self._checkpoints)
        inputs = {topic for each in checkpoints for _, topic, _ in each.all_inputs}
        manifest = Manifest(
            export_id=uuid.uuid4().hex,
            time=format_time(self._began_us),
            tripcast_version=version("tripcast"),
            app_id=kafka.app_id,
            predictions_topic=kafka.predictions_topic,
            erasures_topic=kafka.erasures_topic,
            topic_identities=topic_identities(kafka, sorted({*inputs, kafka.erasures_topic})),
            vehicles=self._counts["vehicles"],
            trips=self._counts["trips"],
            checkpoints=list(map(orjson.loads, self._checkpoints)),
        )
        (self._folder / MANIFEST).write_text(manifest.model_dump_json(indent=1) + "\n")
        return manifest

    def _take_checkpoint(self, partition: int) -> None:
        (stored,) = self._scratch.read([CHECKPOINT_KEY])
        if stored is None:
            raise TripcastError(
                f"{self._kafka.changelog_topic} has no state in partition {partition}, so no whole "
                "copy can be made; check --app-id, and that its workers have run"
            )
        checkpoint = Checkpoint.from_bytes(stored)
        checkpoint.check_is_whole()
        if not self._checkpoints:
            spec = ModelSpec(settings_for(checkpoint, self._model))
            self._rules = VehicleRules(FleetModel(spec, follows_trips=True), None)
        spec = self._rules.fleet.spec
        if checkpoint.model_settings != spec.state_settings:
            raise TripcastError(
                f"partitions 0 and {partition} were learned under different model settings, so no "
                "application could import both; give all workers the same settings"
            )
        spec.check_sections(checkpoint.section_versions)
        self._checkpoints.append(stored)

    def _vehicles(self, partition: Store) -> Iterator[ExportedVehicle]:
        journal = Journal(partition)
        for vehicle_id, store in split_by_vehicle(partition):
            vehicle = ExportedVehicle(vehicle_id, 0, store)
            try:
                if unstored := journal.unstored.get(vehicle_id):
                    store.write(caught_up(unstored, self._rules, store))
                erase_if_due(vehicle, self._erasures.get(vehicle_id), self._rules)
                stored = vehicle.opened(self._rules)
                stored.tracked.to_bytes()  # Reads every part, and checks its digest.
            except CorruptStateError as error:
                raise TripcastError(f"cannot export {vehicle_id!r}: {error}") from None
            trips = len(stored.tracked.model.history)
            self._counts.update(vehicles=bool(stored.metadata.active_day), trips=trips)
            self._progress(1)
            yield vehicle._replace(trips=trips)

    def _read_back(self) -> Iterator[TrackedVehicle]:
        for partition in range(len(self._checkpoints)):
            for vehicle in read_vehicles(self._folder / state_file(partition)):
                if vehicle.trips:
                    yield vehicle.opened(self._rules).tracked

    def _places(self) -> Iterator[VehiclePlace]:
        for vehicle in self._read_back():
            for place in vehicle.model.places():
                yield {"vehicle_id": vehicle.vehicle_id, **place}
