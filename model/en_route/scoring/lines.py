"""A vehicle's routes as lines on one trip's plane: drawn once, and matched at each update."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner, kernel
from ....jit.rows import Floats, Int16, Record, Row, Rows, Single, Table
from ...predictors.plane import Plane, near, to_plane
from ..routes import FULL, ROUTE_POINTS, Routes
from .candidates import time_of_day_likeness

# The rows of `Lines.vertices`. The first two are steps of a line's `unit_m` from its box's
# corner, and the others shares of `FULL`.
EAST, NORTH, ELAPSED, TRAVELLED_SHARE = range(4)
# How many candidates one vote can take.
MOST_VOTED = 64
_ON_ROUTE_M = 70.0


class Line(Row):
    """A route and the box around it. It has `points` columns of `vertices`, from `first` on."""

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
    distance_m: Single
    # From 0 to 1: how lately it was driven, how near to this trip's start, and to its time of day.
    recency: Single
    same_start: Single
    same_time: Single
    first: Int16
    points: Int16


class LineArrays(NamedTuple):
    """What a kernel takes of `Lines`."""

    rows: Rows[Line]
    vertices: Table
    # The votes that cannot change on the way. A row has the x and y of a candidate of the last
    # vote, and its votes ANY and ANY_FROM_START.
    counts: Floats


class Lines:
    """All that a trip's updates need of its vehicle's routes, which can then leave memory.

    It is never stored. `start` is the first point of the trip's path.
    """

    __slots__ = "arrays", "halting", "hit_bias", "memory_bytes", "start"

    def __init__(
        self, routes: Routes, plane: Plane, start: tuple[float, float], local_start_s: int
    ) -> None:
        self.start, self.hit_bias, self.halting = start, routes.hit_bias, routes.halting
        points = routes.rows["points"]
        rows = Line.zeros(int((points > 1).sum()))
        # With room to spare, since the longest possible line is always read.
        vertices = np.zeros((4, points.sum() + ROUTE_POINTS), np.uint16)
        _draw(routes.rows, plane, start, local_start_s, np.empty((ROUTE_POINTS, 2)), rows, vertices)
        self.arrays = LineArrays(rows, vertices, np.full((MOST_VOTED, 4), np.nan))
        self.memory_bytes = sum(each.nbytes for each in self.arrays) + 700


@kernel
def _draw(
    routes: Table,
    plane: Plane,
    start: tuple[float, float],
    local_start_s: int,
    scratch: Floats,
    lines: Rows[Line],
    vertices: Table,
) -> None:
    count = first = 0
    for number in range(len(routes)):
        route = routes[number]
        xy = scratch[: route.points]
        if len(xy) < 2:
            continue
        line = lines[count]
        _project(route, plane, xy)
        line.first = first
        _keep(route, xy, line, vertices)
        line.recency = 60 / (60 + len(routes) - 1 - number)
        line.same_start = near(xy[0, 0] - start[0], xy[0, 1] - start[1], 500.0)
        line.same_time = time_of_day_likeness(float(local_start_s), float(route.local_start_s))
        count, first = count + 1, first + len(xy)


@inner
def _project(route: Record, plane: Plane, xy: Floats) -> None:
    start, offsets, unit = route.start, route.offsets, np.float64(route.unit)
    for k in range(len(xy)):
        x, y, z = unit * offsets[k, 0], unit * offsets[k, 1], unit * offsets[k, 2]
        xy[k, 0], xy[k, 1] = to_plane(plane, (start[0] + x, start[1] + y, start[2] + z))


@inner
def _keep(route: Record, xy: Floats, line: Line, vertices: Table) -> None:
    west, east, south, north = math.inf, -math.inf, math.inf, -math.inf
    for k in range(len(xy)):
        west, east = min(west, xy[k, 0]), max(east, xy[k, 0])
        south, north = min(south, xy[k, 1]), max(north, xy[k, 1])
    unit_m = max(east - west, north - south, 1.0) / FULL
    for k in range(len(xy)):
        at = line.first + k
        vertices[EAST, at] = round((xy[k, 0] - west) / unit_m)
        vertices[NORTH, at] = round((xy[k, 1] - south) / unit_m)
        vertices[ELAPSED, at], vertices[TRAVELLED_SHARE, at] = route.elapsed[k], route.travelled[k]
    line.west, line.east, line.south, line.north, line.unit_m = west, east, south, north, unit_m
    line.end_x, line.end_y, line.points = xy[len(xy) - 1, 0], xy[len(xy) - 1, 1], len(xy)
    line.width_m = _ON_ROUTE_M + np.float64(route.blur_m)
    line.duration_s, line.distance_m = route.duration_s, route.distance_m
