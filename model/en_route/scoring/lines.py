"""A vehicle's routes as lines on one trip's plane: drawn once, and matched at each update."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner, lengthy_kernel
from ....jit.rows import Floats, Int16, Record, Row, Rows, Single, Table, UInt32
from ...predictors.plane import Plane, length, near, to_plane, within
from ..routes import FULL, ROUTE_POINTS
from .candidates import FIRST_POINT, CandidateEnd, time_of_day_likeness

# A route ends close to a candidate. Beyond the second distance, it is not worth asking.
CLOSE_M, SAME_END_REACH_M = 190.0, 900.0
_ON_ROUTE_M = 70.0
_PLACE_BITS, _TIME_BITS = 11, 10
_MOST_STEPS, _WHOLE_TIME = (1 << _PLACE_BITS) - 1, (1 << _TIME_BITS) - 1


class Vertex(Row):
    """Lines are most of what a trip under way keeps in memory, so a point is packed tight.

    From the lowest bit: steps of its line's `unit_m` east and north of the box's corner, and the
    share of the route's time that has passed.
    """

    bits: UInt32


class Line(Row):
    """A route and the box around it. It has `points` vertices, from `first` on."""

    west: Single
    east: Single
    south: Single
    north: Single
    unit_m: Single
    end_x: Single
    end_y: Single
    # How far from the line a vehicle on the same road may be.
    width_m: Single
    duration_s: Single
    # The metres of road for each metre of line.
    winding: Single
    # From 0 to 1: how lately it was driven, how near to this trip's start, and to its time of day.
    recency: Single
    same_start: Single
    same_time: Single
    first: Int16
    points: Int16


class EndCount(Row):
    """How many routes ended at a candidate: all, and those that began where this trip did."""

    ended: float
    from_start: float


class Lines(NamedTuple):
    """`counts` are for the first few candidates, and spare each update from counting again."""

    rows: Rows[Line]
    vertices: Rows[Vertex]
    counts: Rows[EndCount]


def draw_lines(
    routes: Table,
    plane: Plane,
    start: tuple[float, float],
    local_start_s: int,
    candidates: Rows[CandidateEnd],
) -> Lines:
    """`start` is the first point of the trip's path."""
    points = routes["points"]
    # With room to spare, since the longest possible line is always read; and in whole words.
    vertices = Vertex.zeros((points.sum() + ROUTE_POINTS + 1) // 2 * 2)
    lines = Lines(Line.zeros(int((points > 1).sum())), vertices, EndCount.zeros(len(candidates)))
    _draw(routes, plane, start, local_start_s, candidates, lines)
    return lines


@inner
def steps_of(vertex: Vertex) -> tuple[np.float32, np.float32]:
    """East and north."""
    east, north = vertex.bits & _MOST_STEPS, vertex.bits >> _PLACE_BITS & _MOST_STEPS
    return np.float32(np.int32(east)), np.float32(np.int32(north))


@inner
def time_share_of(vertex: Vertex) -> float:
    time: int = vertex.bits >> 2 * _PLACE_BITS & _WHOLE_TIME
    return time / _WHOLE_TIME


@inner
def count_ends(lines: Rows[Line], candidates: Table, k: int) -> tuple[float, float]:
    """The fields of candidate `k`'s `EndCount`. One that is no point counts every route."""
    ended = from_start = 0.0
    x, y = candidates[k].x, candidates[k].y
    for number in range(len(lines)):
        line = lines[number]
        dx, dy = line.end_x - x, line.end_y - y
        if k < FIRST_POINT or abs(dx) + abs(dy) < SAME_END_REACH_M:
            close = 1.0 if k < FIRST_POINT else within(dx, dy, CLOSE_M)
            ended, from_start = ended + close, from_start + close * line.same_start
    return ended, from_start


@lengthy_kernel
def _draw(
    routes: Table,
    plane: Plane,
    start: tuple[float, float],
    local_start_s: int,
    candidates: Rows[CandidateEnd],
    lines: Lines,
) -> None:
    scratch, count, first = np.empty((ROUTE_POINTS, 2)), 0, 0
    for number in range(len(routes)):
        route = routes[number]
        xy = scratch[: route.points]
        if len(xy) < 2:
            continue
        line = lines.rows[count]
        _project(route, plane, xy)
        line.first = first
        _keep(route, xy, line, lines.vertices[first:])
        line.recency = 60 / (60 + len(routes) - 1 - number)
        line.same_start = near(xy[0, 0] - start[0], xy[0, 1] - start[1], 500.0)
        line.same_time = time_of_day_likeness(float(local_start_s), float(route.local_start_s))
        count, first = count + 1, first + len(xy)
    for k in range(len(candidates)):
        lines.counts[k].ended, lines.counts[k].from_start = count_ends(lines.rows, candidates, k)


@inner
def _project(route: Record, plane: Plane, xy: Floats) -> None:
    start, offsets, unit = route.start, route.offsets, np.float64(route.unit)
    for k in range(len(xy)):
        x, y, z = unit * offsets[k, 0], unit * offsets[k, 1], unit * offsets[k, 2]
        xy[k, 0], xy[k, 1] = to_plane(plane, (start[0] + x, start[1] + y, start[2] + z))


@inner
def _keep(route: Record, xy: Floats, line: Line, vertices: Rows[Vertex]) -> None:
    west, east, south, north, line_m = xy[0, 0], xy[0, 0], xy[0, 1], xy[0, 1], 1.0
    for k in range(1, len(xy)):
        west, east = min(west, xy[k, 0]), max(east, xy[k, 0])
        south, north = min(south, xy[k, 1]), max(north, xy[k, 1])
        line_m += length(xy[k, 0] - xy[k - 1, 0], xy[k, 1] - xy[k - 1, 1])
    steps_a_metre = _MOST_STEPS / max(east - west, north - south, 1.0)
    for k in range(len(xy)):
        x = math.floor((xy[k, 0] - west) * steps_a_metre + 0.5)
        y = math.floor((xy[k, 1] - south) * steps_a_metre + 0.5)
        time = math.floor(np.float64(route.elapsed[k]) * (_WHOLE_TIME / FULL) + 0.5)
        vertices[k].bits = x | y << _PLACE_BITS | time << 2 * _PLACE_BITS
    line.west, line.east, line.south, line.north = west, east, south, north
    line.end_x, line.end_y, line.points = xy[len(xy) - 1, 0], xy[len(xy) - 1, 1], len(xy)
    line.unit_m, line.width_m = 1 / steps_a_metre, _ON_ROUTE_M + np.float64(route.blur_m)
    line.duration_s, line.winding = route.duration_s, np.float64(route.distance_m) / line_m
