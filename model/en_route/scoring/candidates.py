"""The ends that a trip may have, chosen at its start from the prediction and the history."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner, kernel, lengthy_kernel
from ....jit.rows import Floats, Row, Rows, Table
from ....schemas.outputs import Prediction
from ....schemas.times import DAY_S, SECOND_US
from ...geo import to_degrees, to_point
from ...predictors.plane import Plane, length, near, squared, to_globe, to_plane, within
from ...state.records import HAS_START, NO_ID, OVERLONG, OWN_ORIGIN, end_of, start_of

MAX_CANDIDATES = 48
# How many one scene can take: a trip's own, and some zones or planned stops.
MOST_SCORED = 64
HISTORY_TRIPS = 400
# What the weights are fitted to, whichever radius the settings score hits by.
HIT_RADIUS_M = 200.0
# The first two rows are no points: they stand for a new place, and for any other earlier end.
NEW, OTHER, FIRST_POINT = 0, 1, 2
_SPOT_RADIUS_M2 = 120.0 * 120.0
LEAST_PRIOR = 1e-4


class CandidateEnd(Row):
    """A point on the trip's plane at which it may end."""

    x: float
    y: float
    duration_s: float
    place_id: int
    # From the start's prediction: `prior` is the chance then, `claim` the hit probability, `rank`
    # counts from 1 among those listed, and `listed_nearby` is their chance around this point.
    prior: float
    claim: float
    rank: float
    listed_nearby: float
    eta_spread: float
    # Earlier trips that ended here: all, those in the wider area, the recent ones, and those that
    # began where or when this trip did. Then trips that began here: all, and the very latest.
    visits: float
    visits_around: float
    recent: float
    same_start: float
    same_time: float
    left: float
    just_left: float
    is_zone: float


CANDIDATE = CandidateEnd.DTYPE


class Habits(NamedTuple):
    """What the vehicle's history says of any trip of its own."""

    trips: float
    straight_speed_m_s: float
    usual_reach_m: float


def choose_candidates(
    prediction: Prediction, history: Table, plane: Plane, local_start_s: int
) -> tuple[Rows[CandidateEnd], Habits]:
    """The listed destinations, then the best of the other ends.

    Earlier starts and the trip's own count too, since vehicles go back to where they came from.
    """
    listed = prediction["destinations"]
    rows = CandidateEnd.zeros(FIRST_POINT + MAX_CANDIDATES)
    for rank, each in enumerate(listed, 1):
        row = rows[FIRST_POINT + rank - 1]
        row.x, row.y = to_plane(plane, to_point(each["lat"], each["lon"]))
        row.prior, row.claim = each["probability"], each["hit_probability"] or 0
        row.rank, row.place_id = rank, NO_ID if each["place_id"] is None else each["place_id"]
        if eta := each["eta"]:
            row.duration_s = eta["p50_s"]
            row.eta_spread = math.log((eta["p90_s"] + 10) / (eta["p10_s"] + 10))
    unlisted = float(prediction["new_place_probability"]), float(prediction["other_probability"])
    count, habits = _choose(
        history[-HISTORY_TRIPS:], plane, local_start_s, unlisted, len(listed), rows
    )
    return rows[:count], habits


@lengthy_kernel
def _choose(
    history: Table,
    plane: Plane,
    local_start_s: int,
    unlisted: tuple[float, float],
    listed: int,
    rows: Rows[CandidateEnd],
) -> tuple[int, Habits]:
    """Complete `rows`, which have the `listed` destinations, and count them."""
    trips, spots = np.empty((len(history), 8)), np.zeros((listed + 2 * len(history) + 1, 4))
    habits = _recall(history, plane, local_start_s, trips)
    for rank in range(listed):
        spots[rank, 0], spots[rank, 1] = rows[FIRST_POINT + rank].x, rows[FIRST_POINT + rank].y
    found = spots[listed : _gather_spots(trips, spots, listed)]
    count = min(FIRST_POINT + listed + len(found), len(rows))
    rows[NEW].place_id = rows[OTHER].place_id = NO_ID
    rows[NEW].prior, other = unlisted
    rows[OTHER].prior = other * (1 - _take_best(found, other, rows[FIRST_POINT + listed : count]))
    for k in range(count):
        rows[k].prior = max(rows[k].prior, LEAST_PRIOR)
    sums = np.zeros(_PAIRS_S + MOST_SCORED)
    _count_visits(trips, rows[:count], listed, habits.straight_speed_m_s, sums)
    return count, habits


