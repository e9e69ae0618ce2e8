"""From GPS logs to a trips table, to routes, or to fixes in the order that a fleet sends them."""

import os
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.errors import UnusableInputError
from ...schemas.fix_rows import FIX, Fixes
from ...schemas.outputs import event_id
from ..columns import distances_m
from ..cutting import records
from ..cutting.account import account_of, has_losses
from ..cutting.batches import LogCutter
from ..cutting.clock_jumps import misdated
from ..formats.cells import Sheet
from ..parsing.trip_rows import TripRows, trip_batch
from ..settings import FileSettings
from ..sorting import no_room
from .fix_rows import FixReader
from .sorting import BY_TIME, FixSorter, joined

_BATCH_BYTES = 32_768 * FIX.itemsize
_LEAP_M, _LEAP_M_S = 100, 70
_MOST_DISORDER = 0.1

Notify = Callable[[str], None]
Advance = Callable[[int], object]


class Route(NamedTuple):
    """One trip with its `FIX` records, of which the first is its start and the last its end."""

    vehicle_id: str
    trip_id: str | None
    fixes: Fixes
    distance_m: float


def segment_sheets(
    sheets: Sequence[Sheet],
    settings: FileSettings,
    notify: Notify,
    advance: Advance = lambda rows_read: None,
) -> TripRows:
    """The trips of a log. `advance` is told of the rows as they are read."""
    cutting = _Cutting(sheets, settings, notify)
    for _ in cutting.fixes(advance):
        pass
    return cutting.trips()


def read_routes(
    sheets: Sequence[Sheet],
    settings: FileSettings,
    notify: Notify,
    advance: Advance = lambda rows_read: None,
) -> Iterator[Route]:
    """The trips that a worker would cut from a log, a vehicle at a time and in order of time."""
    reader = FixReader(sheets, settings, notify)
    cutter = LogCutter(settings.model_copy(update={"cut": "auto"}))
    ordered = _in_order(FixSorter(), reader.batches(advance), Counter())
    batches = chain.from_iterable(map(cutter.events, ordered))
    vehicle_ids: list[str] = []
    pieces: list[Fixes] = []
    for events in chain(batches, cutter.last_events()):
        if not vehicle_ids:  # The sorter has read all of the log before it gives any.
            vehicle_ids, trip_ids = list(reader.vehicles), [*reader.trip_ids, None]
        first = 0
        for at in np.flatnonzero(events["kind"] != records.ON_TRIP).tolist():
            if events["kind"][at] == records.END:
                fixes = joined([*pieces, events["fix"][first:at].copy()])
                end = events["fix"][at : at + 1].copy()
                fixes = joined([fixes[fixes["time_us"] < end["time_us"]], end])
                ids = vehicle_ids[end["vehicle"][0]], trip_ids[end["trip"][0]]
                is_unended = np.isnan(end["lat"][0])
                if not (is_unended or reader.notes.any_private(fixes[:1], end)[0]):
                    yield Route(*ids, fixes, float(events["distance_m"][at].round(1)))
            pieces, first = [], at + 1
        pieces.append(events["fix"][first:].copy())


class SortedLog:
    """A log's fixes in order of time across vehicles, as batches of `FIX` records.

    It reads the log once, and keeps the fixes in a temporary file, so it may be iterated often.
    A fix's `vehicle` and `trip` are places in `vehicle_ids` and `trip_ids`. `trips` are those
    that `LiveCutter` makes of these fixes, and hold the log's `bad_rows`.
    """

    def __init__(
        self,
        sheets: Sequence[Sheet],
        settings: FileSettings,
        notify: Notify,
        advance: Advance = lambda rows_read: None,
    ) -> None:
        self._file = TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        cutting = _Cutting(sheets, settings, notify)
        for fixes in FixSorter(BY_TIME).sorted(cutting.fixes(advance)):
            try:
                fixes.tofile(self._file)
            except OSError:
                raise no_room() from None
        self.count = self._file.tell() // FIX.itemsize
        self.trips, self.notes = cutting.trips(), cutting.reader.notes
        self.vehicle_ids, self.trip_ids = list(cutting.reader.vehicles), cutting.reader.trip_ids

    def __iter__(self) -> Iterator[Fixes]:
        for offset in range(0, self.count * FIX.itemsize, _BATCH_BYTES):
            yield np.frombuffer(os.pread(self._file.fileno(), _BATCH_BYTES, offset), FIX)


