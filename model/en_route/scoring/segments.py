"""Set a point against all the segments of one line at once.

Each loop that has a fixed length, and single precision throughout, is compiled to vector
instructions. A position on a line is a point's number plus a fraction.
"""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner
from ....jit.rows import Singles, Table
from ..routes import ROUTE_POINTS
from .lines import EAST, NORTH, Line

# The line in hand is one array, with a stretch for each of these. Past its own points they hold
# nothing of use. `_INVERSE` is 1 over a segment's squared length.
_STRETCH = ROUTE_POINTS + 8
_X, _Y, _DX, _DY, _INVERSE, _ALONG, _FIRST, _SECOND, _THIRD, SEGMENT_CELLS = range(
    0, 10 * _STRETCH, _STRETCH
)
ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
# A segment that is shorter than this has no direction to speak of.
_SHORT_M2, _TINY_M2 = np.float32(25), np.float32(1e-6)


class Match(NamedTuple):
    """How well a line fits a vehicle's place and heading, each way, and where."""

    forward: float
    backward: float
    roughly: float
    forward_at: float
    backward_at: float


@inner
def take_up(line: Line, vertices: Table, cells: Singles) -> None:
    """Make it the line in hand."""
    east, north = vertices[EAST, line.first :], vertices[NORTH, line.first :]
    west, south, unit_m = np.float32(line.west), np.float32(line.south), np.float32(line.unit_m)
    for k in range(ROUTE_POINTS):
        cells[_X + k] = west + unit_m * np.float32(east[k])
        cells[_Y + k] = south + unit_m * np.float32(north[k])
    for k in range(ROUTE_POINTS):
        dx, dy = cells[_X + k + 1] - cells[_X + k], cells[_Y + k + 1] - cells[_Y + k]
        cells[_DX + k], cells[_DY + k] = dx, dy
        cells[_INVERSE + k] = ONE / (dx * dx + dy * dy + _TINY_M2)


@inner
def first_point(cells: Singles) -> tuple[np.float32, np.float32]:
    return cells[_X], cells[_Y]


@inner
def nearest(
    cells: Singles, first: int, stop: int, x: float, y: float, width_m: float
) -> tuple[float, float]:
    """How close these segments come to a point, from 0 to 1, and where."""
    at_x, at_y = np.float32(x), np.float32(y)
    for k in range(ROUTE_POINTS):
        off_x, off_y, cells[_ALONG + k] = _foot(cells, k, at_x, at_y)
        cells[_FIRST + k] = -(off_x * off_x + off_y * off_y)
    least, at = _best(cells, _FIRST, first, stop)
    closeness = 2.25 * width_m * width_m / (2.25 * width_m * width_m - least)
    return closeness * closeness, at


@inner
def match(
    cells: Singles, segments: int, x: float, y: float, heading: tuple[float, float], width_m: float
) -> Match:
    at_x, at_y, reach_m = np.float32(x), np.float32(y), np.float32(20 * width_m)
    east, north = np.float32(0.5 * heading[0]), np.float32(0.5 * heading[1])
    narrow_m2, wide_m2 = np.float32(2.25 * width_m * width_m), np.float32(64 * width_m * width_m)
    for k in range(ROUTE_POINTS):
        off_x, off_y, cells[_ALONG + k] = _foot(cells, k, at_x, at_y)
        dx, dy, off_m2 = cells[_DX + k], cells[_DY + k], off_x * off_x + off_y * off_y
        same_way = HALF + (dx * east + dy * north) / np.sqrt(dx * dx + dy * dy + _SHORT_M2)
        counts = ZERO if abs(off_x) + abs(off_y) > reach_m else ONE
        close, around = counts * bell(off_m2, narrow_m2), counts * bell(off_m2, wide_m2)
        cells[_FIRST + k] = close * same_way * same_way
        cells[_SECOND + k] = close * (ONE - same_way) * (ONE - same_way)
        cells[_THIRD + k] = around * same_way * same_way
    forward, forward_at = _best(cells, _FIRST, 0, segments)
    backward, backward_at = _best(cells, _SECOND, 0, segments)
    return Match(forward, backward, _best(cells, _THIRD, 0, segments)[0], forward_at, backward_at)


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
def _best(cells: Singles, stretch: int, first: int, stop: int) -> tuple[float, float]:
    """The greatest value of these segments, and the position of the first that has it."""
    values = cells[stretch + first : stretch + stop]
    most, at = np.float32(-math.inf), 0
    for k in range(len(values)):
        if values[k] > most:
            most, at = values[k], k
    return np.float64(most), first + at + np.float64(cells[_ALONG + first + at])
