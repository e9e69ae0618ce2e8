"""An export's state files: a row for each vehicle, with its stored keys and values as they were."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ..state.rewriting import StoredVehicle
from ..state.store import MemoryStore
from ..state.vehicle import VehicleRules

_SCHEMA = pa.schema(
    {
        "vehicle_id": pa.string(),
        "trips": pa.int64(),
        "keys": pa.list_(pa.binary()),
        "values": pa.list_(pa.binary()),
    }
)
# What is in memory at a time, and what it costs to read one vehicle.
_ROW_GROUP_BYTES = 4 * 2**20


class ExportedVehicle(NamedTuple):
    """`store` has all the keys that belong to the vehicle, its held events among them."""

    vehicle_id: str
    trips: int
    store: MemoryStore

    def opened(self, rules: VehicleRules) -> StoredVehicle:
        return StoredVehicle(self.vehicle_id, rules, self.store)


def write_vehicles(path: Path, vehicles: Iterable[ExportedVehicle]) -> None:
    """With a checksum on each page, so that one vehicle can be read without hashing the file."""
    path.parent.mkdir(exist_ok=True)
    with pq.ParquetWriter(
        path,
        _SCHEMA,
        compression="zstd",
        use_dictionary=False,
        write_statistics=["vehicle_id"],
        write_page_checksum=True,
    ) as writer:
        rows, size = [], 0
        for vehicle_id, trips, store in vehicles:
            entries = store.entries
            cells = vehicle_id, trips, list(entries), list(entries.values())
            rows.append(dict(zip(_SCHEMA.names, cells, strict=True)))
            size += sum(100 + len(value) for value in entries.values())
            if size >= _ROW_GROUP_BYTES:
                writer.write_batch(pa.RecordBatch.from_pylist(rows, _SCHEMA))
                rows, size = [], 0
        if rows:
            writer.write_batch(pa.RecordBatch.from_pylist(rows, _SCHEMA))


def read_vehicles(path: Path, only: str | None = None) -> Iterator[ExportedVehicle]:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        for group in range(file.num_row_groups):
            ids = file.metadata.row_group(group).column(0).statistics
            if only is not None and ids and ids.has_min_max and not ids.min <= only <= ids.max:
                continue
            for row in file.read_row_group(group, use_threads=False).to_pylist():
                if only in (None, row["vehicle_id"]):
                    store = MemoryStore(dict(zip(row["keys"], row["values"], strict=True)))
                    yield ExportedVehicle(row["vehicle_id"], row["trips"], store)


def read_trip_counts(path: Path) -> Iterator[tuple[str, int]]:
    """Each vehicle's id and trips, without reading its state."""
    with pq.ParquetFile(path) as file:
        for batch in file.iter_batches(columns=["vehicle_id", "trips"], use_threads=False):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
