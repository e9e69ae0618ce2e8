"""What a vehicle's earlier routes say of a trip: which passed here, and where they went next."""

import math

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.rows import Floats, Rows, Singles, Table
from ....jit.scratch import Scratch, filled, zero_grid
from ...predictors.plane import length, squared, within
from ..path import TIME, TRAVELLED, X, Y
from ..routes import FULL
from .candidates import FIRST_POINT, NEW
from .lines import ELAPSED, MOST_VOTED, TRAVELLED_SHARE, Line, LineArrays
from .segments import ONE, SEGMENT_CELLS, ZERO, Match, bell, first_point, match, nearest, take_up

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
# `ballots` has MOST_VOTED cells for each kind below ONWARD, and then for x and for y.
_AT_X, _AT_Y = ONWARD * MOST_VOTED, (ONWARD + 1) * MOST_VOTED
_CELLS = SEGMENT_CELLS + _AT_Y + MOST_VOTED
# A route ends close to a candidate, exactly at it or around it; or it starts there.
_CLOSE_M = 190.0
_EXACT_M2, _AROUND_M2, _AT_START_M2 = (np.float32(metres**2) for metres in (150, 700, 450))
_PER_CLOSE_M2, _FAR_RATIO = np.float32(_CLOSE_M**-2), np.float32(1e4)
# The columns of `passes`, which says of each line how it lies to the trip.
_WEIGHT, _AT, _WAY = range(3)
# Votes beyond these two are too small to be worth their time.
_LEAST_MATCH, _SAME_END_REACH_M = 0.03, 900.0
# A route that is this many of its widths away cannot match by `_LEAST_MATCH`. Nor can one that
# is this far from a candidate pass it by `_LEAST_PASSING`.
_MATCH_REACH_WIDTHS, _PASSING_REACH_M, _LEAST_PASSING = 18.0, 400.0, 0.05


@allocating
def vote(scratch: Scratch, lines: LineArrays, points: Floats, candidates: Table) -> Floats:
    """A row for each candidate, with the columns above. Row NEW sums the votes of all routes."""
    if len(candidates) > MOST_VOTED:
        raise ValueError("too many candidates for one vote")
    votes = zero_grid(scratch, len(candidates), ONWARD_DISTANCE + 1)
    cells, passes = filled(scratch, _CELLS, 0.0, np.float32), zero_grid(scratch, len(lines.rows), 3)
    _vote(lines.rows, lines.vertices, lines.counts, points, candidates, cells, passes, votes)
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
    lines: Rows[Line],
    vertices: Table,
    counts: Floats,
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
    ballots = cells[SEGMENT_CELLS:]
    for k in range(len(candidates)):
        x, y = candidates[k].x, candidates[k].y
        if counts[k, 0] != x or counts[k, 1] != y:
            counts[k, 0], counts[k, 1] = x, y
            counts[k, 2], counts[k, 3] = _count_routes(lines, candidates, k)
        ballots[_AT_X + k], ballots[_AT_Y + k] = x, y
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
            share = _between(vertices[ELAPSED, line.first :], midway_at, fit.forward_at)
            ratio = (now[TIME] - middle[TIME] + 40) / (share * line.duration_s + 40)
            pace = midway * math.log(ratio)
        forward, backward = fit.forward, 0.5 * fit.backward
        _vote_for_ends(line, first_point(cells), fit, lately, all_along, ballots, votes[NEW])
        weight = forward * (0.1 + lately + 2 * all_along) * (0.5 + line.same_time) * line.recency
        if weight > 1e-3:
            _time_to_end(line, vertices, fit.forward_at, weight, pace, candidates, votes)
        passes[number, _WEIGHT] = max(forward, backward) * (0.2 + lately + all_along) * line.recency
        passes[number, _AT] = fit.forward_at if forward >= backward else fit.backward_at
        passes[number, _WAY] = 1.0 if forward >= backward else -1.0

    for k in range(len(candidates)):
        for kind in range(ONWARD):
            votes[k, kind] = (
                ballots[kind * MOST_VOTED + k] if k >= FIRST_POINT else votes[NEW, kind]
            )
        votes[k, ANY], votes[k, ANY_FROM_START] = counts[k, 2], counts[k, 3]
    for _ in range(min(_FOLLOWED_ONWARD, len(lines))):
        best = 0
        for number in range(len(lines)):
            if passes[number, _WEIGHT] > passes[best, _WEIGHT]:
                best = number
        if passes[best, _WEIGHT] <= 0.02:
            break
        take_up(lines[best], vertices, cells)
        _vote_onward(lines[best], vertices, cells, passes[best], candidates, votes)
        passes[best, _WEIGHT] = 0.0


