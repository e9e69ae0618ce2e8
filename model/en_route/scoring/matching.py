"""What a vehicle's earlier routes say of a trip: which passed here, and where they went next."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner, lengthy_kernel
from ....jit.rows import Floats, Rows, Table
from ...predictors.plane import length, near, squared, within
from ..path import TIME, TRAVELLED, X, Y
from ..routes import FULL, ROUTE_POINTS
from .candidates import FIRST_POINT, NEW
from .lines import EAST, ELAPSED, NORTH, TRAVELLED_SHARE, Line, Lines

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
_FOLLOWED_ONWARD = 8
# The columns of `passes`, which says of each line how it lies to the trip.
_WEIGHT, _AT, _WAY = range(3)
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


def vote(lines: Lines, points: Floats, candidates: Table) -> Floats:
    """A row for each candidate, with the columns above. Row NEW sums the votes of all routes.

    ANY and ANY_FROM_START cannot change on the way, so `lines` keeps those of the last candidates.
    """
    if len(lines.counts) < len(candidates):
        lines.counts = np.full((len(candidates), 4), np.nan)
    votes, rows = np.zeros((len(candidates), ONWARD_DISTANCE + 1)), lines.rows
    xy, passes = np.empty((ROUTE_POINTS, 2)), np.zeros((len(rows), 3))
    _vote(rows, lines.vertices, lines.counts, points, candidates, xy, passes, votes)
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


@lengthy_kernel
def _vote(
    lines: Rows[Line],
    vertices: Table,
    counts: Floats,
    points: Floats,
    candidates: Table,
    scratch: Floats,
    passes: Floats,
    votes: Floats,
) -> None:
    """A row of `counts` is a candidate's x and y, and its votes ANY and ANY_FROM_START."""
    now, heading = points[len(points) - 1], heading_since(points, row_behind(points, 60.0))
    close = points[row_behind(points, 300.0)]
    middle = points[row_behind(points, min(1000.0, 0.6 * now[TRAVELLED]))]
    far = points[row_behind(points, min(3000.0, 0.85 * now[TRAVELLED]))]
    for k in range(len(candidates)):
        if counts[k, 0] != candidates[k].x or counts[k, 1] != candidates[k].y:
            counts[k, 0], counts[k, 1] = candidates[k].x, candidates[k].y
            counts[k, 2], counts[k, 3] = _count_routes(lines, candidates, k)
        votes[k, ANY], votes[k, ANY_FROM_START] = counts[k, 2], counts[k, 3]
    for number in range(len(lines)):
        line = lines[number]
        width_m = np.float64(line.width_m)
        if _is_beyond(line, now[X], now[Y], _MATCH_REACH_WIDTHS * width_m):
            continue
        own, xy = vertices[line.first :], scratch[: line.points]
        _unpack(line, own, xy)
        match = _match(xy, now[X], now[Y], heading, width_m)
        if match.forward + match.backward + match.roughly < _LEAST_MATCH:
            continue
        lately, all_along, pace = 0.0, 0.0, 0.0
        if match.forward + match.backward > 0.01:
            lately = _nearest(xy, close[X], close[Y], width_m)[0]
            midway, midway_at = _nearest(xy, middle[X], middle[Y], width_m)
            all_along = lately * midway * (0.3 + 0.7 * _nearest(xy, far[X], far[Y], width_m)[0])
            their_s = _between(own, ELAPSED, midway_at, match.forward_at) * line.duration_s
            pace = midway * math.log((now[TIME] - middle[TIME] + 40) / (their_s + 40))
        forward, backward = match.forward, 0.5 * match.backward
        _vote_for_ends(line, xy, match, lately, all_along, candidates, votes)
        weight = forward * (0.1 + lately + 2 * all_along) * (0.5 + line.same_time) * line.recency
        if weight > 1e-3:
            _time_to_end(line, own, match.forward_at, weight, pace, candidates, votes)
        passes[number, _WEIGHT] = max(forward, backward) * (0.2 + lately + all_along) * line.recency
        passes[number, _AT] = match.forward_at if forward >= backward else match.backward_at
        passes[number, _WAY] = 1.0 if forward >= backward else -1.0

    for _ in range(min(_FOLLOWED_ONWARD, len(lines))):
        best = 0
        for number in range(len(lines)):
            if passes[number, _WEIGHT] > passes[best, _WEIGHT]:
                best = number
        if passes[best, _WEIGHT] <= 0.02:
            break
        line = lines[best]
        own, xy = vertices[line.first :], scratch[: line.points]
        _unpack(line, own, xy)
        _vote_onward(line, own, xy, passes[best], candidates, votes)
        passes[best, _WEIGHT] = 0.0


