"""The live table's arrays, and the kernel that takes a whole batch of runs through its cutters."""

from typing import NamedTuple, Self, cast

import numpy as np

from ...jit.compiling import allocating, lengthy_kernel
from ...jit.rows import Integers, Row, Rows, Table
from ...model.en_route.following import LiveTrip, TripFixes
from ...schemas.fix_rows import FixRow
from ...trips.cutting import auto, records
from ...trips.cutting.records import CutEvent, Limits, Track
from ...trips.cutting.settings import CutSettings
from ...trips.cutting.stops import ExpectedStops
from .journal import MAX_RUN_FIXES
from .motion import motion_after

# With a plain number, numba would compile the cutter once more.
_TELL_PATIENCE = cast(int, np.int64(records.TELL_PATIENCE))


class CutMarks(Row):
    """What a vehicle's cutting knows beside its track."""

    newest_us: int
    # The last in its log. It has a time of 0 if there is none.
    latest: FixRow


class LiveColumns(NamedTuple):
    """A row in each is one vehicle's."""

    tracks: Rows[Track]
    marks: Rows[CutMarks]
    trips: Rows[LiveTrip]

    @classmethod
    def zeros(cls, rows: int) -> Self:
        return cls(Track.zeros(rows), CutMarks.zeros(rows), LiveTrip.zeros(rows))

    def grown_by(self, rows: int) -> Self:
        grown = self.zeros(len(self.tracks) + rows)
        for column, kept in cast("zip[tuple[Table, Table]]", zip(grown, self, strict=True)):
            column.view(np.uint8)[: kept.nbytes] = kept.view(np.uint8)
        return grown


class CutVerdict(Row):
    """What the cutter made of a run. The last two are for its vehicle's silence timer."""

    is_ordinary: bool
    patience_us: int
    motion: int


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
    shares: Rows[TripFixes],
    fixes: Rows[FixRow],
    on_trips: Rows[FixRow],
    verdicts: Rows[CutVerdict],
) -> None:
    """Each share is a run of `fixes`, and then the fixes in `on_trips` that came of it."""
    count = 0
    for number in range(len(shares)):
        share, verdict = shares[number], verdicts[number]
        run = fixes[share.first : share.stop]
        verdict.is_ordinary = _cut(columns, share.trip, cutter, stops, run, verdict)
        share.first = count
        for at in range(cutter.counts[records.EMITTED] if verdict.is_ordinary else 0):
            on_trips[count] = cutter.events[at].fix
            count += 1
        share.stop = count


@allocating
def _cut(
    columns: LiveColumns,
    row: int,
    cutter: SharedCutter,
    stops: ExpectedStops,
    run: Rows[FixRow],
    verdict: CutVerdict,
) -> bool:
    """Try the run on a copy of its track, and keep that if the run proves ordinary."""
    marks, (tracks, limits, events, counts, totals) = columns.marks[row], cutter
    newest_us, last = marks.newest_us, len(run) - 1
    for at in range(len(run)):
        if run[at].time_us <= newest_us:
            return False
        newest_us = run[at].time_us
    tracks[0] = columns.tracks[row]
    for at in range(len(counts)):
        counts[at] = 0
    verdict.patience_us = auto.advance(tracks, run, _TELL_PATIENCE, stops, limits, events, counts)
    for at in range(counts[records.EMITTED]):
        if events[at].kind != records.ON_TRIP:
            return False
    before = marks.latest if last == 0 and marks.latest.time_us else run[max(last - 1, 0)]
    verdict.motion = motion_after(before, run[last]).value
    columns.tracks[row], marks.newest_us, marks.latest = tracks[0], newest_us, run[last]
    for cause in range(records.LATE, records.COARSE + 1):
        totals[cause] += counts[cause]
    return True
