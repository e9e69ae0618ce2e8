"""The rows of a trips table, checked and turned into `TripRows`."""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from ...schemas.dead_letters import Reason, Rejection
from ...schemas.errors import UnusableInputError
from ...schemas.times import DAY_US, HOUR_US, SECOND_US
from ...schemas.validation import LONGEST_TRIP_M
from ..columns import Floats, Integers, utc_offsets_s
from ..formats.cells import Cells, Sheet
from ..headers.vocabulary import listed
from ..settings import FileSettings
from .bad_rows import BadRows, Faults, id_faults
from .extras import are_private, carried_texts
from .numbers import (
    SwapCheck,
    are_blank,
    are_positions,
    read_measure,
    read_position,
)
from .times import BLANK, NEVER, UNREADABLE, TimeReader, Times
from .trip_rows import TripRows, trip_batch
from .vehicles import VehicleIds

# A GPS receiver's date rolls back by 1,024 weeks. No vehicle's history is nearly that long.
_ROLLOVER_US, _LONGEST_HISTORY_US = 1024 * 7 * DAY_US, 15 * 365 * DAY_US
_TOO_OLD = Rejection(
    Reason.TOO_OLD,
    "start_time is over 15 years before the vehicle's latest trip, as after a GPS week rollover; "
    "check the device's clock",
)


def read_trip_rows(
    sheets: Sequence[Sheet], settings: FileSettings, notify: Callable[[str], None]
) -> TripRows:
    reader = _TripReader(sheets, settings, notify)
    rows = TripRows(reader.batches(), reader.bad_rows)
    if reader.spans_a_rollover:
        # Only now is it known which rows are misdated, and their dead letters need their text.
        reader = _TripReader(sheets, settings, notify, _latest_starts(reader))
        rows = TripRows(reader.batches(), reader.bad_rows)
    if rows.total == len(rows.bad_rows):
        if rows.bad_rows:
            raise rows.bad_rows.refuse_file()
        notify(f"{sheets[0].source.name} holds no trips.")
    return rows


def _latest_starts(reader: "_TripReader") -> dict[str, int]:
    latest: dict[str, int] = {}
    reader.bad_rows = BadRows(name_files=False)
    for batch in reader.batches():
        groups = pa.table(batch).group_by("vehicle_id").aggregate([("start_us", "max")])
        for vehicle_id, us in zip(*groups.to_pydict().values(), strict=True):
            latest[vehicle_id] = max(us, latest.get(vehicle_id, us))
    return latest


