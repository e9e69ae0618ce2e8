"""Describe each candidate to the networks. No input is a position, a direction or a time of day."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, inner, kernel
from ....jit.logarithms import take_logs
from ....jit.rows import Floats, Record, Singles, Table
from ....jit.scratch import Scratch, emptied, filled, take, workspace, zero_grid
from ...predictors.plane import length, near
from ..path import TIME, TRAVELLED, X, Y
from . import matching
from .candidates import FIRST_POINT, MOST_SCORED, NEW, OTHER, Habits
from .lines import Lines
from .matching import SLACK_M, SLACK_S, heading_since, row_behind
from .segments import ONE

FEATURES = 78
# This many come first, and are the same for every candidate.
SITUATION_FEATURES = 18
# The columns of `Scene.outline`. The last two are first guesses at what is left, as logarithms.
AT_X, AT_Y, LOG_PRIOR, LOG_TIME, LOG_DISTANCE, _OUTLINE_COLUMNS = range(6)
# Until a vehicle is this far from its start, the route has only part of a say.
_TELLING_REACH_M = 120.0
_FARTHEST_AHEAD_M = 1500.0
_LEAST_COUNT, _TEN, _THIRD, _LARGEST = map(np.float32, (1e-3, 10, 1 / 3, 5))
# A candidate's counts are those of `_standing`, then its votes, then its `END_WEIGHT`.
_STANDING_COUNTS = 8
_COUNTS = _STANDING_COUNTS + matching.END_WEIGHT + 1
# `closest` has a stretch for each candidate's squared distance from the path, its x and its y.
_CLOSEST_X, _CLOSEST_Y, _CLOSEST_CELLS = range(MOST_SCORED, 4 * MOST_SCORED, MOST_SCORED)


class Scene(NamedTuple):
    """A moment of a trip, with a row for each candidate. NEW and OTHER lie a little way ahead."""

    features: Table
    outline: Floats
    say: float


class Movement(NamedTuple):
    """Where the vehicle is on the trip's plane, and how it has been moving."""

    x: float
    y: float
    elapsed_s: float
    travelled_m: float
    from_start_m: float
    speed_m_s: float
    # Over the last 60 m, 400 m and half of the way.
    heading: tuple[float, float]
    course: tuple[float, float]
    bearing: tuple[float, float]


@allocating
def describe(
    scratch: Scratch, lines: Lines, points: Floats, candidates: Table, habits: Habits
) -> Scene:
    """At the last of a path's points. Its arrays lie in `scratch`."""
    count, votes = len(candidates), matching.vote(scratch, lines, points, candidates)
    features = filled(scratch, count * FEATURES, 0.0, np.float32).reshape((count, FEATURES))
    outline = zero_grid(scratch, count, _OUTLINE_COLUMNS)
    counts = take(scratch, count * _COUNTS, np.float32)
    closest = filled(scratch, _CLOSEST_CELLS, 0.0, np.float32)
    _fill_counts(candidates, votes, counts)
    _fill_closest(points, candidates, closest)
    reach_m = _describe(points, candidates, votes, counts, closest, habits, features, outline)
    reach = min(reach_m / _TELLING_REACH_M, 1.0)
    return Scene(features, outline, reach * reach)


def scene_at(lines: Lines, points: Floats, candidates: Table, habits: Habits) -> Scene:
    """`describe` for Python, with arrays of its own."""
    features = np.empty((len(candidates), FEATURES), np.float32)
    outline = np.empty((len(candidates), _OUTLINE_COLUMNS))
    say = _copy_scene(workspace.scratch, lines, points, candidates, habits, features, outline)
    return Scene(features, outline, say)


@kernel
def _copy_scene(
    scratch: Scratch,
    lines: Lines,
    points: Floats,
    candidates: Table,
    habits: Habits,
    features: Table,
    outline: Floats,
) -> float:
    scene = describe(emptied(scratch), lines, points, candidates, habits)
    for k in range(len(candidates)):
        for feature in range(FEATURES):
            features[k, feature] = scene.features[k, feature]
        for column in range(_OUTLINE_COLUMNS):
            outline[k, column] = scene.outline[k, column]
    return scene.say


