"""What a vehicle's earlier routes say of a trip: which passed here, and where they went next."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner, kernel, lengthy_kernel
from ....jit.rows import Floats, Record, Row, Rows, Single, Table
from ...predictors.plane import Plane, length, near, squared, to_plane, within
from ..path import TIME, TRAVELLED, X, Y
from ..routes import FULL, ROUTE_POINTS
from .candidates import FIRST_POINT, NEW, time_of_day_likeness

# The ways in which a route votes for the candidate at its end. It passed here in this direction;
# also a little way back; also all the way; also from the same start; also at this time of day.
HERE, LATELY, ALL_ALONG, FROM_START, AT_THIS_TIME = range(5)
# As LATELY, for only the very point where it ended; and it passed near here, for all around.
EXACTLY, ROUGHLY = 5, 6
# For the candidate at its start: it passed here the other way; also a little way back.
REVERSED, REVERSED_LATELY = 7, 8
# For any candidate that it went on to pass, or had passed if it came the other way.
ONWARD = 9
# Wherever it went in between, and that from the same start. These expose the routes not taken.
ANY, ANY_FROM_START = 10, 11
VOTES = 12
# Further columns sum what was left of those routes, as logarithms weighted by END_WEIGHT or ONWARD.
END_WEIGHT, END_TIME, END_TIME_SQUARED, END_DISTANCE, END_PACE = range(VOTES, VOTES + 5)
ONWARD_TIME, ONWARD_DISTANCE = VOTES + 5, VOTES + 6
# Added before taking logarithms, so that the last few metres do not dominate.
SLACK_S, SLACK_M = 15.0, 100.0
_ON_ROUTE_M = 70.0
_FOLLOWED_ONWARD = 8
# Votes beyond these two are too small to be worth their time.
_LEAST_MATCH, _SAME_END_REACH_M = 0.03, 900.0
# A route that is this many of its widths away cannot match by `_LEAST_MATCH`. Nor can one that
# is this far from a candidate pass it by `_LEAST_PASSING`.
_MATCH_REACH_WIDTHS, _PASSING_REACH_M, _LEAST_PASSING = 18.0, 400.0, 0.05


class Match(NamedTuple):
    """How one route lies to the trip. A position on it is a point's number plus a fraction."""

    forward: float
    backward: float
    roughly: float
    forward_at: float
    backward_at: float


class Extent(Row):
    """Where a route ends on a trip's plane, how alike their starts are, and the box around it."""

    end_x: float
    end_y: float
    same_start: float
    west: Single
    east: Single
    south: Single
    north: Single


class RouteIndex:
    """What one trip's updates have in common, so that each projects only the routes nearby.

    It is never stored, and is made again if the routes or the path's first point change. The
    votes are the same with a new one.
    """

    def __init__(self, candidates: Table) -> None:
        self._candidates = candidates
        self._routes: Table | None = None
        self._first: list[float] = []
        self._extents, self._counts = Extent.zeros(0), np.zeros((0, 4))

    @property
    def memory_bytes(self) -> int:
        return self._extents.nbytes + self._counts.nbytes + 600

    def votes(
        self, routes: Table, plane: Plane, points: Floats, candidates: Table, local_start_s: int
    ) -> Floats:
        """A row for each candidate, with the columns above. Row NEW sums the votes of all routes.

        The `candidates` need not be the trip's own, though those are quicker.
        """
        lines, first = np.empty((len(routes), ROUTE_POINTS, 2)), points[0, X : Y + 1].tolist()
        if routes is not self._routes or first != self._first:
            self._routes, self._first = routes, first
            self._extents = Extent.zeros(len(routes))
            self._counts = np.zeros((len(self._candidates), 4))
            _index(routes, plane, points, self._candidates, lines, self._extents, self._counts)
        votes, passes = np.zeros((len(candidates), ONWARD_DISTANCE + 1)), np.zeros((len(routes), 3))
        index = self._extents, self._counts
        _vote(routes, *index, plane, points, candidates, local_start_s, lines, passes, votes)
        return votes


