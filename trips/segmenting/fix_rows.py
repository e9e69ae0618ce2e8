"""The rows of GPS logs, as packed fixes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.trips.bad_rows import BadRows, id_faults
from tripcast.trips.columns import Flags, Floats, Integers
from tripcast.trips.fixes import FIX, Fixes
from tripcast.trips.formats.cells import Cells, Sheet
from tripcast.trips.headers import listed
from tripcast.trips.number_cells import (
    SwapCheck,
    are_blank,
    are_positions,
    read_degrees,
    read_metres,
    read_numbers,
)
from tripcast.trips.settings import FileSettings
from tripcast.trips.time_cells import TimeReader

__all__ = ["FIX", "FixReader", "Fixes"]

_KMH = {"kmh": 1, "mps": 3.6, "mph": 1.609344, "knots": 1.852}
_NO_FIX = r"^(0+([.,]0*)?|-1|f|false|n|no|none|no[ _-]?fix|v|void|invalid|lost)$"
_ON = r"^(1([.,]0*)?|t|true|y|yes|on|(ign(ition)?|acc|engine)[ _-]?on|running)$"
_OFF = r"^(0([.,]0*)?|f|false|n|no|off|(ign(ition)?|acc|engine)[ _-]?off|stopped)$"
_ROWS_THAT_SHOW_A_SWAP = 100_000
_BAD_POSITION = Rejection(
    Reason.BAD_POSITION, "lat or lon is not a number in range; write decimal degrees"
)


class FixReader:
    def __init__(
        self, sheets: Sequence[Sheet], settings: FileSettings, notify: Callable[[str], None]
    ) -> None:
        self._sheets, self._settings, self._notify = sheets, settings, notify
        self._times = TimeReader(sheets, settings, notify)
        self._swap = SwapCheck(sheets[0].source.name)
        # A fix's `vehicle` is its id's value here.
        self.vehicles: dict[str, int] = {}
        self._trips: dict[str, int] = {}
        self.bad_rows = BadRows(name_files=len(sheets) > 1)
        self.count = self.placed = 0

    @property
    def trip_ids(self) -> list[str]:
        """The ids met so far. A fix's `trip` is an index into them."""
        return list(self._trips)

    def batches(self, advance: Callable[[int], object]) -> Iterator[Fixes]:
        lost = 0
        for sheet in self._sheets:
            for cells in sheet.batches():
                no_fix = _says_no_fix(cells)
                fixes = self._read(sheet, cells, no_fix)
                lost += int(no_fix.sum())
                self.count += len(fixes)
                if self.count + len(self.bad_rows) > _ROWS_THAT_SHOW_A_SWAP:
                    self._swap.check()
                advance(len(cells.lines))
                yield fixes
        self._swap.check()
        if self.bad_rows and not self.placed:
            raise self.bad_rows.refuse_file()
        if lost:
            self._notify(
                f"By their status, {lost:,} of {self.count:,} rows have no fix; "
                "--column fix= ignores the status."
            )

    def _read(self, sheet: Sheet, cells: Cells, no_fix: Flags) -> Fixes:
        columns, count = cells.columns, len(cells.lines)
        times = self._times.read(sheet, cells, "time")
        lat, lon = (read_degrees(columns[name], name) for name in ("lat", "lon"))
        placed = are_positions(lat, lon) & ~no_fix
        self._swap.add(lat[~no_fix], lon[~no_fix])
        unreadable = ~placed & ~no_fix & ((lat != 0) | (lon != 0))
        if unreadable.any():
            unreadable &= ~(are_blank(columns["lat"]) & are_blank(columns["lon"]))

        ids = columns["vehicle_id"] if "vehicle_id" in columns else self._named_ids(sheet, count)
        ids = ids.dictionary_encode()
        which = np.asarray(ids.indices)
        bad_ids = id_faults(ids.dictionary, "vehicle_id", self._settings.max_id_length)
        faults = [(rows[which], rejection) for rows, rejection in bad_ids]
        faults += self._times.faults(times.us, "time")
        self.bad_rows.sift(sheet, cells, [*faults, (unreadable, _BAD_POSITION)])
        # A row with only a bad position still shows that the logger was on.
        good = ~np.any([rows for rows, _ in faults], axis=0)
        self.placed += int(np.sum(good & placed))

        names = ids.dictionary.to_pylist()
        numbers = [self.vehicles.setdefault(name, len(self.vehicles)) for name in names]
        fixes = np.empty(count, FIX)
        fixes["vehicle"] = np.array(numbers, np.int32)[which]
        fixes["time_us"], fixes["offset_s"] = times.us, times.offset_s
        fixes["lat"], fixes["lon"] = np.where(placed, lat, np.nan), np.where(placed, lon, np.nan)
        fixes["speed_kmh"] = self._speeds_kmh(sheet, cells)
        fixes["trip"], fixes["ignition"] = self._trip_numbers(cells), _ignitions(cells)
        fixes["odometer_m"] = read_metres(cells.columns, sheet.layout.units, "odometer_m")
        accuracies_m = read_metres(cells.columns, sheet.layout.units, "accuracy_m")
        # Trackers give 0 for an accuracy that they do not know.
        fixes["accuracy_m"] = np.where(accuracies_m > 0, accuracies_m.clip(0, 1e9), np.nan)
        fixes["lost"] = no_fix | np.asarray(columns.get("after_loss", False))
        return fixes if good.all() else fixes.compress(good)

    def _trip_numbers(self, cells: Cells) -> Integers | int:
        if "trip_id" not in cells.columns:
            return -1
        ids = cells.columns["trip_id"].dictionary_encode()
        faults = id_faults(ids.dictionary, "trip_id", self._settings.max_id_length)
        unfit = np.any([are_blank(ids.dictionary), *(rows for rows, _ in faults)], axis=0)
        numbers = [
            -1 if is_unfit else self._trips.setdefault(name, len(self._trips))
            for name, is_unfit in zip(ids.dictionary.to_pylist(), unfit, strict=True)
        ]
        return np.array(numbers, np.int64)[np.asarray(ids.indices)]

    def _speeds_kmh(self, sheet: Sheet, cells: Cells) -> Floats | float:
        if "speed" not in cells.columns:
            return np.nan
        unit = sheet.layout.units.get("speed") or self._settings.speed_unit
        speeds = read_numbers(cells.columns["speed"])
        # Phones give -1 for a speed that they do not know.
        return np.where(speeds >= 0, speeds.clip(0, 1e6) * _KMH[unit], np.nan)

    def _named_ids(self, sheet: Sheet, count: int) -> pa.Array:
        path, whose = sheet.source.path, self._settings.vehicle_from
        # A partitioned data set keeps the column in its folders' names.
        keys = [part for part in path.parts if part.startswith("vehicle_id=")]
        if keys:
            name = keys[-1].removeprefix("vehicle_id=")
        else:
            name = sheet.source.stem if whose == "file" else path.absolute().parent.name
            unused = sheet.layout.unused_headers
            self._notify(
                f"With no vehicle column, each {whose}'s name is the vehicle id; see --vehicle-from"
                + (f", or --column vehicle_id=NAME for one of {listed(unused)}." if unused else ".")
            )
        return pa.repeat(name.encode(errors="backslashreplace").decode(), count)


def _ignitions(cells: Cells) -> Integers | int:
    if "ignition" not in cells.columns:
        return -1
    states = cells.columns["ignition"].dictionary_encode()
    on, off = (
        np.asarray(pc.match_substring_regex(states.dictionary, words, ignore_case=True))
        for words in (_ON, _OFF)
    )
    return np.select([on, off], [1, 0], -1)[np.asarray(states.indices)]


def _says_no_fix(cells: Cells) -> Flags:
    if "fix" not in cells.columns:
        return np.zeros(len(cells.lines), bool)
    return np.asarray(pc.match_substring_regex(cells.columns["fix"], _NO_FIX, ignore_case=True))
