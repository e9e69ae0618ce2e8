"""Where a trip has been so far: a bounded line of trusted fixes, and the distance along it."""

import math

import numpy as np

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Int32, Integers, Row, Rows, Table, bytes_of
from ...schemas.fix_rows import FixRow
from ..geo import to_point
from ..predictors.plane import Plane, length, to_plane
from .rest import Rest, observe, stood_ms

MAX_POINTS = 128
POINTS_PER_PAGE = 8
# The columns of `Path.points`: seconds since the start, metres east and north, metres travelled.
TIME, X, Y, TRAVELLED = range(4)
# Points are kept as 32-bit milliseconds and decimetres, which bounds a trip's time and reach.
LONGEST_MS = 2**31 - 1
# A fix that admits to being further out than this says nothing of the road taken.
COARSEST_ACCURACY_M = 200.0
# A vehicle that has stood this long gets no more updates until it moves.
PARKED_MS = 120_000
_FARTHEST_M = 2e8
_FIRST_SLOT_MS = 4000
# Shorter moves are not added up, or a standing vehicle's jitter would count as distance.
_LEAST_STEP_M = 30.0
_TOP_SPEED_M_S = 100.0
# A jump is believed once this many fixes in a row agree on it.
_FIXES_TO_CONFIRM_UNLIKELY, _FIXES_TO_CONFIRM_IMPOSSIBLE = 2, 5


class PathProgress(Row):
    """All of a path but its points. Times are since the trip's start, and places on its plane."""

    # The latest fix that was believed.
    x: float
    y: float
    travelled_m: float
    # Distance by the fixes alone is `stepped_m` up to the anchor, and a straight line on.
    anchor_x: float
    anchor_y: float
    stepped_m: float
    speed_m_s: float
    odometer_zero_m: float
    odometer_gain_m: float
    longest_step_m: float
    # The latest of the `doubts` fixes in a row that have jumped away.
    doubted_x: float
    doubted_y: float
    doubts: Int32
    doubted_ms: Int32
    time_ms: Int32
    anchor_ms: Int32
    slot_ms: Int32
    points: Int32
    # Format 1 ends here.
    rest: Rest
    # The usual time between fixes, or 0.
    interval_ms: int
    # The first point that differs from its stored page. It is itself stored as MAX_POINTS.
    first_changed: int


