"""Take the fixes of any number of trips along their paths, as far as an update is due."""

from typing import Annotated, NamedTuple

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Row, Rows, Table
from ...schemas.fix_rows import FixRow
from ..predictors.plane import Plane
from .path import MAX_POINTS, PathProgress, take_fix
from .steadying import Memory


class LiveTrip(Row):
    """All of a trip that its fixes change, with its plane and the time of its start."""

    progress: PathProgress
    cells: Annotated[Table, ("i4", (MAX_POINTS + 1, 4))]
    axes: Annotated[Floats, ("f8", (3, 3))]
    start_us: int
    # Only an update changes the rest. Its time is since the start.
    published_ms: int
    memory: Memory


class TripFixes(Row):
    """The fixes `first` to `stop` of a batch, which are still to be taken by row `trip`."""

    trip: int
    first: int
    stop: int
    # Whether fix `first` is on the path already, and waits for its update.
    is_due: bool
    # How many so far lay before the trip's start, or too long after it.
    outside: int


class Timing(NamedTuple):
    """For how long a trip takes fixes, and the least time between its updates."""

    longest_ms: int
    interval_ms: int


class FixBatch(NamedTuple):
    """The fixes of several trips, or of one. Each trip has at most one of the `shares`."""

    trips: Rows[LiveTrip]
    shares: Rows[TripFixes]
    # Read-only, so that kernels are compiled for one type of array.
    fixes: Rows[FixRow]
    timing: Timing


@kernel
def seek_updates(batch: FixBatch) -> bool:
    """Take each share as far as its next update. Returns whether any is due."""
    is_any_due = False
    for number in range(len(batch.shares)):
        is_any_due |= seek_update(batch, batch.shares[number])
    return is_any_due


@inner
def seek_update(batch: FixBatch, share: TripFixes) -> bool:
    trip, (longest_ms, interval_ms) = batch.trips[share.trip], batch.timing
    while share.first < share.stop and not share.is_due:
        fix = batch.fixes[share.first]
        time_ms = (fix.time_us - trip.start_us) // 1000
        if not 0 <= time_ms <= longest_ms:
            share.outside += 1
        elif take_fix(trip.progress, trip.cells, plane_of(trip), fix, time_ms):
            share.is_due = time_ms >= trip.published_ms + interval_ms
        share.first += not share.is_due
    return share.is_due


@inner
def plane_of(trip: LiveTrip) -> Plane:
    axes = trip.axes
    return Plane(
        (axes[0, 0], axes[0, 1], axes[0, 2]),
        (axes[1, 0], axes[1, 1], axes[1, 2]),
        (axes[2, 0], axes[2, 1], axes[2, 2]),
    )
