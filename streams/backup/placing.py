"""Which partition each of an export's vehicles goes to."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import cached_property
from itertools import count

from ..kafka.partitioning import PARTITIONERS, partition_for
from ..kafka.settings import KafkaSettings, Partitioner
from ..routing import Placement, choose_partitioner, fitting_partitioners, input_placements
from ..state.keys import HELD_PREFIX, held_key, parse_held_key
from ..state.store import MemoryStore
from .folder import Export
from .vehicles import ExportedVehicle, read_trip_counts, read_vehicles

# A vehicle's copies, each with the partition that it was exported from. It has several if
# producers, or a seed, disagreed on its partition.
Copies = list[tuple[int, ExportedVehicle]]


class PartitionerFinder:
    """Learns how an import's inputs are keyed: from their records, and else from the export."""

    def __init__(
        self, export: Export, kafka: KafkaSettings, partitions: int, notify: Callable[[str], None]
    ) -> None:
        self._export, self._kafka = export, kafka
        self._partitions, self._notify = partitions, notify
        self._is_given = "partitioner" in kafka.model_fields_set
        self._learned = [
            each.start_partitioners
            for each in export.checkpoints
            if each.start_partitioners is not None
        ]

    @cached_property
    def for_new_inputs(self) -> Partitioner:
        """Every vehicle must be placed anew, so this raises if it cannot be told."""
        fitting = fitting_partitioners(input_placements(self._kafka))
        if not self._is_given:
            fitting = self._as_before(fitting)
        vehicle_ids = (vehicle_id for _, vehicle_id, _ in _rows(self._export))
        return choose_partitioner(self._kafka, fitting, self._partitions, self._notify, vehicle_ids)

    def for_same_inputs(self) -> Partitioner | None:
        """The one by which to bring stray vehicles home. None if they had better stay."""
        fitting = self._as_before(fitting_partitioners(input_placements(self._kafka)))
        if len(fitting) != 1:
            return None
        # Producers that disagree may each have vehicles of their own, and one may just be quiet.
        have_agreed = all(fitting[0] in each for each in self._learned)
        is_confirmed = self._is_given and self._kafka.partitioner == fitting[0]
        return fitting[0] if have_agreed or is_confirmed else None

    def _as_before(self, fitting: list[Partitioner]) -> list[Partitioner]:
        """Of several that fit the inputs, those that the export's own inputs had, if any."""
        if len(fitting) < 2:
            return fitting
        if self._learned:
            before = [name for name in PARTITIONERS if all(name in each for each in self._learned)]
        else:
            before = [name for name in PARTITIONERS if not has_strays(self._export, name)]
        return [name for name in fitting if name in before] or fitting


def has_strays(export: Export, partitioner: Partitioner) -> bool:
    """Whether any vehicle's trips lie in another partition than this partitioner gives."""
    partitions = len(export.checkpoints)
    return any(
        trips and not Placement(vehicle_id.encode(), source, partitions).fits(partitioner)
        for source, vehicle_id, trips in _rows(export)
    )


class Gatherer:
    """Reads an export so that each vehicle's copies come together, in bounded memory."""

    def __init__(self, export: Export) -> None:
        self._export = export
        self._db = sqlite3.connect("")  # On disk, and gone when it is closed.
        self._db.executescript(
            """CREATE TABLE copies (id TEXT, source, PRIMARY KEY (id, source)) WITHOUT ROWID;
            CREATE TABLE waiting (id TEXT, source, key, value);
            CREATE INDEX by_vehicle ON waiting (id)"""
        )
        rows = ((vehicle_id, source) for source, vehicle_id, _ in _rows(export))
        self._db.executemany("INSERT INTO copies VALUES (?, ?)", rows)
        (self.has_split_vehicles,) = self._db.execute(
            "SELECT count(*) > count(DISTINCT id) FROM copies"
        ).fetchone()

    def __iter__(self) -> Iterator[Copies]:
        db = self._db
        for source, name in enumerate(self._export.state_files):
            for vehicle in read_vehicles(self._export.folder / name):
                last = db.execute("SELECT max(source) FROM copies WHERE id = ?", vehicle[:1])
                if last.fetchone() == (source,):
                    yield [*self._waiting(vehicle.vehicle_id), (source, vehicle)]
                else:
                    entries = vehicle.store.entries.items()
                    rows = ((vehicle.vehicle_id, source, *entry) for entry in entries)
                    db.executemany("INSERT INTO waiting VALUES (?, ?, ?, ?)", rows)

    def close(self) -> None:
        self._db.close()

    def _waiting(self, vehicle_id: str) -> Copies:
        stores: dict[int, MemoryStore] = {}
        query = "SELECT source, key, value FROM waiting WHERE id = ?"
        with closing(self._db.execute(query, [vehicle_id])) as rows:
            for source, key, value in rows:
                stores.setdefault(source, MemoryStore()).entries[key] = value
        return [(source, ExportedVehicle(vehicle_id, 0, each)) for source, each in stores.items()]


class Mover:
    """Takes vehicles to another partition, where the offsets of their held events mean nothing."""

    def __init__(self, partitions: int, partitioner: Partitioner | None) -> None:
        self._partitions, self._partitioner = partitions, partitioner
        self._offsets = count(-(2**62))

    def home_of(self, vehicle_id: str, source: int) -> int:
        if self._partitioner is None:
            return source
        return partition_for(vehicle_id.encode(), self._partitions, self._partitioner)

    def move_held(self, origin: MemoryStore, target: MemoryStore) -> None:
        """Keep their order, and put them before all that the inputs hold."""
        held = sorted(parse_held_key(key) for key, _ in origin.scan(HELD_PREFIX))
        records = [origin.entries.pop(held_key(*each)) for each in held]
        for (kind, _), record in zip(held, records, strict=True):
            target.entries[held_key(kind, next(self._offsets))] = record


def _rows(export: Export) -> Iterator[tuple[int, str, int]]:
    """Each copy's partition, vehicle id and number of trips."""
    for source, name in enumerate(export.state_files):
        for vehicle_id, trips in read_trip_counts(export.folder / name):
            yield source, vehicle_id, trips