@inner
def _describe(
    points: Floats,
    candidates: Table,
    votes: Floats,
    counts: Singles,
    closest: Singles,
    habits: Habits,
    features: Table,
    outline: Floats,
) -> float:
    """Returns the farthest that the vehicle has been from its start."""
    motion, reach_m = _motion(points, habits), 0.0
    for row in range(len(points)):
        reach_m = max(reach_m, length(points[row, X] - points[0, X], points[row, Y] - points[0, Y]))
    situation = _situation(points, motion, reach_m, votes[NEW], habits, candidates)
    ahead_m = min(0.6 * motion.from_start_m, _FARTHEST_AHEAD_M)
    for k in range(len(candidates)):
        candidate, row, sketch = candidates[k], features[k], outline[k]
        sketch[LOG_PRIOR] = math.log(candidate.prior)
        at = _put(row, 0, situation)
        at = _put(row, at, (1.0 * (k == NEW), 1.0 * (k == OTHER), sketch[LOG_PRIOR] / 3 + 1))
        if k < FIRST_POINT:
            sketch[AT_X] = motion.x + ahead_m * (motion.course[0] + motion.bearing[0]) / 2
            sketch[AT_Y] = motion.y + ahead_m * (motion.course[1] + motion.bearing[1]) / 2
            continue
        sketch[AT_X], sketch[AT_Y] = candidate.x, candidate.y
        own, voted = counts[k * _COUNTS :], counts[k * _COUNTS + _STANDING_COUNTS :]
        at = _put(row, at, (1.0 * (candidate.rank > 0), 1.0 * (candidate.rank == 1)))
        at = _put(row, at, (2 * candidate.claim,))
        for each in range(_STANDING_COUNTS):
            row[at + each] = own[each]
        at = _put(row, at + _STANDING_COUNTS, (candidate.is_zone,))
        at = _put(row, at, _geometry(points, motion, candidate, np.float64(closest[k])))
        ended = np.float64(voted[matching.END_WEIGHT])
        at = _put(row, at, _timing(motion, candidate, votes[k], ended, sketch))
        for kind in range(matching.VOTES):
            row[at] = voted[kind]
            at = _put(row, at + 1, (votes[k, kind] / (votes[NEW, kind] + 0.3),))
    return reach_m


@inner
def _fill_counts(candidates: Table, votes: Floats, counts: Singles) -> None:
    """`_count` of each, all at once."""
    for k in range(len(candidates)):
        own = counts[k * _COUNTS :]
        for at, value in enumerate(_standing(candidates[k])):
            own[at] = value
        for kind in range(matching.END_WEIGHT + 1):
            own[_STANDING_COUNTS + kind] = votes[k, kind]
    for at in range(len(counts)):
        counts[at] = ONE + _TEN * counts[at] if counts[at] > _LEAST_COUNT else ONE
    take_logs(counts)
    for at in range(len(counts)):
        counts[at] = min(counts[at] * _THIRD, _LARGEST)


@inner
def _fill_closest(points: Floats, candidates: Table, closest: Singles) -> None:
    for k in range(len(candidates)):
        closest[k], closest[_CLOSEST_X + k] = math.inf, candidates[k].x
        closest[_CLOSEST_Y + k] = candidates[k].y
    for row in range(len(points)):
        x, y = np.float32(points[row, X]), np.float32(points[row, Y])
        for k in range(MOST_SCORED):
            dx, dy = closest[_CLOSEST_X + k] - x, closest[_CLOSEST_Y + k] - y
            closest[k] = min(closest[k], dx * dx + dy * dy)


@inner
def _put(row: Table, at: int, values: tuple[float, ...]) -> int:
    for value in values:
        row[at] = min(max(value, -5.0), 5.0)
        at += 1
    return at


@inner
def _count(votes: float) -> float:
    return math.log(1 + 10 * votes) / 3 if votes > 1e-3 else 0.0


@inner
def _motion(points: Floats, habits: Habits) -> Movement:
    now = points[len(points) - 1]
    # The vehicle's usual speed counts as half a minute of this trip.
    speed_m_s = (now[TRAVELLED] + 40 * habits.straight_speed_m_s) / (
        now[TIME] - points[0, TIME] + 30
    )
    return Movement(
        now[X],
        now[Y],
        now[TIME],
        now[TRAVELLED],
        length(now[X] - points[0, X], now[Y] - points[0, Y]),
        speed_m_s,
        heading_since(points, row_behind(points, 60.0)),
        heading_since(points, row_behind(points, 400.0)),
        heading_since(points, row_behind(points, 0.5 * now[TRAVELLED])),
    )