class Path:
    """Keeps the first fix of each slot of time, and the latest. Slots double when it is full."""

    __slots__ = "cells", "rows"

    def __init__(self, rows: Rows[PathProgress], cells: Table) -> None:
        """It lives in these arrays, which may be parts of larger ones."""
        self.rows, self.cells = rows, cells

    @property
    def progress(self) -> PathProgress:
        return self.rows[0]

    @property
    def first_point(self) -> tuple[float, float]:
        """The plane's origin while it has none."""
        return first_point_of(self.cells)

    def copy_from(self, other: "Path") -> None:
        self.rows[:], self.cells[:] = other.rows, other.cells

    def points(self) -> Floats:
        """A row for each point, ending with the latest fix."""
        points = np.empty((MAX_POINTS + 1, 4))
        return points[: _fill_points(self.rows, self.cells, points)]

    def page_count(self) -> int:
        return -(-self.progress.points // POINTS_PER_PAGE)

    def changed_pages(self) -> range:
        """Since the last call."""
        first = self.progress.first_changed
        if first == MAX_POINTS:
            return range(0)
        self.progress.first_changed = MAX_POINTS
        return range(first // POINTS_PER_PAGE, self.page_count())

    def pack_page(self, page: int) -> bytes:
        kept = self.cells[: self.progress.points]
        return kept[POINTS_PER_PAGE * page : POINTS_PER_PAGE * (page + 1)].tobytes()

    def pack_summary(self) -> bytes:
        return self.rows.tobytes()[:_SUMMARY_BYTES]

    def unpack_summary(self, summary: bytes) -> None:
        """Into an empty path. Follow it with `unpack_pages`."""
        bytes_of(self.rows)[: len(summary)] = summary

    def unpack_pages(self, pages: bytes) -> None:
        self.cells[: self.progress.points] = np.frombuffer(pages, np.int32).reshape(-1, 4)


_SUMMARY_BYTES = PathProgress.DTYPE.itemsize - 8
EMPTY_PATH = PathProgress.zeros(1)[0]
EMPTY_PATH.slot_ms, EMPTY_PATH.time_ms, EMPTY_PATH.doubted_ms = _FIRST_SLOT_MS, -1, -1
EMPTY_PATH.odometer_zero_m, EMPTY_PATH.first_changed = math.nan, MAX_POINTS


@inner
def is_usable(fix: FixRow) -> bool:
    return math.isfinite(fix.lat + fix.lon) and not fix.accuracy_m > COARSEST_ACCURACY_M


@inner
def take_fix(progress: PathProgress, cells: Table, plane: Plane, fix: FixRow, time_ms: int) -> bool:
    """Whether an update could be made at it: it is now the latest, and not long parked."""
    if not is_usable(fix):
        return False
    x, y = to_plane(plane, to_point(fix.lat, fix.lon))
    is_latest = _add(progress, cells, time_ms, x, y, fix)
    return is_latest and stood_ms(progress.rest, time_ms) <= PARKED_MS


@inner
def totals(progress: PathProgress) -> tuple[float, float, float]:
    """At the latest fix: the seconds since the start, the metres, and the seconds standing."""
    stood_s = stood_ms(progress.rest, progress.time_ms) / 1000
    return progress.time_ms / 1000, progress.travelled_m, stood_s


@kernel
def _fill_points(rows: Rows[PathProgress], cells: Table, points: Floats) -> int:
    return fill_points(rows[0], cells, points)


@inner
def fill_points(progress: PathProgress, cells: Table, points: Floats) -> int:
    """`Path.points`, for a kernel. Returns how many there are."""
    count = int(progress.points)
    if count and cells[count - 1, TIME] != progress.time_ms:
        count += 1
    for row in range(count):
        time_s, x, y, travelled_m = _point(progress, cells, row)
        points[row, TIME], points[row, TRAVELLED] = time_s, travelled_m
        points[row, X], points[row, Y] = x, y
    return count


@inner
def first_point_of(cells: Table) -> tuple[float, float]:
    return float(cells[0, X]) / 10, float(cells[0, Y]) / 10


def first_points_of(cells: Table, paths: Integers) -> list[tuple[float, float]]:
    """As `first_point_of`, for some of a table of paths."""
    return list(map(tuple, (cells[paths, 0, X : Y + 1] / 10).tolist()))


@inner
def _point(progress: PathProgress, cells: Table, row: int) -> tuple[float, float, float, float]:
    """The row after the last kept point is the latest fix."""
    if row == progress.points:
        return progress.time_ms / 1000, progress.x, progress.y, progress.travelled_m
    cell = cells[row]
    return cell[TIME] / 1000, cell[X] / 10, cell[Y] / 10, cell[TRAVELLED] / 10


@inner
def _add(
    progress: PathProgress, cells: Table, time_ms: int, x: float, y: float, fix: FixRow
) -> bool:
    """Whether the fix is now the latest: it is not if it is late, repeated or wild."""
    if not abs(x) + abs(y) < _FARTHEST_M:
        return False
    if time_ms <= progress.time_ms:
        if time_ms < progress.time_ms:
            _insert(progress, cells, time_ms, x, y)
        elif time_ms == 0:
            _read_odometer(progress, fix.odometer_m, 0.0)  # The start's own fix.
        return False
    if progress.points == 0:
        progress.anchor_x, progress.anchor_y, progress.anchor_ms = x, y, time_ms
    else:
        step_m = length(x - progress.x, y - progress.y)
        if step_m <= _reach_m(time_ms - progress.time_ms, progress.speed_m_s):
            progress.longest_step_m = max(progress.longest_step_m, step_m)
        elif not _is_confirmed(progress, time_ms, x, y, step_m):
            return False
    _advance(progress, time_ms, x, y, fix)
    count, slot_ms = progress.points, progress.slot_ms
    if count == 0 or time_ms // slot_ms > cells[count - 1, TIME] // slot_ms:
        _keep(progress, cells, count, time_ms, x, y, progress.travelled_m)
    return True


@inner
def _is_confirmed(progress: PathProgress, time_ms: int, x: float, y: float, step_m: float) -> bool:
    """Whether enough fixes now agree on a jump: a wild fix is followed by a return."""
    if time_ms <= progress.doubted_ms:
        return False
    agrees = length(x - progress.doubted_x, y - progress.doubted_y) < 0.9 * step_m
    progress.doubts = progress.doubts + 1 if agrees else 1
    progress.doubted_ms, progress.doubted_x, progress.doubted_y = time_ms, x, y
    if step_m <= _reach_m(time_ms - progress.time_ms, _TOP_SPEED_M_S):
        return progress.doubts >= _FIXES_TO_CONFIRM_UNLIKELY
    if progress.doubts < _FIXES_TO_CONFIRM_IMPOSSIBLE:
        return False
    # It was the earlier position that was wrong, so this is no distance.
    progress.anchor_x, progress.anchor_y, progress.anchor_ms = x, y, time_ms
    if progress.points == 1:
        progress.points = 0
    return True


@inner
def _advance(progress: PathProgress, time_ms: int, x: float, y: float, fix: FixRow) -> None:
    pace_m_s = 1000 * progress.travelled_m / max(time_ms, 1)
    observe(progress.rest, fix, time_ms, x, y, length(x - progress.x, y - progress.y), pace_m_s)
    if progress.time_ms >= 0:
        gap_ms, usual_ms = time_ms - progress.time_ms, progress.interval_ms
        # One long gap must not pass for the tracker's habit.
        progress.interval_ms = (3 * usual_ms + min(gap_ms, 3 * usual_ms)) // 4 or gap_ms
    step_m = length(x - progress.anchor_x, y - progress.anchor_y)
    by_fixes_m = progress.stepped_m + step_m
    if step_m >= _LEAST_STEP_M and not step_m < 3 * float(fix.accuracy_m):
        progress.speed_m_s = 1000 * step_m / (time_ms - progress.anchor_ms)
        progress.anchor_x, progress.anchor_y, progress.anchor_ms = x, y, time_ms
        progress.stepped_m = by_fixes_m
    _read_odometer(progress, fix.odometer_m, by_fixes_m)
    progress.travelled_m = max(progress.travelled_m, by_fixes_m + progress.odometer_gain_m)
    progress.time_ms, progress.x, progress.y, progress.doubts = time_ms, x, y, 0


@inner
def _read_odometer(progress: PathProgress, odometer_m: float, by_fixes_m: float) -> None:
    """Follow it while it roughly agrees with the fixes: it may stick, reset or count miles."""
    counted_m = odometer_m - progress.odometer_zero_m
    if not math.isfinite(progress.odometer_zero_m):
        progress.odometer_zero_m = odometer_m - by_fixes_m if odometer_m >= 0 else math.nan
    elif 0.7 * by_fixes_m - 50 <= counted_m <= 2 * by_fixes_m + 500:
        progress.odometer_gain_m = counted_m - by_fixes_m


@inner
def _insert(progress: PathProgress, cells: Table, time_ms: int, x: float, y: float) -> None:
    """Put a late fix in its place, unless its slot is taken or it lies off the way."""
    row, slot = 0, time_ms // progress.slot_ms
    while row < progress.points and cells[row, TIME] // progress.slot_ms < slot:
        row += 1
    if row == 0 or (row < progress.points and cells[row, TIME] // progress.slot_ms == slot):
        return
    before_s, before_x, before_y, before_m = _point(progress, cells, row - 1)
    after_s, after_x, after_y, after_m = _point(progress, cells, row)
    to_m, on_m = length(x - before_x, y - before_y), length(after_x - x, after_y - y)
    span_s, direct_m = after_s - before_s, length(after_x - before_x, after_y - before_y)
    if to_m + on_m > _reach_m(1000 * span_s, direct_m / span_s):
        return
    detour_m = to_m + on_m - (after_m - before_m)
    if detour_m >= _LEAST_STEP_M and progress.odometer_gain_m == 0:
        progress.stepped_m += detour_m
        progress.travelled_m += detour_m
        for later in range(row, progress.points):
            cells[later, TRAVELLED] = _decimetres(cells[later, TRAVELLED] / 10 + detour_m)
        after_m += detour_m
    _keep(progress, cells, row, time_ms, x, y, min(before_m + to_m, after_m))


@inner
def _keep(
    progress: PathProgress, cells: Table, row: int, time_ms: int, x: float, y: float, along_m: float
) -> None:
    for later in range(progress.points, row, -1):
        _copy(cells, later - 1, later)
    cells[row, TIME], cells[row, TRAVELLED] = time_ms, _decimetres(along_m)
    cells[row, X], cells[row, Y] = _decimetres(x), _decimetres(y)
    progress.points += 1
    progress.first_changed = min(progress.first_changed, row)
    while progress.points > MAX_POINTS:
        slot_ms, kept = 2 * progress.slot_ms, 1
        for each in range(1, progress.points):
            if cells[each, TIME] // slot_ms > cells[kept - 1, TIME] // slot_ms:
                _copy(cells, each, kept)
                kept += 1
        progress.slot_ms, progress.points, progress.first_changed = slot_ms, kept, 0


@inner
def _copy(cells: Table, source: int, target: int) -> None:
    for column in range(4):
        cells[target, column] = cells[source, column]


@inner
def _decimetres(metres: float) -> int:
    return round(10 * min(metres, _FARTHEST_M))


@inner
def _reach_m(span_ms: float, speed_m_s: float) -> float:
    """How far a vehicle that had this speed can get, allowing for noise and for speeding up."""
    span_s = span_ms / 1000
    return 150 + span_s * min(2 * speed_m_s + 15 + 2 * span_s, _TOP_SPEED_M_S)
