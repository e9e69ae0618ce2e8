"""A row for each vehicle that is sending fixes, so that one kernel call takes a batch of them.

A row is a copy of the vehicle's cutter and path that has gone on ahead. It takes only *ordinary*
fixes: those that are newer than all before, and neither start nor end a trip. They also go to the
journal, from which the vehicle itself catches up. So a row can be dropped at any moment.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Annotated, NamedTuple, cast

import numpy as np

from ...jit.compiling import allocating, lengthy_kernel
from ...jit.rows import Floats, Integers, Row, Rows, Table
from ...model.en_route.open_trip import OpenTrip
from ...model.en_route.path import MAX_POINTS, Path, PathProgress, Window, follow
from ...model.en_route.zones import Zones
from ...model.predictors.plane import Plane
from ...model.tracking import FleetModel
from ...schemas.events import FixRun
from ...schemas.fix_rows import FIX, FixRow, fix_at, rows_in
from ...schemas.times import SECOND_US
from ...trips.cutting import auto, records
from ...trips.cutting.records import CutEvent, Limits, Track
from ...trips.cutting.settings import CutSettings
from ...trips.cutting.stops import ExpectedStops
from .cutting import Cutting
from .expected import circles_of, passes_polygon
from .journal import MAX_RUN_FIXES
from .motion import Motion, motion_at_end
from .store import NOT_THE_MODELS_FAULT
from .vehicle import Outcome, VehicleState

_ROW_BYTES = FIX.itemsize
# How far a run has got. It waits at `_DUE` for an update to be made.
_NEW, _REFUSED, _DUE, _DONE = range(4)
# With a plain number, numba would compile the cutter once more.
_TELL_PATIENCE = cast(int, np.int64(records.TELL_PATIENCE))


class _Trip(Row):
    """The time of the newest fix; and the open trip's window and plane, if it has one."""

    newest_us: int
    is_open: bool
    start_us: int
    longest_ms: int
    due_ms: int
    axes: Annotated[Floats, ("f8", (3, 3))]


class _Columns(NamedTuple):
    tracks: Rows[Track]
    trips: Rows[_Trip]
    paths: Rows[PathProgress]
    cells: Table

    @classmethod
    def zeros(cls, rows: int) -> "_Columns":
        cells = np.zeros((rows, MAX_POINTS + 1, 4), np.int32)
        return cls(Track.zeros(rows), _Trip.zeros(rows), PathProgress.zeros(rows), cells)


ROW_BYTES = sum(column.nbytes for column in _Columns.zeros(1)) + 200


class _Job(Row):
    """One run. `first` and `stop` index the batch's fixes, and once it is cut those on its trip."""

    row: int
    first: int
    stop: int
    stage: int
    patience_us: int


class _Cutter(NamedTuple):
    """What `auto.advance` needs beside the fixes, and the sums of its counts."""

    tracks: Rows[Track]
    limits: Rows[Limits]
    events: Rows[CutEvent]
    counts: Integers
    totals: Integers


@dataclass(slots=True)
class _Resident:
    vehicle: VehicleState
    row: int
    trip_id: str | None
    trip_number: int
    is_driving: bool
    latest_fix: bytes


class Advanced(NamedTuple):
    """What a run gave, and what the vehicle's silence timer needs to know."""

    outcomes: list[Outcome]
    timeout_s: float | None
    motion: Motion