class _TripReader:
    def __init__(
        self,
        sheets: Sequence[Sheet],
        settings: FileSettings,
        notify: Callable[[str], None],
        latest_starts_us: dict[str, int] | None = None,
    ) -> None:
        self._sheets, self._settings, self._notify = sheets, settings, notify
        self._times, self._latest_starts_us = TimeReader(sheets, settings, notify), latest_starts_us
        self._vehicles = VehicleIds(sheets, settings, notify)
        self.bad_rows = BadRows(name_files=len(sheets) > 1)
        self._first_us, self._last_us = NEVER, 0
        # A later time cannot have rolled back, since the true one would lie in the future.
        self._rolled_before_us = time.time_ns() // 1000 + DAY_US - _ROLLOVER_US

    @property
    def spans_a_rollover(self) -> bool:
        return self._first_us < min(self._rolled_before_us, self._last_us - _LONGEST_HISTORY_US)

    def batches(self) -> Iterator[pa.RecordBatch]:
        for sheet in self._sheets:
            name, layout = sheet.source.name, sheet.layout
            self._swaps = {side: SwapCheck(name, side) for side in ("end_", "start_")}
            self._unplaced_starts, self._first_unplaced = 0, 0
            for cells in sheet.batches():
                batch = self._read(sheet, cells)
                if self._vehicles.go_by_name(sheet):
                    _check_no_overlap(sheet, batch)
                yield batch
            for swap in self._swaps.values():
                swap.check()
            if self._unplaced_starts:
                self._notify(
                    f"{name}: the previous end stands in for {self._unplaced_starts:,} start "
                    f"positions that are not degrees, the first in line {self._first_unplaced}."
                )
            if "start_lat" not in layout.index and "lat" in str(layout.unused_headers).lower():
                self._notify(
                    f"{name}: no start position is read; name one with --column start_lat=HEADER."
                )
        self._vehicles.check_files()

    def _read(self, sheet: Sheet, cells: Cells) -> pa.RecordBatch:
        """A row with a bad start is lost whole. One with a bad end still gives its start."""
        columns = cells.columns
        ids = {
            "vehicle_id": self._vehicles.ids(sheet, cells),
            "trip_id": columns.get("trip_id", pa.repeat("", len(cells.lines))),
        }
        start = self._times.read(sheet, cells, "start_time")
        end = self._times.read(sheet, cells, "end_time")
        self._mend_repeated_hour(start, end)
        if columns.keys() & {"date", "start_date"} and "end_date" not in columns:
            self._mend_midnight(start, end)
        start_lat, start_lon = self._position(sheet, cells, "start_")
        end_lat, end_lon = self._position(sheet, cells, "end_")

        longest = self._settings.max_id_length
        faults = [fault for name in ids for fault in id_faults(ids[name], name, longest)]
        faults += self._times.faults(start.us, "start_time")
        faults += self._rollover_faults(ids["vehicle_id"], start.us)
        starts = ~np.any([rows for rows, _ in faults], axis=0)
        self._first_us = int(start.us[starts].min(initial=self._first_us))
        self._last_us = int(start.us[starts].max(initial=self._last_us))
        is_open = (end.us == BLANK) | (end.us == NEVER)
        faults += [(rows & ~is_open, why) for rows, why in self._times.faults(end.us, "end_time")]
        backwards = "end_time is before start_time; check both, and their zones"
        faults.append((end.us < start.us, Rejection(Reason.END_BEFORE_START, backwards)))
        whole = self.bad_rows.sift(sheet, cells, faults)

        ends = start_lat, start_lon, end_lat, end_lon
        self._vehicles.watch(sheet, cells, np.where(starts, start.us, 0), *ends)
        placed, private = are_positions(start_lat, start_lon), are_private(cells)
        distance_m = read_measure(columns, "distance_m", sheet.layout.units.get("distance_m"))
        carried = carried_texts(cells)
        if "start_lat" in columns:
            given = ~are_blank(columns["start_lat"]) & ((start_lat != 0) | (start_lon != 0))
            lines = cells.lines[starts & given & ~placed & ~private]
            self._unplaced_starts += len(lines)
            self._first_unplaced = self._first_unplaced or next(iter(lines), 0)
        return trip_batch(
            {
                **ids,
                "line": cells.lines,
                "start_us": start.us,
                "end_us": np.select([is_open, whole], [NEVER, end.us], UNREADABLE),
                "start_offset_s": start.offset_s,
                "end_offset_s": end.offset_s,
                "start_lat": np.where(placed, start_lat, np.nan),
                "start_lon": np.where(placed, start_lon, np.nan),
                "end_lat": end_lat,
                "end_lon": end_lon,
                "distance_m": np.where(distance_m <= LONGEST_TRIP_M, distance_m, np.nan),
                "private": private,
                "start_carried": carried,
                "end_carried": carried,
            }
        ).filter(starts)

    def _rollover_faults(self, ids: pa.Array, start_us: Integers) -> Faults:
        if self._latest_starts_us is None:
            return []
        latest_us = np.array([self._latest_starts_us.get(each, 0) for each in ids.to_pylist()])
        too_old = start_us < np.minimum(self._rolled_before_us, latest_us - _LONGEST_HISTORY_US)
        return [(too_old, _TOO_OLD)]

    def _position(self, sheet: Sheet, cells: Cells, side: str) -> tuple[Floats, Floats]:
        if side + "lat" not in cells.columns:
            return np.full(len(cells.lines), np.nan), np.full(len(cells.lines), np.nan)
        lat, lon = read_position(cells.columns, sheet.layout.units, side)
        self._swaps[side].add(lat, lon)
        return lat, lon

    def _mend_repeated_hour(self, start: Times, end: Times) -> None:
        """As clocks go back, a trip from 02:50 to 02:10 ends in the second of the two hours."""
        rows = np.flatnonzero(end.zoneless & (end.us < start.us) & (end.us > 0))
        offsets_s = utc_offsets_s(end.us[rows] + HOUR_US, self._times.zone)
        rows = rows[offsets_s == end.offset_s[rows] - 3600]
        end.us[rows] += HOUR_US
        end.offset_s[rows] -= 3600

    def _mend_midnight(self, start: Times, end: Times) -> None:
        """With one date for both times, a trip from 23:50 to 00:10 ends on the next day."""
        early_us = start.us - end.us
        rows = np.flatnonzero(end.zoneless & (early_us > DAY_US / 2) & (early_us < DAY_US))
        offsets_s = utc_offsets_s(end.us[rows] + DAY_US, self._times.zone)
        end.us[rows] += DAY_US - (offsets_s - end.offset_s[rows]) * SECOND_US
        end.offset_s[rows] = offsets_s


def _check_no_overlap(sheet: Sheet, batch: pa.RecordBatch) -> None:
    """One vehicle makes one trip at a time, so overlaps show a vehicle column that was missed."""
    keys = ["start_us", "end_us", "end_lat"]
    trips = pa.table(batch).group_by(keys).aggregate([]).sort_by("start_us")
    start_us, end_us = np.asarray(trips["start_us"]), np.asarray(trips["end_us"])
    overlaps = int(np.sum((start_us[1:] < end_us[:-1]) & (end_us[:-1] < UNREADABLE)))
    if overlaps > len(trips) / 10:
        raise UnusableInputError(
            f"{sheet.source.name} has no column for vehicle_id, yet its trips overlap in time; "
            f"name it with --column vehicle_id=NAME (found {listed(sheet.layout.headers)}), "
            "or give --column vehicle_id= if they are all of one vehicle"
        )