@inner
def row_behind(points: Floats, metres: float) -> int:
    """The latest point of a path that is at least this far back along it, or else the first."""
    row = len(points) - 1
    limit_m = points[row, TRAVELLED] - metres
    while row > 0 and points[row, TRAVELLED] > limit_m:
        row -= 1
    return row


@inner
def heading_since(points: Floats, row: int) -> tuple[float, float]:
    """A vector of length 1, or less if the vehicle has hardly moved."""
    last = len(points) - 1
    dx, dy = points[last, X] - points[row, X], points[last, Y] - points[row, Y]
    size = length(length(dx, dy), 15.0)
    return dx / size, dy / size


@kernel
def _index(
    routes: Table,
    plane: Plane,
    points: Floats,
    candidates: Table,
    lines: Floats,
    extents: Rows[Extent],
    counts: Floats,
) -> None:
    """A row of `counts` is a candidate's x and y, and its votes ANY and ANY_FROM_START."""
    for number in range(len(routes)):
        line, extent = lines[number, : routes[number].points], extents[number]
        if len(line) < 2:
            continue
        _project(routes[number], plane, line)
        west, east, south, north = math.inf, -math.inf, math.inf, -math.inf
        for k in range(len(line)):
            west, east = min(west, line[k, 0]), max(east, line[k, 0])
            south, north = min(south, line[k, 1]), max(north, line[k, 1])
        extent.west, extent.east, extent.south, extent.north = west, east, south, north
        extent.end_x, extent.end_y = line[len(line) - 1, 0], line[len(line) - 1, 1]
        extent.same_start = near(line[0, 0] - points[0, X], line[0, 1] - points[0, Y], 500.0)
    for k in range(len(candidates)):
        counts[k, 0], counts[k, 1] = candidates[k].x, candidates[k].y
        counts[k, 2], counts[k, 3] = _count_routes(routes, extents, candidates, k)


@lengthy_kernel
def _vote(
    routes: Table,
    extents: Rows[Extent],
    counts: Floats,
    plane: Plane,
    points: Floats,
    candidates: Table,
    local_start_s: int,
    lines: Floats,
    passes: Floats,
    votes: Floats,
) -> None:
    now, heading = points[len(points) - 1], heading_since(points, row_behind(points, 60.0))
    close = points[row_behind(points, 300.0)]
    middle = points[row_behind(points, min(1000.0, 0.6 * now[TRAVELLED]))]
    far = points[row_behind(points, min(3000.0, 0.85 * now[TRAVELLED]))]
    for k in range(len(candidates)):
        if k < len(counts) and counts[k, 0] == candidates[k].x and counts[k, 1] == candidates[k].y:
            votes[k, ANY], votes[k, ANY_FROM_START] = counts[k, 2], counts[k, 3]
        else:
            votes[k, ANY], votes[k, ANY_FROM_START] = _count_routes(routes, extents, candidates, k)
    for number in range(len(routes)):
        route, extent = routes[number], extents[number]
        line, width_m = lines[number, : route.points], _ON_ROUTE_M + float(route.blur_m)
        if len(line) < 2 or _is_beyond(extent, now[X], now[Y], _MATCH_REACH_WIDTHS * width_m):
            continue
        _project(route, plane, line)
        match = _match(line, now[X], now[Y], heading, width_m)
        if match.forward + match.backward + match.roughly < _LEAST_MATCH:
            continue
        lately, all_along, pace = 0.0, 0.0, 0.0
        if match.forward + match.backward > 0.01:
            lately = _nearest(line, close[X], close[Y], width_m)[0]
            midway, midway_at = _nearest(line, middle[X], middle[Y], width_m)
            all_along = lately * midway * (0.3 + 0.7 * _nearest(line, far[X], far[Y], width_m)[0])
            their_s = _between(route.elapsed, midway_at, match.forward_at) * float(route.duration_s)
            pace = midway * math.log((now[TIME] - middle[TIME] + 40) / (their_s + 40))
        recency = 60 / (60 + len(routes) - 1 - number)
        same_time = time_of_day_likeness(float(local_start_s), float(route.local_start_s))
        forward = match.forward
        for_end = (
            forward,
            forward * lately,
            forward * all_along * recency,
            forward * all_along * extent.same_start,
            forward * (0.3 + 0.7 * lately) * same_time * recency,
        )
        weight = forward * (0.1 + lately + 2 * all_along) * (0.5 + same_time) * recency
        _vote_for_ends(line, match, for_end, lately, candidates, votes)
        if weight > 1e-3:
            _time_to_end(route, line, match.forward_at, weight, pace, candidates, votes)
        backward = 0.5 * match.backward
        passes[number, 0] = max(forward, backward) * (0.2 + lately + all_along) * recency
        passes[number, 1] = match.forward_at if forward >= backward else match.backward_at
        passes[number, 2] = 1.0 if forward >= backward else -1.0

    for _ in range(min(_FOLLOWED_ONWARD, len(routes))):
        best = 0
        for number in range(len(routes)):
            if passes[number, 0] > passes[best, 0]:
                best = number
        if passes[best, 0] > 0.02:
            _vote_onward(routes[best], extents[best], lines[best], passes[best], candidates, votes)
        passes[best, 0] = 0.0


