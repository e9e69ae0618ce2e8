"""A row for each vehicle that is sending fixes, so that one kernel call takes a batch of them.

A row is a copy of the vehicle's cutter and path that has gone on ahead. It takes only *ordinary*
fixes: in `follow` mode those of an open trip, and in `cut` mode those that are newer than all
before, and neither start nor end a trip. They also go to the journal, from which the vehicle itself
catches up. So a row can be dropped at any moment.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, repeat
from typing import cast

import numpy as np

from ...jit.rows import bytes_of
from ...model.en_route.following import FixBatch, LiveTrip, TripFixes
from ...model.en_route.open_trip import OpenTrip
from ...model.en_route.prepared import PreparedTrip
from ...model.en_route.scored import Scored
from ...model.tracking import FleetModel
from ...schemas.events import FixRun
from ...schemas.fix_rows import FIX, FixRow, rows_in
from ...schemas.times import SECOND_US
from ...trips.cutting import records
from ...trips.cutting.live import of_trip
from ...trips.cutting.settings import CutSettings
from .expected import circles_of, passes_polygon
from .fix_log import FOR_EVER
from .live_rows import CutVerdict, LiveColumns, SharedCutter, cut_runs
from .live_scoring import Scores, begin_scoring, unless_the_model_fails
from .motion import Motion
from .vehicle import Outcome, VehicleState

_FIX_BYTES, _TRIP_BYTES = FIX.itemsize, LiveTrip.DTYPE.itemsize
# With what else a vehicle that sends fixes takes: its timers, and its fixes in the journal.
ROW_BYTES = sum(column.nbytes for column in LiveColumns.zeros(1)) + 3200
_MOTIONS = tuple(Motion)
# The fields of a `CutVerdict`.
_Verdict = tuple[bool, int, int]
_FOLLOWED = True, records.NO_PATIENCE, Motion.MOVING


@dataclass(slots=True)
class _Resident:
    vehicle: VehicleState
    row: int
    # These are for the cutter.
    trip_id: str | None = None
    trip_number: int = -1
    is_driving: bool = False
    # Whether its trip has been prepared since its last run was taken.
    has_grown: bool = False


@dataclass(slots=True)
class Advanced:
    """What an ordinary run gave, and what the vehicle's silence timer needs to know."""

    run: FixRun
    vehicle: VehicleState
    # None if the model has failed. The run is then not taken, and the vehicle must be loaded anew.
    outcomes: list[Outcome] | None
    timeout_s: float | None
    motion: Motion
    # Whether the vehicle takes more memory than before.
    has_grown: bool


