"""Set a point against all the segments of one line at once.

Each loop that has a fixed length, and single precision throughout, is compiled to vector
instructions. A position on a line is a point's number plus a fraction.
"""

from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner
from ....jit.rows import Rows, Singles
from ..routes import ROUTE_POINTS
from .lines import Line, Vertex, steps_of

# The line in hand is one array, with a stretch for each of these. Past its own points they hold
# nothing of use. `_INVERSE` is 1 over a segment's squared length, and `_SO_FAR` the metres to it.
_STRETCH = ROUTE_POINTS + 8
_X, _Y, _DX, _DY, _INVERSE, _SO_FAR, SEGMENT_CELLS = range(0, 7 * _STRETCH, _STRETCH)
ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
# A segment that is shorter than this has no direction to speak of.
_SHORT_M2, _TINY_M2 = np.float32(25), np.float32(1e-6)
# A fit is rounded to this many steps, which with a segment's number take 30 bits.
_FIT_STEPS = np.float32(2**30 // ROUTE_POINTS)
_NO_FIT = np.int32(-1)


class Match(NamedTuple):
    """How well a line fits a vehicle's place and heading, each way, and where."""

    forward: float
    backward: float
    roughly: float
    forward_at: float
    backward_at: float


@inner
def take_up(line: Line, vertices: Rows[Vertex], cells: Singles) -> None:
    """Make it the line in hand."""
    own = vertices[line.first :]
    west, south, unit_m = np.float32(line.west), np.float32(line.south), np.float32(line.unit_m)
    for k in range(ROUTE_POINTS):
        east, north = steps_of(own[k])
        cells[_X + k], cells[_Y + k] = west + unit_m * east, south + unit_m * north
    for k in range(ROUTE_POINTS):
        dx, dy = cells[_X + k + 1] - cells[_X + k], cells[_Y + k + 1] - cells[_Y + k]
        cells[_DX + k], cells[_DY + k] = dx, dy
        cells[_INVERSE + k] = ONE / (dx * dx + dy * dy + _TINY_M2)


@inner
def measure(cells: Singles) -> None:
    """Call before `metres_to`."""
    for k in range(ROUTE_POINTS):
        dx, dy = cells[_DX + k], cells[_DY + k]
        cells[_SO_FAR + k + 1] = np.sqrt(dx * dx + dy * dy)
    for k in range(ROUTE_POINTS):
        cells[_SO_FAR + k + 1] += cells[_SO_FAR + k]


@inner
def metres_to(cells: Singles, at: float) -> float:
    k = int(at)
    before, after = np.float64(cells[_SO_FAR + k]), np.float64(cells[_SO_FAR + k + 1])
    return float(before + (after - before) * (at - k))


@inner
def first_point(cells: Singles) -> tuple[np.float32, np.float32]:
    return cells[_X], cells[_Y]


@inner
def nearest(
    cells: Singles, first: int, stop: int, x: float, y: float, width_m: float
) -> tuple[float, float]:
    """How close these segments come to a point, from 0 to 1, and where."""
    at_x, at_y, width_m2 = np.float32(x), np.float32(y), np.float32(2.25 * width_m * width_m)
    best, lowest, beyond = _NO_FIT, np.int32(first), np.int32(stop)
    for k in range(ROUTE_POINTS):
        off_x, off_y, _ = _foot(cells, k, at_x, at_y)
        # Squared only afterwards, so that a far line's segments still differ.
        fit = width_m2 / (width_m2 + off_x * off_x + off_y * off_y)
        best = _better(best, fit, k, (lowest <= np.int32(k)) & (np.int32(k) < beyond))
    closeness, at = _fit_and_position(cells, best, at_x, at_y)
    return closeness * closeness, at


@inner
def match(
    cells: Singles, segments: int, x: float, y: float, heading: tuple[float, float], width_m: float
) -> Match:
    at_x, at_y, reach_m = np.float32(x), np.float32(y), np.float32(20 * width_m)
    east, north = np.float32(0.5 * heading[0]), np.float32(0.5 * heading[1])
    narrow_m2, wide_m2 = np.float32(2.25 * width_m * width_m), np.float32(64 * width_m * width_m)
    ahead, back, roughly, beyond = _NO_FIT, _NO_FIT, _NO_FIT, np.int32(segments)
    for k in range(ROUTE_POINTS):
        off_x, off_y, _ = _foot(cells, k, at_x, at_y)
        dx, dy, off_m2 = cells[_DX + k], cells[_DY + k], off_x * off_x + off_y * off_y
        same_way = HALF + (dx * east + dy * north) / np.sqrt(dx * dx + dy * dy + _SHORT_M2)
        counts = ZERO if abs(off_x) + abs(off_y) > reach_m else ONE
        close, around = counts * bell(off_m2, narrow_m2), counts * bell(off_m2, wide_m2)
        is_own = np.int32(k) < beyond
        ahead = _better(ahead, close * same_way * same_way, k, is_own)
        back = _better(back, close * (ONE - same_way) * (ONE - same_way), k, is_own)
        roughly = _better(roughly, around * same_way * same_way, k, is_own)
    forward, forward_at = _fit_and_position(cells, ahead, at_x, at_y)
    backward, backward_at = _fit_and_position(cells, back, at_x, at_y)
    return Match(forward, backward, _fit_in(roughly), forward_at, backward_at)


@inner
def bell(apart_m2: np.float32, scale_m2: np.float32) -> np.float32:
    """`plane.near`, in single precision."""
    closeness = scale_m2 / (scale_m2 + apart_m2)
    return closeness * closeness


@inner
def _foot(
    cells: Singles, k: int, x: np.float32, y: np.float32
) -> tuple[np.float32, np.float32, np.float32]:
    """The way from a point to segment `k`, and how far along the segment that leads."""
    dx, dy, x, y = cells[_DX + k], cells[_DY + k], x - cells[_X + k], y - cells[_Y + k]
    along = (x * dx + y * dy) * cells[_INVERSE + k]
    along = ZERO if along < ZERO else ONE if along > ONE else along
    return along * dx - x, along * dy - y, along


@inner
def _better(best: np.int32, fit: np.float32, k: int, counts: np.bool_) -> np.int32:
    """A fit and its segment are one integer, so that a vector's maximum finds both at once.

    Of equal fits, the first segment's is the better.
    """
    ranked = np.int32(np.int32(fit * _FIT_STEPS) * ROUTE_POINTS + ROUTE_POINTS - 1 - k)
    return max(best, ranked if counts else _NO_FIT)


@inner
def _fit_in(ranked: np.int32) -> float:
    return float(np.float64(ranked // ROUTE_POINTS) / np.float64(_FIT_STEPS))


@inner
def _fit_and_position(
    cells: Singles, ranked: np.int32, x: np.float32, y: np.float32
) -> tuple[float, float]:
    k = ROUTE_POINTS - 1 - int(ranked) % ROUTE_POINTS
    return _fit_in(ranked), float(k + np.float64(_foot(cells, k, x, y)[2]))
