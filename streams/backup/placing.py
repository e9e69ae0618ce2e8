"""Which partition each of an export's vehicles goes to."""

import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import count

from ...schemas.errors import UnusableInputError
from ..kafka.partitioning import partition_for, partitioners_that_give
from ..kafka.settings import KafkaSettings, Partitioner
from ..state.keys import HELD_PREFIX, held_key, parse_held_key
from .folder import Export
from .vehicles import ExportedVehicle, read_trip_counts, read_vehicles

_MOSTLY = 0.9

Placed = Iterator[tuple[int, ExportedVehicle]]


def as_exported(export: Export) -> Placed:
    """Each stays where it was, whatever put it there."""
    for partition, name in enumerate(export.state_files):
        for vehicle in read_vehicles(export.folder / name):
            yield partition, vehicle


def by_partitioner(
    export: Export, partitions: int, partitioner: Partitioner, tally: Counter[str]
) -> Placed:
    """Each goes where its id hashes to. Its held events go before all that is in the inputs.

    Producers that disagreed on a vehicle's partition have left it in several. The copy with the
    most trips is kept, and `tally` counts the others as `split`.
    """
    offsets = count(-(2**62))
    with closing(sqlite3.connect("")) as db:  # On disk, and gone when it is closed.
        db.execute("CREATE TABLE best (id TEXT PRIMARY KEY, trips, source) WITHOUT ROWID")
        for source, name in enumerate(export.state_files):
            db.executemany(
                """INSERT INTO best VALUES (?, ?, ?) ON CONFLICT DO UPDATE
                SET trips = excluded.trips, source = excluded.source
                WHERE excluded.trips > trips""",
                ((*row, source) for row in read_trip_counts(export.folder / name)),
            )
        for source, vehicle in as_exported(export):
            best = db.execute("SELECT source FROM best WHERE id = ?", [vehicle.vehicle_id])
            if best.fetchone() != (source,):
                tally["split"] += 1
                continue
            held = sorted(parse_held_key(key) for key, _ in vehicle.store.scan(HELD_PREFIX))
            records = [vehicle.store.entries.pop(held_key(*each)) for each in held]
            for (kind, _), record in zip(held, records, strict=True):
                vehicle.store.entries[held_key(kind, next(offsets))] = record
            yield partition_for(vehicle.vehicle_id.encode(), partitions, partitioner), vehicle


def check_partitioner(export: Export, kafka: KafkaSettings) -> None:
    """Refuse a partitioner that is only the default, if the old producers used another."""
    if "partitioner" in kafka.model_fields_set:
        return
    fits, vehicles = Counter[str](), 0
    for source, name in enumerate(export.state_files):
        for vehicle_id, _ in read_trip_counts(export.folder / name):
            fits.update(
                partitioners_that_give(vehicle_id.encode(), len(export.checkpoints), source)
            )
            vehicles += 1
    if fits[kafka.partitioner] < _MOSTLY * vehicles:
        used = [name for name in fits if fits[name] >= _MOSTLY * vehicles]
        raise UnusableInputError(
            f"the export's inputs were keyed by {' or '.join(used) or 'no one known partitioner'}, "
            f"not by {kafka.partitioner}; give the --partitioner of the new inputs' producers, or "
            "vehicles would not find their state"
        )
