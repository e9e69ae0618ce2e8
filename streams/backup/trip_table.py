"""The trips that vehicles remember, as the table that `tripcast segment` also writes."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...jit.rows import Floats, Table
from ...model.en_route.routes import ROUTE
from ...model.relearning.past import routes_by_row
from ...model.state.records import OWN_ORIGIN, Trip
from ...model.tracking import TrackedVehicle
from ...trips.table import TripTable
from ...trips.writing import trip_columns, write_batches

_BATCH_TRIPS = 65_536


def write_trip_table(path: Path, vehicles: Iterable[TrackedVehicle]) -> None:
    """Each vehicle's trips in the order of learning. Open trips are left out."""
    write_batches(path, _batches(vehicles))


def _batches(vehicles: Iterable[TrackedVehicle]) -> Iterator[pa.RecordBatch]:
    ids: list[str] = []
    histories: list[Table] = [Trip.zeros(0)]
    distances_m: list[float] = []
    for vehicle in vehicles:
        if len(ids) >= _BATCH_TRIPS:
            yield _batch(ids, np.concatenate(histories), np.array(distances_m))
            ids, histories, distances_m = [], [], []
        history, first = vehicle.model.history, len(ids)
        ids += [vehicle.vehicle_id] * len(history)
        histories.append(history)
        distances_m += [np.nan] * len(history)
        for row, route in routes_by_row(history, vehicle.routes().rows).items():
            distances_m[first + row] = float(np.frombuffer(route, ROUTE)["distance_m"][0])
    yield _batch(ids, np.concatenate(histories), np.array(distances_m))


def _batch(ids: list[str], rows: Table, distances_m: Floats) -> pa.RecordBatch:
    has_own_origin = rows["traits"] & OWN_ORIGIN > 0
    start_lat, start_lon = np.where(has_own_origin, _degrees(rows, "start"), np.nan)
    end_lat, end_lon = _degrees(rows, "end")
    trip_ids = [f"{key:016x}" if key else None for key in rows["trip_key"].tolist()]
    offsets_s = rows["utc_offset_s"].astype(np.int64)
    trips = TripTable(
        vehicle_id=np.array(ids, object),
        trip_id=np.array(trip_ids, object),
        start_us=rows["start_us"],
        end_us=rows["end_us"],
        start_offset_s=offsets_s,
        end_offset_s=offsets_s,
        start_lat=start_lat,
        start_lon=start_lon,
        end_lat=end_lat,
        end_lon=end_lon,
        distance_m=distances_m,
    )
    return trip_columns(trips)


def _degrees(rows: Table, side: str) -> Floats:
    x, y, z = (rows[f"{side}_{axis}"] for axis in "xyz")
    degrees: Floats = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    return degrees