@inner
def _take_best(spots: Floats, chance: float, rows: Rows[CandidateEnd]) -> float:
    """All `spots` share this `chance` by their support. Returns the share that `rows` have."""
    total, taken = 1e-3, 0.0
    for k in range(len(spots)):
        total += spots[k, _SUPPORT]
    for number in range(len(rows)):
        best, most = 0, -1.0
        for k in range(len(spots)):
            if spots[k, _SUPPORT] > most:
                best, most = k, spots[k, _SUPPORT]
        row = rows[number]
        row.x, row.y, row.place_id = spots[best, 0], spots[best, 1], NO_ID
        row.prior = chance * most / total
        taken, spots[best, _SUPPORT] = taken + most / total, -1.0
    return taken


@kernel
def degrees_of(candidates: Table, plane: Plane) -> tuple[Floats, Floats]:
    """Their latitudes and longitudes."""
    lats, lons = np.empty(len(candidates)), np.empty(len(candidates))
    for k in range(len(candidates)):
        lats[k], lons[k] = to_degrees(to_globe(plane, candidates[k].x, candidates[k].y))
    return lats, lons


# The columns of `trips`. A start that is not known lies very far away.
_START_X, _START_Y, _END_X, _END_Y, _RECENCY, _SAME_START, _SAME_TIME, _DURATION_S = range(8)
_FAR_M = 1e9
# The columns of `spots`, after x and y.
_ENDS, _SUPPORT = 2, 3


@inner
def time_of_day_likeness(local_s: float, other_local_s: float) -> float:
    apart_s = (local_s - other_local_s + DAY_S / 2) % DAY_S - DAY_S / 2
    return near(apart_s, 0.0, 2.5 * 3600)


@inner
def _recall(history: Table, plane: Plane, local_start_s: int, trips: Floats) -> Habits:
    """Fill in `trips`."""
    timed, log_speeds, log_reaches = 0.5, 0.5 * math.log(6.0), 0.5 * math.log(3000.0)
    for j in range(len(history)):
        trip, row = history[j], trips[j]
        row[_END_X], row[_END_Y] = to_plane(plane, end_of(trip))
        row[_START_X] = row[_START_Y] = _FAR_M
        row[_DURATION_S] = 0.0
        if trip.traits & OWN_ORIGIN:
            row[_START_X], row[_START_Y] = to_plane(plane, start_of(trip))
        if trip.traits & (HAS_START | OWN_ORIGIN | OVERLONG) == HAS_START | OWN_ORIGIN:
            row[_DURATION_S] = (trip.end_us - trip.start_us) / SECOND_US
            reach_m = length(row[_END_X] - row[_START_X], row[_END_Y] - row[_START_Y]) + 100
            timed, log_reaches = timed + 1, log_reaches + math.log(reach_m)
            log_speeds += math.log(reach_m / (row[_DURATION_S] + 30))
        row[_RECENCY] = 30 / (30 + len(history) - 1 - j)
        row[_SAME_START] = near(row[_START_X], row[_START_Y], 600.0)
        their_start_s = trip.start_us / SECOND_US + trip.utc_offset_s
        row[_SAME_TIME] = time_of_day_likeness(float(local_start_s), their_start_s)
    return Habits(float(len(history)), math.exp(log_speeds / timed), math.exp(log_reaches / timed))


