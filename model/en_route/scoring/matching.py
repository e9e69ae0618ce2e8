"""What a vehicle's earlier routes say of a trip: which passed here, and where they went next."""

import math

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.rows import Floats, Rows, Singles, Table
from ....jit.scratch import Scratch, filled, zero_grid
from ...predictors.plane import length, squared, within
from ..path import TIME, TRAVELLED, X, Y
from .candidates import FIRST_POINT, MOST_SCORED, NEW
from .lines import CLOSE_M, SAME_END_REACH_M, Line, Lines, Vertex, count_ends, time_share_of
from .segments import (
    ONE,
    SEGMENT_CELLS,
    ZERO,
    Match,
    bell,
    first_point,
    match,
    measure,
    metres_to,
    nearest,
    take_up,
)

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
# `ballots` has MOST_SCORED cells for each kind below ONWARD, and then for x and for y.
_AT_X, _AT_Y = ONWARD * MOST_SCORED, (ONWARD + 1) * MOST_SCORED
_CELLS = SEGMENT_CELLS + _AT_Y + MOST_SCORED
# A route ends close to a candidate, exactly at it or around it; or it starts there.
_EXACT_M2, _AROUND_M2, _AT_START_M2 = (np.float32(metres**2) for metres in (150, 700, 450))
_PER_CLOSE_M2, _FAR_RATIO = np.float32(CLOSE_M**-2), np.float32(1e4)
# The columns of `passes`, which says of each line how it lies to the trip.
_WEIGHT, _AT, _WAY = range(3)
# Lesser votes are too small to be worth their time.
_LEAST_MATCH = 0.03
# A route that is this many of its widths away cannot match by `_LEAST_MATCH`. Nor can one that
# is this far from a candidate pass it by `_LEAST_PASSING`.
_MATCH_REACH_WIDTHS, _PASSING_REACH_M, _LEAST_PASSING = 18.0, 400.0, 0.05


@allocating
def vote(scratch: Scratch, lines: Lines, points: Floats, candidates: Table) -> Floats:
    """A row for each candidate, with the columns above. Row NEW sums the votes of all routes."""
    if len(candidates) > MOST_SCORED:
        raise ValueError("too many candidates for one vote")
    votes = zero_grid(scratch, len(candidates), ONWARD_DISTANCE + 1)
    cells, passes = filled(scratch, _CELLS, 0.0, np.float32), zero_grid(scratch, len(lines.rows), 3)
    _vote(lines, points, candidates, cells, passes, votes)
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


@inner
def _vote(
    drawn: Lines,
    points: Floats,
    candidates: Table,
    cells: Singles,
    passes: Floats,
    votes: Floats,
) -> None:
    now, heading = points[len(points) - 1], heading_since(points, row_behind(points, 60.0))
    close = points[row_behind(points, 300.0)]
    middle = points[row_behind(points, min(1000.0, 0.6 * now[TRAVELLED]))]
    far = points[row_behind(points, min(3000.0, 0.85 * now[TRAVELLED]))]
    (lines, vertices, counts), ballots = drawn, cells[SEGMENT_CELLS:]
    for k in range(len(candidates)):
        ballots[_AT_X + k], ballots[_AT_Y + k] = candidates[k].x, candidates[k].y
    for number in range(len(lines)):
        line = lines[number]
        width_m, stop = np.float64(line.width_m), line.points - 1
        if _is_beyond(line, now[X], now[Y], _MATCH_REACH_WIDTHS * width_m):
            continue
        take_up(line, vertices, cells)
        fit = match(cells, stop, now[X], now[Y], heading, width_m)
        if fit.forward + fit.backward + fit.roughly < _LEAST_MATCH:
            continue
        lately, all_along, pace = 0.0, 0.0, 0.0
        if fit.forward + fit.backward > 0.01:
            lately = nearest(cells, 0, stop, close[X], close[Y], width_m)[0]
            midway, midway_at = nearest(cells, 0, stop, middle[X], middle[Y], width_m)
            long_ago = nearest(cells, 0, stop, far[X], far[Y], width_m)[0]
            all_along = lately * midway * (0.3 + 0.7 * long_ago)
            usual_s = _seconds_to(line, vertices, fit.forward_at)
            usual_s = abs(usual_s - _seconds_to(line, vertices, midway_at))
            pace = midway * math.log((now[TIME] - middle[TIME] + 40) / (usual_s + 40))
        forward, backward = fit.forward, 0.5 * fit.backward
        _vote_for_ends(line, first_point(cells), fit, lately, all_along, ballots, votes[NEW])
        weight = forward * (0.1 + lately + 2 * all_along) * (0.5 + line.same_time) * line.recency
        if weight > 1e-3:
            measure(cells)
            left = _logs_between(line, vertices, cells, fit.forward_at, line.points - 1.0)
            _time_to_end(line, left, weight, pace, candidates, votes)
        passes[number, _WEIGHT] = max(forward, backward) * (0.2 + lately + all_along) * line.recency
        passes[number, _AT] = fit.forward_at if forward >= backward else fit.backward_at
        passes[number, _WAY] = 1.0 if forward >= backward else -1.0

    for k in range(len(candidates)):
        for kind in range(ONWARD):
            votes[k, kind] = (
                ballots[kind * MOST_SCORED + k] if k >= FIRST_POINT else votes[NEW, kind]
            )
        if k < len(counts):
            votes[k, ANY], votes[k, ANY_FROM_START] = counts[k].ended, counts[k].from_start
        else:
            votes[k, ANY], votes[k, ANY_FROM_START] = count_ends(lines, candidates, k)
    for _ in range(min(_FOLLOWED_ONWARD, len(lines))):
        best = 0
        for number in range(len(lines)):
            if passes[number, _WEIGHT] > passes[best, _WEIGHT]:
                best = number
        if passes[best, _WEIGHT] <= 0.02:
            break
        take_up(lines[best], vertices, cells)
        measure(cells)
        _vote_onward(lines[best], vertices, cells, passes[best], candidates, votes)
        passes[best, _WEIGHT] = 0.0