@inner
def _is_beyond(line: Line, x: float, y: float, reach_m: float) -> bool:
    dx = max(line.west - x, x - line.east, 0.0)
    dy = max(line.south - y, y - line.north, 0.0)
    return bool(squared(dx, dy) > reach_m * reach_m)


@inner
def _unpack(line: Line, vertices: Table, xy: Floats) -> None:
    west, south, unit_m = np.float64(line.west), np.float64(line.south), np.float64(line.unit_m)
    for k in range(len(xy)):
        xy[k, 0], xy[k, 1] = west + unit_m * vertices[k, EAST], south + unit_m * vertices[k, NORTH]


@inner
def _foot(xy: Floats, k: int, x: float, y: float) -> tuple[float, float, float]:
    """The way from a point to segment `k`, and how far along the segment that leads."""
    dx, dy = xy[k + 1, 0] - xy[k, 0], xy[k + 1, 1] - xy[k, 1]
    x, y = x - xy[k, 0], y - xy[k, 1]
    along = min(max((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9), 0.0), 1.0)
    return along * dx - x, along * dy - y, along


@inner
def _nearest(xy: Floats, x: float, y: float, width_m: float) -> tuple[float, float]:
    """How close a line comes to a point, from 0 to 1, and where."""
    least_m2, at = math.inf, 0.0
    for k in range(len(xy) - 1):
        dx, dy, along = _foot(xy, k, x, y)
        if dx * dx + dy * dy < least_m2:
            least_m2, at = dx * dx + dy * dy, k + along
    return near(math.sqrt(least_m2), 0.0, 1.5 * width_m), at


@inner
def _match(xy: Floats, x: float, y: float, heading: tuple[float, float], width_m: float) -> Match:
    forward = backward = roughly = forward_at = backward_at = 0.0
    for k in range(len(xy) - 1):
        off_x, off_y, along = _foot(xy, k, x, y)
        if abs(off_x) + abs(off_y) > 20 * width_m:
            continue
        dx, dy = xy[k + 1, 0] - xy[k, 0], xy[k + 1, 1] - xy[k, 1]
        same_way = 0.5 + 0.5 * (dx * heading[0] + dy * heading[1]) / length(length(dx, dy), 5.0)
        closeness = near(off_x, off_y, 1.5 * width_m)
        roughly = max(roughly, near(off_x, off_y, 8 * width_m) * same_way * same_way)
        if closeness * same_way * same_way > forward:
            forward, forward_at = closeness * same_way * same_way, k + along
        if closeness * (1 - same_way) * (1 - same_way) > backward:
            backward, backward_at = closeness * (1 - same_way) * (1 - same_way), k + along
    return Match(forward, backward, roughly, forward_at, backward_at)


@inner
def _between(vertices: Table, column: int, one_at: float, other_at: float) -> float:
    """The share of a route's time or distance that lies between two positions on it."""
    return abs(_share_at(vertices, column, one_at) - _share_at(vertices, column, other_at)) / FULL