class _Cutting:
    """One pass over a log, which cuts its fixes as they go by."""

    def __init__(self, sheets: Sequence[Sheet], settings: FileSettings, notify: Notify) -> None:
        self._name, self._settings, self._notify = sheets[0].source.name, settings, notify
        self.reader, self._sorter = FixReader(sheets, settings, notify), FixSorter()
        self._cutter = LogCutter(settings)
        self._found: list[Fixes] = []
        self._resent, self._tally = 0, Counter[str]()

    def fixes(self, advance: Advance) -> Iterator[Fixes]:
        for fixes in _in_order(self._sorter, self.reader.batches(advance), self._tally):
            wild = self._cutter.wild_fixes
            self._found.append(self._cutter.cut(fixes))
            if (wild := self._cutter.wild_fixes - wild) > len(fixes) / 50:
                self._resent += min(wild, _count_resent(fixes))
            yield fixes

    def trips(self) -> TripRows:
        trips = np.concatenate([*self._found, self._cutter.finish()])
        self._report_left_out()
        if unended := int(np.isnan(trips["end"]["lat"]).sum()):
            self._notify(f"Found no end for {unended:,} trips that drove on with no position.")
        if not len(trips):
            hint = ""
            if self._settings.cut == "paper" or self._settings.gap:
                hint = f" If they are {self._settings.gap or 120:g} s or more apart, raise --gap."
            self._notify(f"Found no trips in {self.reader.count:,} fixes.{hint}")
        return TripRows([self._rows(trips)], self.reader.bad_rows, self._tally)

    def _report_left_out(self) -> None:
        count, jumps = self.reader.count, self._cutter.wild_fixes + self._sorter.clashes
        # Vehicles that share an id jump all along, while a receiver's burst of nonsense passes.
        burst = min(self._cutter.longest_burst, count // 3)
        if jumps - self._resent - burst > max(10, count / 10):
            raise UnusableInputError(
                f"{self._name}: {jumps:,} of {count:,} fixes jump about, as if "
                "vehicles shared an id; name their column with --column vehicle_id=NAME, "
                "or see --vehicle-from and --jitter-m"
            )
        self._tally.update(
            positions=count,
            repeat_fixes=self._sorter.repeats - self._sorter.clashes,
            wild_fixes=jumps,
            coarse_fixes=self._cutter.coarse_fixes,
        )
        if has_losses(self._tally):
            self._notify(f"Fixes: {account_of(self._tally)}.")

    def _rows(self, trips: Fixes) -> pa.RecordBatch:
        starts = trips["start"]
        names, own_ids = list(self.reader.vehicles), [*self.reader.trip_ids, None]
        # A trip with no id of its own gets the one that a worker derives from its start.
        trip_ids = [
            own_ids[trip] or "auto-" + event_id(f"trip 0 {time_us} {names[vehicle]}")[:20]
            for trip, time_us, vehicle in starts[["trip", "time_us", "vehicle"]].tolist()
        ]
        # Rounded as they are written, so that a log and its segmented file give the same results.
        columns: dict[str, object] = {
            "vehicle_id": pa.array(names, pa.string()).take(starts["vehicle"]),
            "trip_id": trip_ids,
            "line": np.zeros(len(trips), np.int64),
            "distance_m": trips["distance_m"].round(1),
            "private": self.reader.notes.any_private(starts, trips["end"]),
        }
        for side in ("start", "end"):
            fixes = trips[side]
            columns |= {f"{side}_us": fixes["time_us"], f"{side}_offset_s": fixes["offset_s"]}
            columns |= {f"{side}_{name}": fixes[name].round(7) for name in ("lat", "lon")}
            columns[f"{side}_carried"] = self.reader.notes.carried(fixes)
        return trip_batch(columns)


def _in_order(sorter: FixSorter, batches: Iterator[Fixes], tally: Counter[str]) -> Iterator[Fixes]:
    """Without the fixes whose clock leapt, which only the order of the file can tell."""
    for fixes, places in sorter.sorted_with_places(batches):
        is_back = (np.diff(places) < 0) & (np.diff(fixes["vehicle"]) == 0)
        back_share = is_back.sum() / len(fixes)
        # A file may well have its newest fix first. If it has no order, that tells nothing.
        if back_share and min(back_share, 1 - back_share) < _MOST_DISORDER:
            as_written = -places if back_share > 0.5 else places
            order = np.lexsort((as_written, fixes["vehicle"]))
            if len(wrong := order[misdated(fixes.take(order))]):
                tally["misdated_fixes"] += len(wrong)
                fixes = np.delete(fixes, wrong)
        yield fixes


def _count_resent(fixes: Fixes) -> int:
    """How many fixes leap back to the very position of an earlier one on the vehicle's own path.

    A tracker that sends an old position again does that. A second vehicle under the same id does
    not, since even its first position is reached or left by a leap.
    """
    fixes = fixes[~np.isnan(fixes["lat"])]
    lat, lon, vehicle = fixes["lat"], fixes["lon"], fixes["vehicle"]
    steps_m = distances_m(lat[:-1], lon[:-1], lat[1:], lon[1:])
    leaps = steps_m > _LEAP_M + _LEAP_M_S * np.diff(fixes["time_us"]) / 1e6
    leaps &= np.diff(vehicle) == 0
    at_a_leap = np.append(leaps, False) | np.insert(leaps, 0, False)
    positions = np.column_stack([vehicle, lat, lon])
    _, firsts, which = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    return int(np.count_nonzero(at_a_leap & ~at_a_leap[firsts[which.ravel()]]))
