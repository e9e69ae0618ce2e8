"""The ends that a trip may have, chosen at its start from the prediction and the history."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner, kernel, lengthy_kernel
from ....jit.rows import Floats, Record, Table
from ....schemas.outputs import Prediction
from ....schemas.times import DAY_S, SECOND_US
from ...geo import to_degrees, to_point
from ...predictors.plane import Plane, length, near, squared, to_globe, to_plane, within
from ...state.records import HAS_START, NO_ID, OVERLONG, OWN_ORIGIN, end_of, start_of

MAX_CANDIDATES = 48
HISTORY_TRIPS = 400
# What the weights are fitted to, whichever radius the settings score hits by.
HIT_RADIUS_M = 200.0
# The first two rows are no points: they stand for a new place, and for any other earlier end.
NEW, OTHER, FIRST_POINT = 0, 1, 2
_SPOT_RADIUS_M2 = 120.0 * 120.0
LEAST_PRIOR = 1e-4

# From the start's prediction: `prior` is the chance then, `claim` the hit probability, `rank`
# counts from 1 among those listed, and `listed_nearby` is their chance around this point.
_FROM_PREDICTION = "prior", "claim", "rank", "listed_nearby", "eta_spread"
# Earlier trips that ended here: all, those in the wider area, the recent ones, and those that
# began where or when this trip did. Then trips that began here: all, and the very latest.
_FROM_HISTORY = "visits", "visits_around", "recent", "same_start", "same_time", "left", "just_left"


def _candidate(small: str) -> np.dtype[np.void]:
    wide = [("x", "<f8"), ("y", "<f8"), ("duration_s", "<f8"), ("place_id", "<i8")]
    names = *_FROM_PREDICTION, *_FROM_HISTORY, "is_zone"
    return np.dtype((np.record, wide + [(name, small) for name in names]))


CANDIDATE, STORED_CANDIDATE = _candidate("<f8"), _candidate("<f2")


class Habits(NamedTuple):
    """What the vehicle's history says of any trip of its own."""

    trips: float
    straight_speed_m_s: float
    usual_reach_m: float


def choose_candidates(
    prediction: Prediction, history: Table, plane: Plane, local_start_s: int
) -> tuple[Table, Habits]:
    """`CANDIDATE` rows on the plane: the listed destinations, then the best of the other ends.

    Earlier starts and the trip's own count too, since vehicles go back to where they came from.
    """
    history, listed = history[-HISTORY_TRIPS:], prediction["destinations"]
    spots = np.zeros((len(listed) + 2 * len(history) + 1, 4))
    for spot, each in zip(spots, listed, strict=False):
        spot[:2] = to_plane(plane, to_point(each["lat"], each["lon"]))
    trips = np.empty((len(history), 8))
    habits = Habits(*_recall(history, plane, local_start_s, trips))
    found = spots[len(listed) : _gather_spots(trips, spots, len(listed))]
    best = np.argsort(-found[:, _SUPPORT], kind="stable")[: MAX_CANDIDATES - len(listed)]

    rows = np.zeros(FIRST_POINT + len(listed) + len(best), CANDIDATE)
    points = np.concatenate([spots[: len(listed)], found[best]])
    rows["x"][FIRST_POINT:], rows["y"][FIRST_POINT:] = points[:, 0], points[:, 1]
    rows["place_id"] = NO_ID
    shares = found[best, _SUPPORT] / (found[:, _SUPPORT].sum() + 1e-3)
    priors, other = rows["prior"], prediction["other_probability"]
    priors[NEW], priors[OTHER] = prediction["new_place_probability"], other * (1 - shares.sum())
    priors[FIRST_POINT + len(listed) :] = other * shares
    for rank, each in enumerate(listed, 1):
        row = rows[FIRST_POINT + rank - 1]  # By name, since a record's attributes are slow.
        row["prior"], row["claim"] = each["probability"], each["hit_probability"] or 0
        row["rank"], row["place_id"] = rank, NO_ID if each["place_id"] is None else each["place_id"]
        if eta := each["eta"]:
            row["duration_s"] = eta["p50_s"]
            row["eta_spread"] = math.log((eta["p90_s"] + 10) / (eta["p10_s"] + 10))
    np.maximum(priors, LEAST_PRIOR, out=priors)
    _count_visits(trips, rows, len(listed), habits.straight_speed_m_s)
    # Rounded as they are stored, so that a trip that was loaded goes on just the same.
    return rows.astype(STORED_CANDIDATE).astype(CANDIDATE), habits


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


@kernel
def _recall(
    history: Table, plane: Plane, local_start_s: int, trips: Floats
) -> tuple[float, float, float]:
    """Fill in `trips`, and return the fields of `Habits`."""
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
    return float(len(history)), math.exp(log_speeds / timed), math.exp(log_reaches / timed)


@kernel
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


@lengthy_kernel
def _count_visits(trips: Floats, rows: Table, listed: int, straight_speed_m_s: float) -> None:
    for k in range(FIRST_POINT, len(rows)):
        row = rows[k]
        for other in range(FIRST_POINT, FIRST_POINT + listed):
            dx, dy = rows[other].x - row.x, rows[other].y - row.y
            row.listed_nearby += rows[other].prior * near(dx, dy, 400.0)
        # The same pair's durations, drawn toward the usual pace.
        pairs = 0.2
        total_s = pairs * (length(row.x, row.y) + 100) / straight_speed_m_s
        for j in range(len(trips)):
            same_pair = _count_trip(row, trips[j], len(trips) - j) * (trips[j, _DURATION_S] > 0)
            pairs, total_s = pairs + same_pair, total_s + same_pair * trips[j, _DURATION_S]
        if row.duration_s == 0:
            row.duration_s = total_s / pairs


@inner
def _count_trip(row: Record, trip: Floats, trips_ago: int) -> float:
    """Returns how far it went between the same two points."""
    dx, dy = trip[_START_X] - row.x, trip[_START_Y] - row.y
    if abs(dx) + abs(dy) < 2000:
        row.left += within(dx, dy, 250.0)
        row.just_left += near(dx, dy, 500.0) / (trips_ago * trips_ago)
    dx, dy = trip[_END_X] - row.x, trip[_END_Y] - row.y
    if abs(dx) + abs(dy) > 2000:
        return 0.0
    here = within(dx, dy, 170.0)
    row.visits += here
    row.visits_around += near(dx, dy, 700.0)
    row.recent += here * trip[_RECENCY] * trip[_RECENCY]
    row.same_start += here * trip[_SAME_START]
    row.same_time += here * trip[_SAME_TIME] * trip[_RECENCY]
    return float(here * trip[_SAME_START])
