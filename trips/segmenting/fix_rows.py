"""The rows of GPS logs, as packed fixes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...schemas.dead_letters import Reason, Rejection
from ...schemas.fix_rows import FIX, Fixes
from ..columns import Flags, Floats, Integers
from ..formats.cells import Cells, Sheet
from ..parsing.bad_rows import BadRows, id_faults
from ..parsing.extras import are_private, carried_texts
from ..parsing.numbers import (
    SwapCheck,
    are_blank,
    are_positions,
    matching,
    read_measure,
    read_position,
)
from ..parsing.times import TimeReader
from ..parsing.vehicles import VehicleIds
from ..settings import FileSettings
from .notes import FixNotes

_NO_FIX_WORDS = r"no[ _-]?fix|v|void|invalid|lost"
_NO_FIX = rf"(?i)^(0+([.,]0*)?|-1|f|false|n|no|none|{_NO_FIX_WORDS})$"
_ABOUT_THE_FIX = rf"(?i)^(|a|ok|valid|active|good|([23]d|d?gps)?[ _-]?(fix)?|{_NO_FIX_WORDS})$"
_ON = r"(?i)^(1([.,]0*)?|t|true|y|yes|on|(ign(ition)?|acc|engine)[ _-]?on|running)$"
_OFF = r"(?i)^(0([.,]0*)?|f|false|n|no|off|(ign(ition)?|acc|engine)[ _-]?off|stopped)$"
_ROWS_THAT_SHOW_A_SWAP = 100_000
_BAD_POSITION = Rejection(
    Reason.BAD_POSITION, "lat or lon is not a number in range; write decimal degrees"
)


class FixReader:
    """Reads a log's sheets as batches of fixes, and numbers its vehicle and trip ids."""

    def __init__(
        self, sheets: Sequence[Sheet], settings: FileSettings, notify: Callable[[str], None]
    ) -> None:
        self._sheets, self._settings, self._notify = sheets, settings, notify
        self._times = TimeReader(sheets, settings, notify)
        self._swap = SwapCheck(sheets[0].source.name)
        # A fix's `vehicle` is its id's value here.
        self.vehicles: dict[str, int] = {}
        self._trips: dict[str, int] = {}
        self._names = VehicleIds(sheets, settings, notify)
        self.notes = FixNotes()
        self.bad_rows = BadRows(name_files=len(sheets) > 1)
        self.count = self.placed = 0

    @property
    def trip_ids(self) -> list[str]:
        """The ids met so far. A fix's `trip` is an index into them."""
        return list(self._trips)

    def batches(self, advance: Callable[[int], object]) -> Iterator[Fixes]:
        lost = 0
        for sheet in self._sheets:
            self._status_is_about_fix = True
            for cells in sheet.batches():
                no_fix = self._says_no_fix(sheet, cells)
                fixes = self._read(sheet, cells, no_fix)
                lost += int(no_fix.sum())
                self.count += len(fixes)
                if self.count + len(self.bad_rows) > _ROWS_THAT_SHOW_A_SWAP:
                    self._swap.check()
                advance(len(cells.lines))
                yield fixes
        self._swap.check()
        self._names.check_files()
        if self.bad_rows and not self.placed:
            raise self.bad_rows.refuse_file()
        if lost:
            self._notify(
                f"By their status, {lost:,} of {self.count:,} rows have no fix; "
                "--column fix= ignores the status."
            )

    def _read(self, sheet: Sheet, cells: Cells, no_fix: Flags) -> Fixes:
        columns, units, count = cells.columns, sheet.layout.units, len(cells.lines)
        times = self._times.read(sheet, cells, "time")
        lat, lon = read_position(columns, units)
        placed = are_positions(lat, lon) & ~no_fix
        self._swap.add(lat[~no_fix], lon[~no_fix])
        private = are_private(cells)
        unreadable = ~placed & ~no_fix & ~private & ((lat != 0) | (lon != 0))
        if unreadable.any():
            unreadable &= ~(are_blank(columns["lat"]) & are_blank(columns["lon"]))

        ids = self._names.ids(sheet, cells).dictionary_encode()
        which = np.asarray(ids.indices)
        bad_ids = id_faults(ids.dictionary, "vehicle_id", self._settings.max_id_length)
        faults = [(rows[which], rejection) for rows, rejection in bad_ids]
        faults += self._times.faults(times.us, "time")
        # Some loggers write rows with no id and no position while the vehicle sleeps.
        awake = placed | unreadable | matching(ids.dictionary, ".")[which]
        reported = [(rows & awake, why) for rows, why in (*faults, (unreadable, _BAD_POSITION))]
        self.bad_rows.sift(sheet, cells, reported)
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
        fixes["odometer_m"] = read_measure(columns, "odometer_m", units.get("odometer_m"))
        accuracies_m = read_measure(columns, "accuracy_m", units.get("accuracy_m"))
        # Trackers give 0 for an accuracy that they do not know.
        fixes["accuracy_m"] = np.where(accuracies_m > 0, accuracies_m, np.nan)
        fixes["lost"] = no_fix | ("after_loss" in columns and matching(columns["after_loss"], "."))
        positions = fixes["lat"], fixes["lon"]
        self._names.watch(sheet, cells, np.where(good & placed, times.us, 0), *positions * 2)
        fixes = fixes if good.all() else fixes.compress(good)
        self.notes.add(fixes, private[good], carried_texts(cells).filter(good))
        return fixes

    def _says_no_fix(self, sheet: Sheet, cells: Cells) -> Flags:
        if "fix" not in cells.columns:
            return np.zeros(len(cells.lines), bool)
        states = cells.columns["fix"].dictionary_encode()
        if sheet.layout.units.get("fix") == "doubtful":
            # One other value shows that it is about something else, such as a taxi's passengers.
            self._status_is_about_fix &= bool(matching(states.dictionary, _ABOUT_THE_FIX).all())
        no_fix = matching(states.dictionary, _NO_FIX) & self._status_is_about_fix
        return np.asarray(no_fix[states.indices], bool)

    def _trip_numbers(self, cells: Cells) -> Integers | int:
        if "trip_id" not in cells.columns:
            return -1
        ids = cells.columns["trip_id"].dictionary_encode()
        faults = id_faults(ids.dictionary, "trip_id", self._settings.max_id_length)
        # A fraction is the reading of a trip meter.
        are_no_ids = are_blank(ids.dictionary) | matching(ids.dictionary, r"^\d+[.,]\d*[1-9]0*$")
        unfit = np.any([are_no_ids, *(rows for rows, _ in faults)], axis=0)
        numbers = [
            -1 if is_unfit else self._trips.setdefault(name, len(self._trips))
            for name, is_unfit in zip(ids.dictionary.to_pylist(), unfit, strict=True)
        ]
        return np.asarray(np.take(numbers, ids.indices), np.int64)

    def _speeds_kmh(self, sheet: Sheet, cells: Cells) -> Floats:
        units, unit = sheet.layout.units, str(self._settings.speed_unit)
        if "speed_unit" not in self._settings.model_fields_set:
            unit = units.get("unsaid_speed", unit)
        return read_measure(cells.columns, "speed", units.get("speed") or unit)


def _ignitions(cells: Cells) -> Integers | int:
    if "ignition" not in cells.columns:
        return -1
    states = cells.columns["ignition"].dictionary_encode()
    on, off = matching(states.dictionary, _ON), matching(states.dictionary, _OFF)
    return np.asarray(np.select([on, off], [1, 0], -1)[states.indices], np.int64)