@inner
def _situation(
    points: Floats, motion: Movement, reach_m: float, totals: Floats, habits: Habits, rows: Table
) -> tuple[float, ...]:
    """What is the same for every candidate."""
    before, behind = points[max(len(points) - 2, 0)], points[row_behind(points, 150.0)]
    lately_m_s = (motion.travelled_m - behind[TRAVELLED] + 5) / (
        motion.elapsed_s - behind[TIME] + 5
    )
    pick = rows[FIRST_POINT]
    return (
        math.log(motion.travelled_m / 1500 + 0.03) / 1.5,
        math.log((motion.travelled_m + 100) / habits.usual_reach_m) / 1.5,
        2 * (motion.from_start_m + 50) / (motion.travelled_m + 50) - 1,
        2 * (motion.from_start_m + 50) / (reach_m + 50) - 1,
        math.log(motion.speed_m_s / 8) / 1.5,
        math.log(motion.speed_m_s / habits.straight_speed_m_s),
        math.log(lately_m_s / motion.speed_m_s),
        math.log((motion.travelled_m - before[TRAVELLED]) / 300 + 1),
        motion.course[0] * motion.bearing[0] + motion.course[1] * motion.bearing[1],
        math.log(habits.trips / 40 + 0.025) / 2,
        2 * rows[NEW].prior,
        2 * pick.prior,
        1.0 * (pick.claim > 0),
        _count(totals[matching.ANY]) - 1,
        _count(totals[matching.ANY_FROM_START]),
        _count(totals[matching.HERE]),
        _count(totals[matching.ALL_ALONG]),
        _count(totals[matching.REVERSED_LATELY]),
    )


@inner
def _standing(candidate: Record) -> tuple[float, ...]:
    """What was counted of a candidate at the start."""
    return (
        10 * candidate.listed_nearby,
        candidate.visits,
        candidate.visits_around,
        candidate.recent,
        candidate.same_start,
        candidate.same_time,
        candidate.left,
        3 * candidate.just_left,
    )


@inner
def _geometry(
    points: Floats, motion: Movement, candidate: Record, closest_m2: float
) -> tuple[float, ...]:
    """Whether the vehicle drives as one would that was going there."""
    x, y = candidate.x, candidate.y
    dx, dy = x - motion.x, y - motion.y
    left_m, whole_m = length(dx, dy), length(x - points[0, X], y - points[0, Y])
    size = length(left_m, 30.0)
    return (
        math.log(left_m / 1500 + 0.05) / 1.5,
        near(dx, dy, 300.0),
        math.log(whole_m / 2500 + 0.04) / 1.5,
        3 * motion.travelled_m / (motion.travelled_m + 1.3 * left_m + 50) - 1.5,
        1.5 * (whole_m - left_m) / (motion.travelled_m + 50),
        math.log((motion.travelled_m + left_m + 200) / (whole_m + 200)),
        math.sqrt(2 * abs(motion.from_start_m + left_m - whole_m) / (motion.from_start_m + 100)),
        math.log(max(left_m - math.sqrt(closest_m2), 0.0) / 100 + 1) / 2,
        (dx * motion.heading[0] + dy * motion.heading[1]) / size,
        (dx * motion.course[0] + dy * motion.course[1]) / size,
        (dx * motion.bearing[0] + dy * motion.bearing[1]) / size,
    )


@inner
def _timing(
    motion: Movement, candidate: Record, votes: Floats, ended_count: float, sketch: Floats
) -> tuple[float, ...]:
    """Blend what is left by routes and by the crow's flight, and say how the sources differ."""
    crow_m = 1.3 * length(candidate.x - motion.x, candidate.y - motion.y)
    crow_time = math.log(crow_m / motion.speed_m_s + SLACK_S)
    crow_distance = math.log(crow_m + SLACK_M)
    ended, passed = votes[matching.END_WEIGHT], votes[matching.ONWARD]
    weight = ended + 0.2 * passed + 0.05
    time = (
        votes[matching.END_TIME] + 0.2 * votes[matching.ONWARD_TIME] + 0.05 * crow_time
    ) / weight
    distance = votes[matching.END_DISTANCE] + 0.2 * votes[matching.ONWARD_DISTANCE]
    distance = (distance + 0.05 * crow_distance) / weight
    sketch[LOG_TIME], sketch[LOG_DISTANCE] = time, distance
    spread = votes[matching.END_TIME_SQUARED] - 2 * time * votes[matching.END_TIME]
    spread = math.sqrt(max(spread + ended * time * time, 0.0) / (ended + 0.05))
    return (
        time / 1.5 - 3.5,
        2 * (crow_time - time),
        2 * (crow_distance - distance),
        2 * (votes[matching.ONWARD_TIME] - passed * time) / (passed + 0.05),
        2 * math.log((motion.elapsed_s + math.exp(time)) / (candidate.duration_s + SLACK_S)),
        candidate.eta_spread,
        ended_count,
        3 * spread,
        3 * votes[matching.END_PACE] / (ended + 0.05),
        math.log((motion.elapsed_s + SLACK_S) / (candidate.duration_s + SLACK_S)),
    )