@inner
def _is_beyond(line: Line, x: float, y: float, reach_m: float) -> bool:
    dx = max(line.west - x, x - line.east, 0.0)
    dy = max(line.south - y, y - line.north, 0.0)
    return bool(squared(dx, dy) > reach_m * reach_m)


@inner
def _between(shares: Table, one_at: float, other_at: float) -> float:
    """The share of a route's time or distance that lies between two positions on it."""
    return abs(_share_at(shares, one_at) - _share_at(shares, other_at)) / FULL


@inner
def _share_at(shares: Table, at: float) -> float:
    k = int(at)
    return float(shares[k]) * (k + 1 - at) + float(shares[k + 1]) * (at - k)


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
    for k in range(MOST_VOTED):
        x, y = ballots[_AT_X + k], ballots[_AT_Y + k]
        dx, dy, start_x, start_y = end_x - x, end_y - y, start[0] - x, start[1] - y
        counts, end_m2 = ZERO if abs(dx) + abs(dy) > reach_m else ONE, dx * dx + dy * dy
        ratio = min(end_m2 * _PER_CLOSE_M2, _FAR_RATIO)
        close = counts / (ONE + ratio * ratio * ratio)
        at_start = counts * bell(start_x * start_x + start_y * start_y, _AT_START_M2)
        ballots[HERE * MOST_VOTED + k] += close * full[HERE]
        ballots[LATELY * MOST_VOTED + k] += close * full[LATELY]
        ballots[ALL_ALONG * MOST_VOTED + k] += close * full[ALL_ALONG]
        ballots[FROM_START * MOST_VOTED + k] += close * full[FROM_START]
        ballots[AT_THIS_TIME * MOST_VOTED + k] += close * full[AT_THIS_TIME]
        ballots[EXACTLY * MOST_VOTED + k] += counts * bell(end_m2, _EXACT_M2) * full[EXACTLY]
        ballots[ROUGHLY * MOST_VOTED + k] += counts * bell(end_m2, _AROUND_M2) * full[ROUGHLY]
        ballots[REVERSED * MOST_VOTED + k] += at_start * full[REVERSED]
        ballots[REVERSED_LATELY * MOST_VOTED + k] += at_start * full[REVERSED_LATELY]


@inner
def _count_routes(lines: Rows[Line], candidates: Table, k: int) -> tuple[float, float]:
    """Candidate `k`'s votes ANY and ANY_FROM_START."""
    ended = from_start = 0.0
    for number in range(len(lines)):
        line = lines[number]
        dx, dy = line.end_x - candidates[k].x, line.end_y - candidates[k].y
        if k < FIRST_POINT or abs(dx) + abs(dy) < _SAME_END_REACH_M:
            close = 1.0 if k < FIRST_POINT else within(dx, dy, _CLOSE_M)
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
        share, row = weight * within(dx, dy, _CLOSE_M), votes[k]
        row[END_WEIGHT] += share
        row[END_TIME] += share * time
        row[END_TIME_SQUARED] += share * time * time
        row[END_DISTANCE] += share * distance
        row[END_PACE] += share * pace


@inner
def _vote_onward(
    line: Line,
    vertices: Table,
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
            time, distance = _logs_between(line, vertices, at, there)
            share, row = weight * closeness, votes[k]
            row[ONWARD] += share
            row[ONWARD_TIME] += share * time
            row[ONWARD_DISTANCE] += share * distance


@inner
def _logs_between(
    line: Line, vertices: Table, one_at: float, other_at: float
) -> tuple[float, float]:
    elapsed, travelled = vertices[ELAPSED, line.first :], vertices[TRAVELLED_SHARE, line.first :]
    time_s = _between(elapsed, one_at, other_at) * line.duration_s
    distance_m = _between(travelled, one_at, other_at) * line.distance_m
    return math.log(time_s + SLACK_S), math.log(distance_m + SLACK_M)
