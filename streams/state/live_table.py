"""A row for each vehicle that is sending fixes, so that one kernel call takes a batch of them.

A row is a copy of the vehicle's cutter and path that has gone on ahead. It takes only *ordinary*
fixes: in `follow` mode those of an open trip, and in `cut` mode those that are newer than all
before, and neither start nor end a trip. They also go to the journal, from which the vehicle itself
catches up. So a row can be dropped at any moment.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, cast

import numpy as np

from ...jit.rows import Rows
from ...model.en_route.open_trip import OpenTrip
from ...model.en_route.path import Path
from ...model.tracking import FleetModel
from ...schemas.events import FixRun
from ...schemas.fix_rows import FIX, FixRow, fix_at, rows_in
from ...schemas.times import SECOND_US
from ...trips.cutting import records
from ...trips.cutting.settings import CutSettings
from .expected import circles_of, passes_polygon
from .live_rows import (
    DONE,
    DUE,
    ON_TRIP,
    REFUSED,
    UNCUT,
    Job,
    LiveColumns,
    SharedCutter,
    cut_runs,
    follow_runs,
)
from .motion import Motion, motion_at_end
from .store import NOT_THE_MODELS_FAULT
from .vehicle import Outcome, VehicleState

_FIX_BYTES = FIX.itemsize
ROW_BYTES = sum(column.nbytes for column in LiveColumns.zeros(1)) + 200


@dataclass(slots=True)
class _Resident:
    vehicle: VehicleState
    row: int
    # These are for the cutter.
    trip_id: str | None = None
    trip_number: int = -1
    is_driving: bool = False
    latest_fix: bytes = b""


class Advanced(NamedTuple):
    """What a run gave, and what the vehicle's silence timer needs to know."""

    outcomes: list[Outcome]
    timeout_s: float | None = None
    motion: Motion = Motion.MOVING


