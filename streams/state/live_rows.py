"""The live table's arrays, and the two kernels that take a whole batch of runs through them."""

from typing import Annotated, NamedTuple, Self, cast

import numpy as np

from ...jit.compiling import allocating, lengthy_kernel
from ...jit.rows import Floats, Integers, Row, Rows, Table
from ...model.en_route.path import MAX_POINTS, PathProgress, Window, follow
from ...model.predictors.plane import Plane
from ...schemas.fix_rows import FixRow
from ...trips.cutting import auto, records
from ...trips.cutting.records import CutEvent, Limits, Track
from ...trips.cutting.settings import CutSettings
from ...trips.cutting.stops import ExpectedStops
from .journal import MAX_RUN_FIXES

# How far a run has got. It waits at `DUE` for an update to be made.
UNCUT, REFUSED, ON_TRIP, DUE, DONE = range(5)
# With a plain number, numba would compile the cutter once more.
_TELL_PATIENCE = cast(int, np.int64(records.TELL_PATIENCE))


class LiveTrip(Row):
    """The time of the newest fix; and the open trip's window and plane, if it has one."""

    newest_us: int
    is_open: bool
    start_us: int
    longest_ms: int
    due_ms: int
    axes: Annotated[Floats, ("f8", (3, 3))]


class LiveColumns(NamedTuple):
    """A row in each is one vehicle's."""

    tracks: Rows[Track]
    trips: Rows[LiveTrip]
    paths: Rows[PathProgress]
    cells: Table

    @classmethod
    def zeros(cls, rows: int) -> Self:
        cells = np.zeros((rows, MAX_POINTS + 1, 4), np.int32)
        return cls(Track.zeros(rows), LiveTrip.zeros(rows), PathProgress.zeros(rows), cells)


class Job(Row):
    """One run. `first` and `stop` index the batch's fixes, and once it is cut those on its trip."""

    row: int
    first: int
    stop: int
    stage: int
    patience_us: int


class SharedCutter(NamedTuple):
    """What `auto.advance` needs beside the fixes, and the sums of its counts."""

    tracks: Rows[Track]
    limits: Rows[Limits]
    events: Rows[CutEvent]
    counts: Integers
    totals: Integers

    @classmethod
    def of(cls, settings: CutSettings) -> Self:
        events = CutEvent.zeros(3 * MAX_RUN_FIXES + 2 * records.MAX_BACKLOG_EVENTS)
        counts = records.new_counts(), records.new_counts()
        return cls(records.new_tracks(2), records.limits_of(settings), events, *counts)


@lengthy_kernel
def cut_runs(
    columns: LiveColumns,
    cutter: SharedCutter,
    stops: ExpectedStops,
    jobs: Rows[Job],
    fixes: Rows[FixRow],
    on_trips: Rows[FixRow],
) -> None:
    """Refuse the runs that start or end a trip. The others' fixes on a trip go to `on_trips`."""
    for number in range(len(jobs)):
        job = jobs[number]
        if job.stage == UNCUT and _cut(columns, cutter, stops, job, fixes):
            job.first += records.MAX_WAITING * number
            job.stop, job.stage = job.first + cutter.counts[records.EMITTED], ON_TRIP
            for at in range(job.first, job.stop):
                on_trips[at] = cutter.events[at - job.first].fix
        else:
            job.stage = REFUSED


@lengthy_kernel
def follow_runs(columns: LiveColumns, jobs: Rows[Job], on_trips: Rows[FixRow]) -> int:
    """Take each run as far as its next update. Returns how many fixes lay outside their trips."""
    outside = 0
    for number in range(len(jobs)):
        job = jobs[number]
        row, trip = job.row, columns.trips[job.row]
        if job.stage == DUE:
            job.first += 1
        elif job.stage != ON_TRIP:
            continue
        skipped, job.stage = job.stop - job.first, DONE
        if trip.is_open:
            up, east, north = trip.axes[0], trip.axes[1], trip.axes[2]
            plane = Plane(
                (up[0], up[1], up[2]), (east[0], east[1], east[2]), (north[0], north[1], north[2])
            )
            window = Window(trip.start_us, trip.longest_ms, trip.due_ms)
            path, cells = columns.paths[row : row + 1], columns.cells[row]
            job.first, skipped = follow(path, cells, on_trips[: job.stop], job.first, plane, window)
            job.stage = DUE if job.first < job.stop else DONE
        outside += skipped
    return outside


@allocating
def _cut(
    columns: LiveColumns, cutter: SharedCutter, stops: ExpectedStops, job: Job, fixes: Rows[FixRow]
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
