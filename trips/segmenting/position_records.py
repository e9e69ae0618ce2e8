"""A GPS log as the records that a fleet would put on its positions topic."""

import heapq
from collections.abc import Iterator
from itertools import chain

import numpy as np
import orjson
import pyarrow as pa

from ...schemas.events import FileRecord, Kind
from ...schemas.fix_rows import Fixes
from ...schemas.times import format_time
from ..parsing.extras import extra_fields
from ..table import TripTable
from .logs import SortedLog

# At one instant, a trip's fix lies between its start and its end.
_RANK = {None: 0, Kind.START: 0, Kind.POSITION: 1, Kind.END: 2}


class PositionRecords:
    """The log's fixes in order of time, and its bad rows. `with_trips` adds its starts and ends."""

    has_positions = True

    def __init__(self, log: SortedLog, *, with_trips: bool) -> None:
        self._log = log
        self._with_trips = with_trips
        self.synthetic, self.fix_tally = log.trips.synthetic, log.trips.fix_tally
        self.total: int | None = log.count + sum(1 for _ in self._other_records())

    def __iter__(self) -> Iterator[FileRecord]:
        fixes = chain.from_iterable(map(self._fix_records, self._log))
        if not self._with_trips:
            return chain(self._other_records(), fixes)
        return heapq.merge(
            self._other_records(), fixes, key=lambda each: (each.time_us or 0, _RANK[each.kind])
        )

    def complete_trips(self) -> TripTable:
        return self._log.trips.complete_trips()

    def _other_records(self) -> Iterator[FileRecord]:
        return (record for record in self._log.trips if self._with_trips or record.rejection)

    def _fix_records(self, fixes: Fixes) -> Iterator[FileRecord]:
        vehicle_ids, trip_ids = self._log.vehicle_ids, self._log.trip_ids
        optional = {
            "trip_id": [trip_ids[at] if at >= 0 else None for at in fixes["trip"].tolist()],
            "ignition": [bool(on) if on >= 0 else None for on in fixes["ignition"].tolist()],
            **{name: _numbers(fixes[name]) for name in ("speed_kmh", "accuracy_m", "odometer_m")},
        }
        given = [(name, cells) for name, cells in optional.items() if set(cells) != {None}]
        rows = fixes[["vehicle", "time_us", "offset_s", "lat", "lon"]].tolist()
        private = self._log.notes.are_private(fixes).tolist()
        carried = self._log.notes.carried(fixes).to_pylist()
        for row, (vehicle, time_us, offset_s, lat, lon) in enumerate(rows):
            vehicle_id, time = vehicle_ids[vehicle], format_time(time_us, offset_s)
            # orjson writes NaN as null, which is how a tracker says that it has no fix.
            fields = {"vehicle_id": vehicle_id, "time": time, "lat": lat, "lon": lon}
            for name, cells in given:
                fields[name] = cells[row]
            if private[row]:
                fields["lat"] = fields["lon"] = None
            if private[row] or carried[row]:
                fields |= extra_fields(private[row], carried[row])
            yield FileRecord(Kind.POSITION, vehicle_id.encode(), orjson.dumps(fields), 0, time_us)


def _numbers(column: np.ndarray) -> list[float | None]:
    """By way of text, so that a 32-bit 48.3 is not written as 48.29999923706055."""
    cells = pa.array(np.ascontiguousarray(column), from_pandas=True)
    numbers: list[float | None] = cells.cast(pa.string()).cast(pa.float64()).to_pylist()
    return numbers