@inner
def _gather_spots(trips: Floats, spots: Floats, listed: int) -> int:
    """Group the ends, newest first, and then the starts. Returns how many spots there are."""
    count = listed
    for step in range(2 * len(trips) + 1):
        x, y, support, is_end = 0.0, 0.0, 1.0, step < len(trips)
        if step != len(trips):  # Which is the turn of this trip's own start.
            trip = trips[len(trips) - 1 - step % (len(trips) + 1)]
            x, y, support = trip[_START_X], trip[_START_Y], 0.1 * trip[_RECENCY]
            if is_end:
                x, y = trip[_END_X], trip[_END_Y]
                support = trip[_RECENCY] * (0.3 + trip[_SAME_START]) * (0.6 + trip[_SAME_TIME])
        else:
            support = 0.1
        if x == _FAR_M:
            continue
        k = 0
        while k < count and squared(spots[k, 0] - x, spots[k, 1] - y) > _SPOT_RADIUS_M2:
            k += 1
        spot = spots[k]
        if k == count:
            spot[0], spot[1], count = x, y, count + 1
        spot[_SUPPORT] += support
        if is_end and k >= listed:
            spot[_ENDS] += 1
            spot[0] += (x - spot[0]) / spot[_ENDS]
            spot[1] += (y - spot[1]) / spot[_ENDS]
    return count


# `sums` has `MOST_SCORED` cells for each of these. The last two count the trips between the same
# two points, and add up their durations.
(
    _X,
    _Y,
    _LEFT,
    _JUST_LEFT,
    _VISITS,
    _AROUND,
    _RECENT,
    _FROM_HERE,
    _AT_THIS_TIME,
    _PAIRS,
    _PAIRS_S,
) = range(0, 11 * MOST_SCORED, MOST_SCORED)


@inner
def _count_visits(
    trips: Floats, rows: Rows[CandidateEnd], listed: int, straight_speed_m_s: float, sums: Floats
) -> None:
    for k in range(len(rows)):
        row = rows[k]
        sums[_X + k], sums[_Y + k] = row.x, row.y
        # The same pair's durations are drawn toward the usual pace.
        sums[_PAIRS + k] = 0.2
        sums[_PAIRS_S + k] = 0.2 * (length(row.x, row.y) + 100) / straight_speed_m_s
    for j in range(len(trips)):
        _count_trip(sums, trips[j], len(trips) - j)
    for k in range(FIRST_POINT, len(rows)):
        row = rows[k]
        for other in range(FIRST_POINT, FIRST_POINT + listed):
            dx, dy = rows[other].x - row.x, rows[other].y - row.y
            row.listed_nearby += rows[other].prior * near(dx, dy, 400.0)
        row.left, row.just_left = sums[_LEFT + k], sums[_JUST_LEFT + k]
        row.visits, row.visits_around = sums[_VISITS + k], sums[_AROUND + k]
        row.recent, row.same_start = sums[_RECENT + k], sums[_FROM_HERE + k]
        row.same_time = sums[_AT_THIS_TIME + k]
        if row.duration_s == 0:
            row.duration_s = sums[_PAIRS_S + k] / sums[_PAIRS + k]


@inner
def _count_trip(sums: Floats, trip: Floats, trips_ago: int) -> None:
    """For all candidates at once, in a loop of fixed length that compiles to vector code."""
    start_x, start_y, end_x, end_y = trip[_START_X], trip[_START_Y], trip[_END_X], trip[_END_Y]
    recency, same_start, same_time = trip[_RECENCY], trip[_SAME_START], trip[_SAME_TIME]
    duration_s, lateness = trip[_DURATION_S], 1 / (trips_ago * trips_ago)
    same_pair = same_start if duration_s > 0 else 0.0
    for k in range(MOST_SCORED):
        dx, dy = start_x - sums[_X + k], start_y - sums[_Y + k]
        counts = 1.0 if abs(dx) + abs(dy) < 2000 else 0.0
        sums[_LEFT + k] += counts * within(dx, dy, 250.0)
        sums[_JUST_LEFT + k] += counts * near(dx, dy, 500.0) * lateness
        dx, dy = end_x - sums[_X + k], end_y - sums[_Y + k]
        counts = 0.0 if abs(dx) + abs(dy) > 2000 else 1.0
        here = counts * within(dx, dy, 170.0)
        sums[_VISITS + k] += here
        sums[_AROUND + k] += counts * near(dx, dy, 700.0)
        sums[_RECENT + k] += here * recency * recency
        sums[_FROM_HERE + k] += here * same_start
        sums[_AT_THIS_TIME + k] += here * same_time * recency
        sums[_PAIRS + k] += here * same_pair
        sums[_PAIRS_S + k] += here * same_pair * duration_s