@inner
def _is_beyond(extent: Extent, x: float, y: float, reach_m: float) -> bool:
    dx = max(np.float64(extent.west) - x, x - np.float64(extent.east), 0.0)
    dy = max(np.float64(extent.south) - y, y - np.float64(extent.north), 0.0)
    return bool(squared(dx, dy) > reach_m * reach_m)


@inner
def _project(route: Record, plane: Plane, line: Floats) -> None:
    start, offsets, unit = route.start, route.offsets, np.float64(route.unit)
    for k in range(len(line)):
        x, y, z = unit * offsets[k, 0], unit * offsets[k, 1], unit * offsets[k, 2]
        line[k, 0], line[k, 1] = to_plane(plane, (start[0] + x, start[1] + y, start[2] + z))


@inner
def _foot(line: Floats, k: int, x: float, y: float) -> tuple[float, float, float]:
    """The way from a point to segment `k`, and how far along the segment that leads."""
    dx, dy = line[k + 1, 0] - line[k, 0], line[k + 1, 1] - line[k, 1]
    x, y = x - line[k, 0], y - line[k, 1]
    along = min(max((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9), 0.0), 1.0)
    return along * dx - x, along * dy - y, along


@inner
def _nearest(line: Floats, x: float, y: float, width_m: float) -> tuple[float, float]:
    """How close a line comes to a point, from 0 to 1, and where."""
    least_m2, at = math.inf, 0.0
    for k in range(len(line) - 1):
        dx, dy, along = _foot(line, k, x, y)
        if dx * dx + dy * dy < least_m2:
            least_m2, at = dx * dx + dy * dy, k + along
    return near(math.sqrt(least_m2), 0.0, 1.5 * width_m), at


@inner
def _match(line: Floats, x: float, y: float, heading: tuple[float, float], width_m: float) -> Match:
    forward = backward = roughly = forward_at = backward_at = 0.0
    for k in range(len(line) - 1):
        off_x, off_y, along = _foot(line, k, x, y)
        if abs(off_x) + abs(off_y) > 20 * width_m:
            continue
        dx, dy = line[k + 1, 0] - line[k, 0], line[k + 1, 1] - line[k, 1]
        same_way = 0.5 + 0.5 * (dx * heading[0] + dy * heading[1]) / length(length(dx, dy), 5.0)
        closeness = near(off_x, off_y, 1.5 * width_m)
        roughly = max(roughly, near(off_x, off_y, 8 * width_m) * same_way * same_way)
        if closeness * same_way * same_way > forward:
            forward, forward_at = closeness * same_way * same_way, k + along
        if closeness * (1 - same_way) * (1 - same_way) > backward:
            backward, backward_at = closeness * (1 - same_way) * (1 - same_way), k + along
    return Match(forward, backward, roughly, forward_at, backward_at)


@inner
def _between(shares: Table, one_at: float, other_at: float) -> float:
    """The share of a route's time or distance that lies between two positions on it."""
    return abs(_share_at(shares, one_at) - _share_at(shares, other_at)) / FULL


