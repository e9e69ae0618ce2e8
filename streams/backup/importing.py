"""Load an export into an application that has no state."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, suppress

from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.tracking import FleetModel
from ...schemas.erasures import Erasure, add_erasures, decode_erasure
from ...schemas.errors import TripcastError, UnusableInputError
from ..kafka.erasures import publish_erasures, read_erasures
from ..kafka.group import has_workers
from ..kafka.reading import group_offsets, offset_ranges
from ..kafka.settings import KafkaSettings, Partitioner
from ..kafka.topics import check_topics, topic_identities
from ..state.checkpoint import Checkpoint
from ..state.keys import LAST_SEED_KEY
from ..state.seeds import SeedReceipt
from ..state.store import MemoryStore
from ..state.vehicle import VehicleRules
from .exporting import erase_if_due
from .folder import ERASURES, Export, Manifest, settings_for
from .inputs import InputPlan, plan_inputs, refuse_losses
from .loading import ChangelogLoader, Entry
from .merging import liveliness, merge_into
from .origin import ORIGIN_KEY, ImportOrigin
from .placing import Copies, Gatherer, Mover, PartitionerFinder, has_strays
from .vehicles import ExportedVehicle


class Importer:
    """Making one checks the export and the settings. `run` then checks Kafka, and writes.

    With `relearn`, vehicles are learned again under `model`. Otherwise their bytes are copied, and
    `model` must not contradict the export. `notify` gets warnings.
    """

    def __init__(
        self,
        export: Export,
        kafka: KafkaSettings,
        model: ModelSettings,
        notify: Callable[[str], None],
        *,
        relearn: bool,
    ) -> None:
        for name in (ERASURES, *export.state_files):
            export.verify(name)
        self.tally: Counter[str] = Counter()
        self._export, self._kafka, self._notify, self._relearn = export, kafka, notify, relearn
        stored = ModelSpec(settings_for(export.checkpoints[0], model))
        for checkpoint in export.checkpoints:
            stored.check_sections(checkpoint.section_versions)
        self._stored_rules = VehicleRules(FleetModel(stored, follows_trips=True), None)
        self.spec = ModelSpec(model) if relearn else stored
        self._fleet = FleetModel(self.spec, follows_trips=True)
        # After `run`, the one by which vehicles were placed. None if they stayed where they were.
        self.partitioner: Partitioner | None = None
        self._nonce_prefix = f"import-{export.manifest.export_id}-{self.spec.state_digest:x}-"
        if not relearn:
            _check_same_settings(stored, model)

    def run(
        self,
        progress: Callable[[int], object],
        *,
        accept_lost_input: bool,
        accept_lost_erasures: bool = False,
    ) -> InputPlan | None:
        """None if this import had been completed before. `tally` says what it did."""
        kafka, export = self._kafka, self._export
        topics = [*kafka.input_topics, kafka.erasures_topic, kafka.changelog_topic]
        partitions = check_topics(kafka, topics)[kafka.changelog_topic]
        loader = ChangelogLoader(kafka)
        if loader.is_loaded(self._nonce_prefix):
            return None
        finder = PartitionerFinder(export, kafka, partitions, self._notify)
        plan = plan_inputs(kafka, export, partitions, lambda: finder.for_new_inputs)
        if not accept_lost_input:
            refuse_losses(plan)
        if plan.moves_vehicles:
            self.partitioner = finder.for_new_inputs
        elif (partitioner := finder.for_same_inputs()) and has_strays(export, partitioner):
            self.partitioner = partitioner
        erasures = self._carry_erasures(accept_lost_erasures)
        self._warn(plan)
        with closing(Gatherer(export)) as vehicles:
            entries = self._entries(vehicles, partitions, erasures, progress)
            loader.load(entries, [self._checkpoint(plan, number) for number in range(partitions)])
        return plan

    def _carry_erasures(self, accept_lost: bool) -> dict[str, Erasure]:
        """Those of the export, and those since. The new application's topic gets what it lacks."""
        kafka, manifest = self._kafka, self._export.manifest
        old_topic = manifest.erasures_topic
        identity = topic_identities(kafka, [old_topic]).get(old_topic)
        if not (accept_lost or _was_exported_with(manifest, identity)):
            raise TripcastError(
                f"the {old_topic} that this export was taken with is gone, hidden or in another "
                f"cluster, so an import would bring back whatever was forgotten after "
                f"{manifest.time}. Run those `tripcast forget` commands again with these settings, "
                "if there were any, and then add --accept-lost-erasures"
            )
        erasures = read_erasures(kafka)
        with (self._export.folder / ERASURES).open("rb") as lines:
            lacking = add_erasures(erasures, filter(None, map(decode_erasure, lines)))
        if identity and old_topic != kafka.erasures_topic:
            lacking += add_erasures(erasures, read_erasures(kafka, old_topic).items())
        if lacking:
            publish_erasures(kafka, {vehicle_id: erasures[vehicle_id] for vehicle_id in lacking})
        return erasures

    def _entries(
        self,
        vehicles: Gatherer,
        partitions: int,
        erasures: dict[str, Erasure],
        progress: Callable[[int], object],
    ) -> Iterator[Entry]:
        rules, mover = self._stored_rules, Mover(partitions, self.partitioner)
        for copies in vehicles:
            # Each copy by itself and first, so that no merging or relearning keeps an erased trip.
            erased = [
                erase_if_due(copy, erasures.get(copy.vehicle_id), rules) for _, copy in copies
            ]
            self.tally["erased"] += any(erased)
            source, vehicle = self._merged(copies)
            if self.partitioner or vehicles.has_split_vehicles:
                held = MemoryStore()
                for _, copy in copies:
                    mover.move_held(copy.store, held)
                vehicle.store.write(dict(held.entries))
            if self._relearn:
                vehicle.store.write(vehicle.opened(rules).relearn(self._fleet))
            self.tally["vehicles"] += bool(vehicle.opened(rules).metadata.active_day)
            partition = mover.home_of(vehicle.vehicle_id, source)
            yield from ((partition, key, value) for key, value in vehicle.store.entries.items())
            progress(len(copies))
        yield from self._past_seeds(partitions)
        yield 0, ORIGIN_KEY, ImportOrigin.of(self._export).to_bytes()

    def _merged(self, copies: Copies) -> tuple[int, ExportedVehicle]:
        """The live copy, with the trips of all. It is sorted to the end of `copies`."""
        if len(copies) > 1:
            rules = self._stored_rules
            copies.sort(key=lambda each: liveliness(each[1], rules))
            *others, live = (copy for _, copy in copies)
            self.tally["merged"] += bool(merge_into(live, others, rules))
        return copies[-1]

    def _past_seeds(self, partitions: int) -> Iterator[Entry]:
        """Seeds that Kafka still has are passed over, or no import could undo a wrong one."""
        for topic, identity in topic_identities(self._kafka, [self._kafka.seeds_topic]).items():
            for number, offsets in offset_ranges(self._kafka, topic).items():
                if number < partitions:
                    yield number, LAST_SEED_KEY, SeedReceipt(identity, offsets.stop).to_bytes()

    def _checkpoint(self, plan: InputPlan, partition: int) -> Checkpoint:
        kinds, exported = self._kafka.input_kinds, self._export.checkpoints
        in_use = sorted(each for each in plan.positions[partition] if each[0] in kinds)
        return Checkpoint(
            positions=tuple(position for _, _, position in in_use),
            input_topics=tuple(topic for _, topic, _ in in_use),
            input_kinds=tuple(kind for kind, _, _ in in_use),
            retired_inputs=tuple(each for each in plan.positions[partition] if each not in in_use),
            partitions=len(plan.positions),
            model_settings=self.spec.state_settings,
            start_partitioners=[self.partitioner]
            if self.partitioner
            else exported[partition].start_partitioners,
            section_versions=self.spec.section_versions,
            nonce=self._nonce_prefix + uuid.uuid4().hex,
        )

    def _warn(self, plan: InputPlan) -> None:
        kafka, manifest = self._kafka, self._export.manifest
        for loss in plan.losses:
            self._notify(f"Warning: {loss}; going on without them.")
        if manifest.app_id == kafka.app_id and not plan.new_topics:
            published = group_offsets(kafka, len(plan.positions))
            self.tally["read_again"] = sum(
                max(0, published.get(number, {}).get(topic, 0) - position)
                for number, inputs in enumerate(plan.positions)
                for _, topic, position in inputs
            )
        elif manifest.predictions_topic == kafka.predictions_topic and not plan.new_topics:
            with suppress(TripcastError):  # This user need not have a right to that group.
                if has_workers(kafka, manifest.app_id):
                    self._notify(
                        f"Warning: {manifest.app_id} is running on the same inputs and outputs. "
                        "Stop it before the new workers start, or give them outputs of their own."
                    )


def _was_exported_with(manifest: Manifest, identity: str | None) -> bool:
    """Whether `identity` is that of the export's erasures topic."""
    if known := manifest.topic_identities.get(manifest.erasures_topic):
        return identity == known
    # The first exports name only their inputs, which tell the cluster.
    clusters = {each.partition("/")[0] for each in manifest.topic_identities.values()}
    return identity is not None and clusters <= {identity.partition("/")[0]}


def _check_same_settings(stored: ModelSpec, given: ModelSettings) -> None:
    differences = [
        f"{name} = {value} (now {getattr(given, name)})"
        for name, value in stored.state_settings.items()
        if name in given.model_fields_set and getattr(given, name) != getattr(stored.settings, name)
    ]
    if differences:
        raise UnusableInputError(
            f"the export was learned with {', '.join(differences)}; add --relearn to learn its "
            "trips under the new settings"
        )