class LiveTable:
    """One partition's. Call `release` before anything else changes a vehicle."""

    def __init__(self, fleet: FleetModel, settings: CutSettings) -> None:
        self._en_route = fleet.en_route
        self._columns = _Columns.zeros(0)
        self._residents: dict[str, _Resident] = {}
        self._free_rows: list[int] = []
        events = CutEvent.zeros(3 * MAX_RUN_FIXES + 2 * records.MAX_BACKLOG_EVENTS)
        counts = records.new_counts(), records.new_counts()
        self._cutter = _Cutter(records.new_tracks(2), records.limits_of(settings), events, *counts)

    def __contains__(self, vehicle_id: str) -> bool:
        return vehicle_id in self._residents

    def admit(self, vehicle: VehicleState, trip_id: str | None) -> bool:
        """Give a row to a vehicle that is stored as it is, unless its fixes need more than that."""
        if not vehicle.can_take_ordinary_fixes:
            return False
        cutting, trip = cast(Cutting, vehicle.cutting), vehicle.tracked.trip
        trip_ids = cutting.state.trip_ids
        if trip_id is not None and trip_id not in trip_ids:
            return False
        row, (tracks, trips, _, _) = self._free_row(), self._columns
        tracks[row : row + 1].view(np.uint8).data[:] = cutting.state.track
        trips[row] = cutting.newest_us, False, 0, 0, 0, 0.0
        if trip is not None:
            trips[row] = cutting.newest_us, True, *self._en_route.window(trip), trip.plane
            self._path(row).copy_from(trip.path)
        number = -1 if trip_id is None else trip_ids.index(trip_id)
        resident = _Resident(vehicle, row, trip_id, number, tracks[row].driving, cutting.latest_fix)
        self._residents[vehicle.tracked.vehicle_id] = resident
        return True

    def release(self, vehicle_id: str) -> None:
        if resident := self._residents.pop(vehicle_id, None):
            self._free_rows.append(resident.row)

    def advance(self, runs: Sequence[FixRun], tally: Counter[str]) -> list[Advanced | None]:
        """Take a run of each of several vehicles that have rows.

        None for one that is not ordinary. Its vehicle is then as it was, unless it has also lost
        its row, which means that the model has failed.
        """
        residents, zones = [self._residents[run.vehicle_id] for run in runs], self._en_route.zones
        jobs, fixes = _jobs_for(runs, residents, zones)
        on_trips = FixRow.zeros(len(fixes) + records.MAX_WAITING * len(runs))
        arguments = self._columns, self._cutter, circles_of(zones), jobs, fixes, on_trips
        outcomes: dict[int, list[Outcome]] = {}
        while True:
            tally["parked_fixes"] += _advance(*arguments)
            stages = jobs["stage"].tolist()
            if _DUE not in stages:
                break
            due = [at for at, stage in enumerate(stages) if stage == _DUE]
            firsts = jobs["first"][due].tolist()
            try:
                updates = self._updates([residents[at] for at in due], on_trips, firsts)
            except NOT_THE_MODELS_FAULT:
                raise
            except Exception:  # Each vehicle then tries by itself, and one reports the failure.
                jobs["stage"][due] = _REFUSED
                for at in due:
                    self.release(runs[at].vehicle_id)
                continue
            for at, given in zip(due, updates, strict=True):
                outcomes[at] = outcomes[at] + given if at in outcomes else given
        self._count_left_out(tally)
        results: list[Advanced | None] = [None] * len(runs)
        for at, patience_us in enumerate(jobs["patience_us"].tolist()):
            if stages[at] == _DONE:
                resident, packed = residents[at], runs[at].packed
                motion = motion_at_end(resident.latest_fix + packed)
                resident.latest_fix = packed[-_ROW_BYTES:]
                timeout_s = None if patience_us == records.NO_PATIENCE else patience_us / SECOND_US
                results[at] = Advanced(outcomes.get(at, []), timeout_s, motion)
        return results

    def _updates(
        self, residents: list[_Resident], fixes: Rows[FixRow], indexes: list[int]
    ) -> list[list[Outcome]]:
        """Each stage is done for all before the next, so that the processor has its code cached."""
        en_route, vehicles = self._en_route, [each.vehicle.tracked for each in residents]
        trips = [cast(OpenTrip, each.trip) for each in vehicles]
        scores = [
            en_route.score(trip, self._path(resident.row), vehicle.routes)
            for resident, vehicle, trip in zip(residents, vehicles, trips, strict=True)
        ]
        updates = []
        for resident, trip, scored, at in zip(residents, trips, scores, indexes, strict=True):
            tracked = resident.vehicle.tracked
            fix = fix_at(fixes, at, tracked.vehicle_id, trip.trip_id)
            outcomes: list[Outcome] = [(fix, tracked.write_update(fix, scored))]
            updates.append(resident.vehicle.with_baggage(None, outcomes + tracked.take_told()))
        due_ms = [en_route.window(trip).due_ms for trip in trips]
        self._columns.trips["due_ms"][[each.row for each in residents]] = due_ms
        return updates

    def _path(self, row: int) -> Path:
        return Path(self._columns.paths[row : row + 1], self._columns.cells[row])

    def _free_row(self) -> int:
        if not self._free_rows:
            old, rows = self._columns, len(self._columns.tracks)
            self._columns = _Columns.zeros(rows + max(16, rows // 4))
            for column, kept in zip(self._columns, old, strict=True):
                column[:rows] = kept
            self._free_rows = list(reversed(range(rows, len(self._columns.tracks))))
        return self._free_rows.pop()

    def _count_left_out(self, tally: Counter[str]) -> None:
        totals = self._cutter.totals
        if any(counted := totals.tolist()):
            tally.update({f"{cause}_fixes": counted[at] for cause, at in records.CAUSES.items()})
            totals[:] = 0


def call_kernel(fleet: FleetModel, settings: CutSettings) -> None:
    """So that no live fix waits for the compiler."""
    LiveTable(fleet, settings).advance([], Counter())


def _jobs_for(
    runs: Sequence[FixRun], residents: list[_Resident], zones: Zones
) -> tuple[Rows[_Job], Rows[FixRow]]:
    jobs, counts = _Job.zeros(len(runs)), [len(run.packed) // _ROW_BYTES for run in runs]
    bounds = list(accumulate(counts, initial=0))
    jobs["row"][:] = [resident.row for resident in residents]
    jobs["first"][:], jobs["stop"][:] = bounds[:-1], bounds[1:]
    jobs["stage"][:] = [
        _REFUSED
        if run.trip_id != resident.trip_id
        or (zones and resident.is_driving and passes_polygon(zones, run))
        else _NEW
        for run, resident in zip(runs, residents, strict=True)
    ]
    fixes = np.frombuffer(bytearray().join([run.packed for run in runs]), FIX)
    fixes["trip"] = np.repeat([resident.trip_number for resident in residents], counts)
    return jobs, rows_in(fixes.tobytes())


@lengthy_kernel
def _advance(
    columns: _Columns,
    cutter: _Cutter,
    stops: ExpectedStops,
    jobs: Rows[_Job],
    fixes: Rows[FixRow],
    on_trips: Rows[FixRow],
) -> int:
    """Take each run as far as its next update. Returns how many fixes lay outside their trips."""
    outside = 0
    for number in range(len(jobs)):
        job = jobs[number]
        row, trip = job.row, columns.trips[job.row]
        if job.stage == _DUE:
            job.first += 1
        elif job.stage == _NEW and _cut(columns, cutter, stops, job, fixes):
            job.first += records.MAX_WAITING * number
            job.stop = job.first + cutter.counts[records.EMITTED]
            for at in range(job.first, job.stop):
                on_trips[at] = cutter.events[at - job.first].fix
        else:
            job.stage = _DONE if job.stage == _DONE else _REFUSED
            continue
        skipped, job.stage = job.stop - job.first, _DONE
        if trip.is_open:
            up, east, north = trip.axes[0], trip.axes[1], trip.axes[2]
            plane = Plane(
                (up[0], up[1], up[2]), (east[0], east[1], east[2]), (north[0], north[1], north[2])
            )
            window = Window(trip.start_us, trip.longest_ms, trip.due_ms)
            path, cells = columns.paths[row : row + 1], columns.cells[row]
            job.first, skipped = follow(path, cells, on_trips[: job.stop], job.first, plane, window)
            job.stage = _DUE if job.first < job.stop else _DONE
        outside += skipped
    return outside


@allocating
def _cut(
    columns: _Columns, cutter: _Cutter, stops: ExpectedStops, job: _Job, fixes: Rows[FixRow]
) -> bool:
    """Try the run on a copy of its track, and keep that if the run proves ordinary."""
    trip, (tracks, limits, events, counts, totals) = columns.trips[job.row], cutter
    newest_us = trip.newest_us
    for at in range(job.first, job.stop):
        if fixes[at].time_us <= newest_us:
            return False
        newest_us = fixes[at].time_us
    tracks[0] = columns.tracks[job.row]
    for at in range(len(counts)):
        counts[at] = 0
    run = fixes[job.first : job.stop]
    job.patience_us = auto.advance(tracks, run, _TELL_PATIENCE, stops, limits, events, counts)
    for at in range(counts[records.EMITTED]):
        if events[at].kind != records.ON_TRIP:
            return False
    columns.tracks[job.row], trip.newest_us = tracks[0], newest_us
    for cause in range(records.LATE, records.COARSE + 1):
        totals[cause] += counts[cause]
    return True