@inner
def _share_at(shares: Table, at: float) -> float:
    k = min(int(at), ROUTE_POINTS - 2)
    return float(shares[k]) * (k + 1 - at) + float(shares[k + 1]) * (at - k)


@inner
def _vote_for_ends(
    line: Floats,
    match: Match,
    for_end: tuple[float, float, float, float, float],
    lately: float,
    candidates: Table,
    votes: Floats,
) -> None:
    last = len(line) - 1
    for k in range(len(candidates)):
        exact = close = around = at_start = 1.0
        if k >= FIRST_POINT:
            x, y = candidates[k].x, candidates[k].y
            dx, dy = line[last, 0] - x, line[last, 1] - y
            if abs(dx) + abs(dy) > 2500 and match.backward < 0.01:
                continue
            exact, close = near(dx, dy, 150.0), within(dx, dy, 190.0)
            around, at_start = near(dx, dy, 700.0), near(line[0, 0] - x, line[0, 1] - y, 450.0)
        row = votes[k]
        for kind in range(len(for_end)):
            row[kind] += close * for_end[kind]
        row[EXACTLY] += exact * for_end[LATELY]
        row[ROUGHLY] += around * match.roughly
        row[REVERSED] += at_start * match.backward
        row[REVERSED_LATELY] += at_start * match.backward * lately


@inner
def _count_routes(
    routes: Table, extents: Rows[Extent], candidates: Table, k: int
) -> tuple[float, float]:
    """Candidate `k`'s votes ANY and ANY_FROM_START."""
    ended = from_start = 0.0
    for number in range(len(routes)):
        extent = extents[number]
        dx, dy = extent.end_x - candidates[k].x, extent.end_y - candidates[k].y
        if (k < FIRST_POINT or abs(dx) + abs(dy) < _SAME_END_REACH_M) and routes[number].points > 1:
            close = 1.0 if k < FIRST_POINT else within(dx, dy, 190.0)
            ended, from_start = ended + close, from_start + close * extent.same_start
    return ended, from_start


@inner
def _time_to_end(
    route: Record,
    line: Floats,
    at: float,
    weight: float,
    pace: float,
    candidates: Table,
    votes: Floats,
) -> None:
    last = len(line) - 1
    time, distance = _logs_between(route, at, float(last))
    for k in range(FIRST_POINT, len(candidates)):
        dx, dy = line[last, 0] - candidates[k].x, line[last, 1] - candidates[k].y
        if abs(dx) + abs(dy) > _SAME_END_REACH_M:
            continue
        share, row = weight * within(dx, dy, 190.0), votes[k]
        row[END_WEIGHT] += share
        row[END_TIME] += share * time
        row[END_TIME_SQUARED] += share * time * time
        row[END_DISTANCE] += share * distance
        row[END_PACE] += share * pace


@inner
def _vote_onward(
    route: Record, extent: Extent, line: Floats, passing: Floats, candidates: Table, votes: Floats
) -> None:
    weight, at, is_forward = passing[0], passing[1], passing[2] > 0
    segment = min(int(at), route.points - 2)
    first, stop = (segment, route.points) if is_forward else (0, segment + 2)
    votes[NEW, ONWARD] += weight
    for k in range(FIRST_POINT, len(candidates)):
        if _is_beyond(extent, candidates[k].x, candidates[k].y, _PASSING_REACH_M):
            continue
        closeness, there = _nearest(line[first:stop], candidates[k].x, candidates[k].y, 130.0)
        if closeness > _LEAST_PASSING and (first + there >= at) == is_forward:
            time, distance = _logs_between(route, at, first + there)
            share, row = weight * closeness, votes[k]
            row[ONWARD] += share
            row[ONWARD_TIME] += share * time
            row[ONWARD_DISTANCE] += share * distance


@inner
def _logs_between(route: Record, one_at: float, other_at: float) -> tuple[float, float]:
    time_s = _between(route.elapsed, one_at, other_at) * float(route.duration_s)
    distance_m = _between(route.travelled, one_at, other_at) * float(route.distance_m)
    return math.log(time_s + SLACK_S), math.log(distance_m + SLACK_M)