@inner
def _is_beyond(line: Line, x: float, y: float, reach_m: float) -> bool:
    dx = max(line.west - x, x - line.east, 0.0)
    dy = max(line.south - y, y - line.north, 0.0)
    return bool(squared(dx, dy) > reach_m * reach_m)


@inner
def _seconds_to(line: Line, vertices: Rows[Vertex], at: float) -> float:
    k = int(at)
    before = time_share_of(vertices[line.first + k])
    after = time_share_of(vertices[line.first + k + 1])
    return (before + (after - before) * (at - k)) * line.duration_s


@inner
def _vote_for_ends(
    line: Line,
    start: tuple[np.float32, np.float32],
    fit: Match,
    lately: float,
    all_along: float,
    ballots: Singles,
    totals: Floats,
) -> None:
    """Single precision and a fixed length, as in `segments`."""
    full = (  # In the order of the kinds.
        np.float32(fit.forward),
        np.float32(fit.forward * lately),
        np.float32(fit.forward * all_along * line.recency),
        np.float32(fit.forward * all_along * line.same_start),
        np.float32(fit.forward * (0.3 + 0.7 * lately) * line.same_time * line.recency),
        np.float32(fit.forward * lately),
        np.float32(fit.roughly),
        np.float32(fit.backward),
        np.float32(fit.backward * lately),
    )
    for kind in range(ONWARD):
        totals[kind] += full[kind]
    end_x, end_y = np.float32(line.end_x), np.float32(line.end_y)
    reach_m = np.float32(2500.0 if fit.backward < 0.01 else math.inf)
    for k in range(MOST_SCORED):
        x, y = ballots[_AT_X + k], ballots[_AT_Y + k]
        dx, dy, start_x, start_y = end_x - x, end_y - y, start[0] - x, start[1] - y
        counts, end_m2 = ZERO if abs(dx) + abs(dy) > reach_m else ONE, dx * dx + dy * dy
        ratio = min(end_m2 * _PER_CLOSE_M2, _FAR_RATIO)
        close = counts / (ONE + ratio * ratio * ratio)
        at_start = counts * bell(start_x * start_x + start_y * start_y, _AT_START_M2)
        ballots[HERE * MOST_SCORED + k] += close * full[HERE]
        ballots[LATELY * MOST_SCORED + k] += close * full[LATELY]
        ballots[ALL_ALONG * MOST_SCORED + k] += close * full[ALL_ALONG]
        ballots[FROM_START * MOST_SCORED + k] += close * full[FROM_START]
        ballots[AT_THIS_TIME * MOST_SCORED + k] += close * full[AT_THIS_TIME]
        ballots[EXACTLY * MOST_SCORED + k] += counts * bell(end_m2, _EXACT_M2) * full[EXACTLY]
        ballots[ROUGHLY * MOST_SCORED + k] += counts * bell(end_m2, _AROUND_M2) * full[ROUGHLY]
        ballots[REVERSED * MOST_SCORED + k] += at_start * full[REVERSED]
        ballots[REVERSED_LATELY * MOST_SCORED + k] += at_start * full[REVERSED_LATELY]


@inner
def _time_to_end(
    line: Line,
    logs_left: tuple[float, float],
    weight: float,
    pace: float,
    candidates: Table,
    votes: Floats,
) -> None:
    time, distance = logs_left
    for k in range(FIRST_POINT, len(candidates)):
        dx, dy = line.end_x - candidates[k].x, line.end_y - candidates[k].y
        if abs(dx) + abs(dy) > SAME_END_REACH_M:
            continue
        share, row = weight * within(dx, dy, CLOSE_M), votes[k]
        row[END_WEIGHT] += share
        row[END_TIME] += share * time
        row[END_TIME_SQUARED] += share * time * time
        row[END_DISTANCE] += share * distance
        row[END_PACE] += share * pace


@inner
def _vote_onward(
    line: Line,
    vertices: Rows[Vertex],
    cells: Singles,
    passing: Floats,
    candidates: Table,
    votes: Floats,
) -> None:
    weight, at, is_forward = passing[_WEIGHT], passing[_AT], passing[_WAY] > 0
    segment = min(int(at), line.points - 2)
    first, stop = (segment, line.points - 1) if is_forward else (0, segment + 1)
    votes[NEW, ONWARD] += weight
    for k in range(FIRST_POINT, len(candidates)):
        if _is_beyond(line, candidates[k].x, candidates[k].y, _PASSING_REACH_M):
            continue
        closeness, there = nearest(cells, first, stop, candidates[k].x, candidates[k].y, 130.0)
        if closeness > _LEAST_PASSING and (there >= at) == is_forward:
            time, distance = _logs_between(line, vertices, cells, at, there)
            share, row = weight * closeness, votes[k]
            row[ONWARD] += share
            row[ONWARD_TIME] += share * time
            row[ONWARD_DISTANCE] += share * distance


@inner
def _logs_between(
    line: Line, vertices: Rows[Vertex], cells: Singles, one_at: float, other_at: float
) -> tuple[float, float]:
    """Of the time and the distance, on the line in hand once it is measured."""
    time_s = abs(_seconds_to(line, vertices, one_at) - _seconds_to(line, vertices, other_at))
    distance_m = abs(metres_to(cells, one_at) - metres_to(cells, other_at)) * line.winding
    return math.log(time_s + SLACK_S), math.log(distance_m + SLACK_M)