class LiveTable:
    """One partition's. Call `release` before anything else changes a vehicle.

    It cuts by `settings`, or with none only follows.
    """

    def __init__(self, fleet: FleetModel, settings: CutSettings | None) -> None:
        self._en_route = fleet.en_route
        self._columns = LiveColumns.zeros(0)
        self._residents: dict[str, _Resident] = {}
        self._free_rows: list[int] = []
        self._cutter = SharedCutter.of(settings) if settings else None

    def __contains__(self, vehicle_id: str) -> bool:
        return vehicle_id in self._residents

    def admit(self, vehicle: VehicleState, trip_id: str | None) -> bool:
        """Give a row to a vehicle that is stored as it is, unless its fixes need more than that."""
        if not vehicle.can_take_ordinary_fixes:
            return False
        cutting, trip = vehicle.cutting, vehicle.tracked.trip
        if cutting and trip_id is not None and trip_id not in cutting.state.trip_ids:
            return False
        row, (tracks, trips, _, _) = self._free_row(), self._columns
        resident, newest_us = _Resident(vehicle, row), cutting.newest_us if cutting else 0
        trips[row] = newest_us, False, 0, 0, 0, 0.0
        if trip is not None:
            trips[row] = newest_us, True, *self._en_route.window(trip), trip.plane
            self._path(row).copy_from(trip.path)
        if cutting:
            tracks[row : row + 1].view(np.uint8).data[:] = cutting.state.track
            number = -1 if trip_id is None else cutting.state.trip_ids.index(trip_id)
            resident.trip_id, resident.trip_number = trip_id, number
            resident.is_driving, resident.latest_fix = tracks[row].driving, cutting.latest_fix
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
        residents = [self._residents[run.vehicle_id] for run in runs]
        jobs, on_trips = _jobs_for(runs, residents)
        if self._cutter:
            on_trips = self._cut(self._cutter, runs, residents, jobs, on_trips)
            _count_left_out(self._cutter, tally)
        outcomes: dict[int, list[Outcome]] = {}
        while True:
            tally["parked_fixes"] += follow_runs(self._columns, jobs, on_trips)
            stages = jobs["stage"].tolist()
            if DUE not in stages:
                break
            due = [at for at, stage in enumerate(stages) if stage == DUE]
            firsts = jobs["first"][due].tolist()
            try:
                updates = self._updates([runs[at] for at in due], on_trips, firsts)
            except NOT_THE_MODELS_FAULT:
                raise
            except Exception:  # Each vehicle then tries by itself, and one reports the failure.
                jobs["stage"][due] = REFUSED
                for at in due:
                    self.release(runs[at].vehicle_id)
                continue
            for at, given in zip(due, updates, strict=True):
                outcomes[at] = outcomes[at] + given if at in outcomes else given
        results: list[Advanced | None] = [None] * len(runs)
        for at, patience_us in enumerate(jobs["patience_us"].tolist()):
            if stages[at] != DONE:
                continue
            resident, packed, given = residents[at], runs[at].packed, outcomes.get(at, [])
            if patience_us == records.NO_PATIENCE:
                results[at] = Advanced(given)
            else:
                motion = motion_at_end(resident.latest_fix + packed)
                results[at] = Advanced(given, patience_us / SECOND_US, motion)
            resident.latest_fix = packed[-_FIX_BYTES:]
        return results

    def _cut(
        self,
        cutter: SharedCutter,
        runs: Sequence[FixRun],
        residents: list[_Resident],
        jobs: Rows[Job],
        fixes: Rows[FixRow],
    ) -> Rows[FixRow]:
        """Returns the fixes that are on trips, which `jobs` then index."""
        zones = self._en_route.zones
        jobs["stage"][:] = [
            REFUSED
            if run.trip_id != resident.trip_id
            or (zones and resident.is_driving and passes_polygon(zones, run))
            else UNCUT
            for run, resident in zip(runs, residents, strict=True)
        ]
        trip_numbers = [resident.trip_number for resident in residents]
        fixes["trip"][:] = np.repeat(trip_numbers, jobs["stop"] - jobs["first"])
        on_trips = FixRow.zeros(len(fixes) + records.MAX_WAITING * len(runs))
        cut_runs(self._columns, cutter, circles_of(zones), jobs, rows_in(fixes.tobytes()), on_trips)
        return on_trips

    def _updates(
        self, runs: list[FixRun], fixes: Rows[FixRow], indexes: list[int]
    ) -> list[list[Outcome]]:
        """Each stage is done for all before the next, so that the processor has its code cached."""
        residents = [self._residents[run.vehicle_id] for run in runs]
        en_route, vehicles = self._en_route, [each.vehicle.tracked for each in residents]
        trips = [cast(OpenTrip, each.trip) for each in vehicles]
        scores = [
            en_route.score(trip, self._path(resident.row), vehicle.routes)
            for resident, vehicle, trip in zip(residents, vehicles, trips, strict=True)
        ]
        updates = []
        for run, resident, scored, at in zip(runs, residents, scores, indexes, strict=True):
            tracked, fix = resident.vehicle.tracked, fix_at(fixes, at, run.vehicle_id, run.trip_id)
            fix.baggage = run.baggage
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
            self._columns = LiveColumns.zeros(rows + max(16, rows // 4))
            for column, kept in zip(self._columns, old, strict=True):
                np.asarray(column)[:rows] = kept
            self._free_rows = list(reversed(range(rows, len(self._columns.tracks))))
        return self._free_rows.pop()


def call_kernels(fleet: FleetModel, settings: CutSettings | None) -> None:
    """So that no live fix waits for the compiler."""
    LiveTable(fleet, settings).advance([], Counter())


def _jobs_for(runs: Sequence[FixRun], residents: list[_Resident]) -> tuple[Rows[Job], Rows[FixRow]]:
    jobs = Job.zeros(len(runs))
    bounds = list(accumulate([len(run.packed) // _FIX_BYTES for run in runs], initial=0))
    jobs["row"][:] = [resident.row for resident in residents]
    jobs["first"][:], jobs["stop"][:] = bounds[:-1], bounds[1:]
    jobs["stage"][:], jobs["patience_us"][:] = ON_TRIP, records.NO_PATIENCE
    fixes = np.frombuffer(bytearray().join([run.packed for run in runs]), FIX)
    return jobs, cast("Rows[FixRow]", fixes)


def _count_left_out(cutter: SharedCutter, tally: Counter[str]) -> None:
    if any(counted := cutter.totals.tolist()):
        tally.update({f"{cause}_fixes": counted[at] for cause, at in records.CAUSES.items()})
        cutter.totals[:] = 0