class LiveTable:
    """One partition's. Call `release` before anything else changes a vehicle.

    It cuts by `settings`, or with none only follows.
    """

    def __init__(self, fleet: FleetModel, settings: CutSettings | None) -> None:
        self._fleet = fleet
        self._columns = LiveColumns.zeros(0)
        self._residents: dict[str, _Resident] = {}
        self._free_rows: list[int] = []
        self._cutter = SharedCutter.of(settings) if settings else None

    def __contains__(self, vehicle_id: str) -> bool:
        return vehicle_id in self._residents

    def admit(self, vehicle: VehicleState, trip_id: str | None) -> None:
        """Give a row to a vehicle that is stored as it is, unless its fixes need more than that."""
        if not vehicle.can_take_ordinary_fixes:
            return
        cutting, trip = vehicle.cutting, vehicle.tracked.trip
        if cutting and trip_id is not None and trip_id not in cutting.state.trip_ids:
            return
        row, (tracks, marks, trips) = self._free_row(), self._columns
        resident = self._residents[vehicle.tracked.vehicle_id] = _Resident(vehicle, row)
        own = slice(row, row + 1)
        if trip is None:
            trips[row].start_us = FOR_EVER  # So that every fix lies outside it.
        else:
            bytes_of(trips[own])[:] = trip.live
        if cutting:
            bytes_of(tracks[own])[:] = cutting.state.track
            bytes_of(marks[own])[-_FIX_BYTES:] = cutting.latest_fix or bytes(_FIX_BYTES)
            marks[row].newest_us, resident.is_driving = cutting.newest_us, tracks[row].driving
            if trip_id is not None:
                resident.trip_id = trip_id
                resident.trip_number = cutting.state.trip_ids.index(trip_id)

    def release(self, vehicle_id: str) -> None:
        if resident := self._residents.pop(vehicle_id, None):
            self._free_rows.append(resident.row)

    def may_take(self, run: FixRun) -> bool:
        """Whether its vehicle has a row, and nothing but its cutter can now rule it out."""
        resident = self._residents.get(run.vehicle_id)
        if resident is None or not resident.vehicle.is_plain(run):
            return False
        if self._cutter is None:
            return True
        zones = self._fleet.en_route.zones
        is_in_polygon = zones.all and resident.is_driving and passes_polygon(zones, run)
        return run.trip_id == resident.trip_id and not is_in_polygon

    def advance(
        self, runs: Sequence[FixRun], tally: Counter[str]
    ) -> tuple[list[FixRun], Iterator[Advanced]]:
        """Cut a run of each of several vehicles, each of which it `may_take`, and begin to score.

        Gives the runs that are not ordinary, and what comes of the others. While those are scored,
        the caller may release any row, but must not change the vehicle of an ordinary run.
        """
        residents = [self._residents[run.vehicle_id] for run in runs]
        batch, verdicts = self._cut(runs, residents, tally)
        prepare = partial(self._prepared, residents)
        refused = [run for run, verdict in zip(runs, verdicts, strict=True) if not verdict[0]]
        weights = self._fleet.en_route.weights
        all_scores = begin_scoring(batch, prepare, weights, has_other_work=bool(refused))
        shares = zip(runs, residents, verdicts, all_scores, strict=True)
        return refused, self._finish(batch, shares, tally)

    def _finish(
        self,
        batch: FixBatch,
        shares: Iterable[tuple[FixRun, _Resident, _Verdict, Scores]],
        tally: Counter[str],
    ) -> Iterator[Advanced]:
        copies = bytes_of(batch.trips)
        for run, resident, (is_ordinary, patience_us, motion), scores in shares:
            if not is_ordinary:
                continue
            outcomes: list[Outcome] | None = None if scores is None else []
            if scores:
                copy = copies[resident.row * _TRIP_BYTES : (resident.row + 1) * _TRIP_BYTES]
                outcomes = unless_the_model_fails(self._write, run, resident.vehicle, scores, copy)
            timeout_s = None if patience_us == records.NO_PATIENCE else patience_us / SECOND_US
            has_grown, resident.has_grown = resident.has_grown, False
            yield Advanced(run, resident.vehicle, outcomes, timeout_s, _MOTIONS[motion], has_grown)
        tally["parked_fixes"] += sum(batch.shares["outside"].tolist())

    def _cut(
        self, runs: Sequence[FixRun], residents: list[_Resident], tally: Counter[str]
    ) -> tuple[FixBatch, list[_Verdict]]:
        """The fixes that are on trips, and what became of each run."""
        en_route, shares = self._fleet.en_route, TripFixes.zeros(len(runs))
        packed = [
            run.packed if each.trip_id is None else of_trip(run.packed, each.trip_number)
            for run, each in zip(runs, residents, strict=True)
        ]
        bounds = np.array([*accumulate(map(len, packed), initial=0)]) // _FIX_BYTES
        shares["trip"][:] = [each.row for each in residents]
        shares["first"][:], shares["stop"][:] = bounds[:-1], bounds[1:]
        fixes, trips = rows_in(b"".join(packed)), self._columns.trips
        if (cutter := self._cutter) is None:
            return FixBatch(trips, shares, fixes, en_route.timing), [*repeat(_FOLLOWED, len(runs))]
        on_trips = FixRow.empty(len(fixes) + records.MAX_WAITING * len(runs))
        circles, verdicts = circles_of(en_route.zones), CutVerdict.empty(len(runs))
        cut_runs(self._columns, cutter, circles, shares, fixes, on_trips, verdicts)
        if any(counted := cutter.totals.tolist()):
            tally.update({f"{cause}_fixes": counted[at] for cause, at in records.CAUSES.items()})
            cutter.totals[:] = 0
        on_trips = on_trips[: shares[-1].stop if runs else 0]
        on_trips.flags.writeable = False
        return FixBatch(trips, shares, on_trips, en_route.timing), verdicts.tolist()

    def _prepared(
        self, residents: list[_Resident], at: int, first_point: tuple[float, float]
    ) -> PreparedTrip:
        resident = residents[at]
        tracked = resident.vehicle.tracked
        trip = cast(OpenTrip, tracked.trip)
        before = trip.prepared
        prepared = trip.prepared_for(first_point, tracked.routes, self._fleet.en_route.zones)
        resident.has_grown |= prepared is not before
        return prepared

    def _write(
        self, run: FixRun, vehicle: VehicleState, scores: Iterable[Scored], copy: memoryview
    ) -> list[Outcome]:
        """`copy` is the trip's row."""
        fleet, trip, outcomes = self._fleet, cast(OpenTrip, vehicle.tracked.trip), list[Outcome]()
        for scored in scores:
            fix, update = written = fleet.en_route.write(trip, scored)
            fix.baggage = run.baggage
            outcomes.append(written)
            if update["zones"] and fleet.watches_stops:
                outcomes += fleet.stops.followed(trip, [written])
        trip.catch_up_with(copy)
        return vehicle.with_baggage(None, outcomes)

    def _free_row(self) -> int:
        if not self._free_rows:
            rows = len(self._columns.tracks)
            self._columns = self._columns.grown_by(max(16, rows // 8))
            self._free_rows = list(reversed(range(rows, len(self._columns.tracks))))
        return self._free_rows.pop()


def call_kernels(fleet: FleetModel, settings: CutSettings | None) -> None:
    """So that no live fix waits for the compiler."""
    LiveTable(fleet, settings).advance([], Counter())