@inner
def _share_at(vertices: Table, column: int, at: float) -> float:
    k = max(math.ceil(at) - 1, 0)
    return float(vertices[k, column]) * (k + 1 - at) + float(vertices[k + 1, column]) * (at - k)


@inner
def _vote_for_ends(
    line: Line,
    xy: Floats,
    match: Match,
    lately: float,
    all_along: float,
    candidates: Table,
    votes: Floats,
) -> None:
    forward, backward = match.forward, match.backward
    for_end = (
        forward,
        forward * lately,
        forward * all_along * line.recency,
        forward * all_along * line.same_start,
        forward * (0.3 + 0.7 * lately) * line.same_time * line.recency,
    )
    for k in range(len(candidates)):
        exact = close = around = at_start = 1.0
        if k >= FIRST_POINT:
            x, y = candidates[k].x, candidates[k].y
            dx, dy = line.end_x - x, line.end_y - y
            if abs(dx) + abs(dy) > 2500 and match.backward < 0.01:
                continue
            exact, close = near(dx, dy, 150.0), within(dx, dy, 190.0)
            around, at_start = near(dx, dy, 700.0), near(xy[0, 0] - x, xy[0, 1] - y, 450.0)
        row = votes[k]
        for kind in range(len(for_end)):
            row[kind] += close * for_end[kind]
        row[EXACTLY] += exact * for_end[LATELY]
        row[ROUGHLY] += around * match.roughly
        row[REVERSED] += at_start * backward
        row[REVERSED_LATELY] += at_start * backward * lately


@inner
def _count_routes(lines: Rows[Line], candidates: Table, k: int) -> tuple[float, float]:
    """Candidate `k`'s votes ANY and ANY_FROM_START."""
    ended = from_start = 0.0
    for number in range(len(lines)):
        line = lines[number]
        dx, dy = line.end_x - candidates[k].x, line.end_y - candidates[k].y
        if k < FIRST_POINT or abs(dx) + abs(dy) < _SAME_END_REACH_M:
            close = 1.0 if k < FIRST_POINT else within(dx, dy, 190.0)
            ended, from_start = ended + close, from_start + close * line.same_start
    return ended, from_start


@inner
def _time_to_end(
    line: Line,
    vertices: Table,
    at: float,
    weight: float,
    pace: float,
    candidates: Table,
    votes: Floats,
) -> None:
    time, distance = _logs_between(line, vertices, at, line.points - 1.0)
    for k in range(FIRST_POINT, len(candidates)):
        dx, dy = line.end_x - candidates[k].x, line.end_y - candidates[k].y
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
    line: Line,
    vertices: Table,
    xy: Floats,
    passing: Floats,
    candidates: Table,
    votes: Floats,
) -> None:
    weight, at, is_forward = passing[_WEIGHT], passing[_AT], passing[_WAY] > 0
    segment = min(int(at), len(xy) - 2)
    first, stop = (segment, len(xy)) if is_forward else (0, segment + 2)
    votes[NEW, ONWARD] += weight
    for k in range(FIRST_POINT, len(candidates)):
        if _is_beyond(line, candidates[k].x, candidates[k].y, _PASSING_REACH_M):
            continue
        closeness, there = _nearest(xy[first:stop], candidates[k].x, candidates[k].y, 130.0)
        if closeness > _LEAST_PASSING and (first + there >= at) == is_forward:
            time, distance = _logs_between(line, vertices, at, first + there)
            share, row = weight * closeness, votes[k]
            row[ONWARD] += share
            row[ONWARD_TIME] += share * time
            row[ONWARD_DISTANCE] += share * distance


@inner
def _logs_between(
    line: Line, vertices: Table, one_at: float, other_at: float
) -> tuple[float, float]:
    time_s = _between(vertices, ELAPSED, one_at, other_at) * line.duration_s
    distance_m = _between(vertices, TRAVELLED_SHARE, one_at, other_at) * line.distance_m
    return math.log(time_s + SLACK_S), math.log(distance_m + SLACK_M)
