"""Each earlier trip votes for its own end, by how much it resembles the trip that starts now.

There are many ways to resemble, and each is a column of votes. Ages are absolute values, so a
trip with a wrong date is merely old. Only the weekend depends on the time zone being right.
"""

import numpy as np

from tripcast.model.jit.compiling import inner
from tripcast.model.predictors.context.arrays import Scratch, allocating, floats, grid, zero_grid
from tripcast.model.predictors.context.plane import near
from tripcast.model.predictors.context.recent import DAY_S, HOUR_S, Recent, hours_apart
from tripcast.model.predictors.context.spots import Spots
from tripcast.model.state.records import Floats

VOTES = 23
# The columns that are read by name. The network gets all of them.
VISITS, LATELY, SAME_DISTRICT, SAME_DISTRICT_AND_HOURS = 0, 1, 3, 6


@allocating
def count_votes(scratch: Scratch, recent: Recent, spots: Spots, local_s: float) -> Floats:
    """One row of summed votes for each spot."""
    votes = zero_grid(scratch, len(spots.x), VOTES)
    by_place = _likeness_in_place(scratch, recent)
    by_clock = _likeness_in_time(scratch, recent, local_s)
    by_stay = _likeness_in_stays(scratch, recent, local_s)
    # Each like trip uses up part of a say, newest first, so a changed habit shows in a few trips.
    routine_say = start_say = 4.0
    for j in range(len(spots.of_trip) - 1, -1, -1):
        place, clock = by_place[:, j], by_clock[:, j]
        same_space, same_start, same_district, same_stop, same_origin, one_stop_later = place
        same_time, same_hours, same_weekday, same_kind_of_day, just_now, lately, fresh = clock
        same_wait, parked_there_soon = by_stay[:, j]
        routine = same_hours * same_kind_of_day * fresh

        row = votes[spots.of_trip[j]]
        row[VISITS] += 1
        row[LATELY] += lately
        row[2] += same_start * fresh
        row[SAME_DISTRICT] += same_district * fresh
        row[4] += routine
        row[5] += same_stop * fresh
        row[SAME_DISTRICT_AND_HOURS] += same_district * routine
        row[7] += same_district * same_origin * fresh
        row[8] += same_start * routine
        row[9] += just_now
        row[10] += same_time * same_kind_of_day * fresh
        row[11] += same_hours * same_weekday * fresh
        row[12] += same_district * same_time * same_kind_of_day * lately
        row[13] += same_district * same_wait * same_wait * same_hours * fresh
        row[14] += same_district * same_time * same_weekday * fresh
        row[15] += same_start * lately
        row[16] += same_stop * same_origin * same_hours * fresh
        row[17] += same_hours * lately
        row[18] += parked_there_soon * same_kind_of_day * fresh
        row[19] += one_stop_later * fresh
        row[20] += same_space * fresh
        routine_vote = 0.4 * routine_say * same_district * same_hours * same_kind_of_day
        start_vote = 0.25 * start_say * same_start
        row[21] += routine_vote
        row[22] += start_vote
        routine_say = max(routine_say - routine_vote, 1e-9)
        start_say = max(start_say - start_vote, 1e-9)
    return votes


# The likenesses have a column for each trip. Short loops that fill one row each run on vectors.
@allocating
def _likeness_in_place(scratch: Scratch, recent: Recent) -> Floats:
    start_x, start_y, end_x, end_y = recent.start_x, recent.start_y, recent.end_x, recent.end_y
    alike, last = grid(scratch, 6, len(end_x)), len(end_x) - 1
    alike[3, 0] = alike[4, 0] = alike[5, 0] = 0.0  # No trip came before the first.
    _nearness(alike[0], start_x, start_y, 0.0, 0.0, 80.0)
    _nearness(alike[1], start_x, start_y, 0.0, 0.0, 300.0)
    _nearness(alike[2], start_x, start_y, 0.0, 0.0, 2000.0)
    _nearness(alike[3, 1:], end_x, end_y, end_x[last], end_y[last], 300.0)
    _nearness(alike[4, 1:], start_x, start_y, start_x[last], start_y[last], 800.0)
    for j in range(last):
        alike[5, j + 1] = alike[3, max(j, 1)]
    return alike


@allocating
def _likeness_in_time(scratch: Scratch, recent: Recent, local_s: float) -> Floats:
    start_s, end_s, to_local_s = recent.start_s, recent.end_s, recent.to_local_s
    alike, weekday_now = grid(scratch, 7, len(end_s)), weekday(local_s)
    for j in range(len(end_s)):
        hours = hours_apart(local_s, start_s[j] + to_local_s[j])
        alike[0, j], alike[1, j] = near(hours, 0.0, 0.8), near(hours, 0.0, 3.0)
    for j in range(len(end_s)):
        weekday_then = weekday(start_s[j] + to_local_s[j])
        alike[2, j] = 1.0 if weekday_then == weekday_now else 0.0
        alike[3, j] = 1.0 if (weekday_then >= 5) == (weekday_now >= 5) else 0.1
    for j in range(len(end_s)):
        age_days = abs(end_s[j]) * (1 / DAY_S)
        alike[4, j] = near(age_days, 0.0, 2.5)
        alike[5, j], alike[6, j] = (14 / (14 + age_days)) ** 2, 60 / (60 + age_days)
    return alike


@allocating
def _likeness_in_stays(scratch: Scratch, recent: Recent, local_s: float) -> Floats:
    start_s, end_s, to_local_s = recent.start_s, recent.end_s, recent.to_local_s
    trips = len(end_s)
    # Trip j comes between the stays j and j + 1. The last is the one that ends now.
    stays_s = floats(scratch, trips + 1)
    stays_s[0], stays_s[trips] = abs(start_s[0] - end_s[0]), abs(end_s[trips - 1])
    for j in range(trips - 1):
        stays_s[j + 1] = abs(start_s[j + 1] - end_s[j])
    alike, parked_now_s = grid(scratch, 2, trips), stays_s[trips] + 600
    for j in range(trips):
        parked_then_s = stays_s[j] + 600
        alike[0, j] = min(parked_then_s, parked_now_s) / max(parked_then_s, parked_now_s)
    for j in range(trips):
        soon_s = _time_of_day_s(local_s + 0.75 * HOUR_S - end_s[j] - to_local_s[j])
        alike[1, j] = 1.0 if soon_s < stays_s[j + 1] else 0.0
    return alike


@inner
def _nearness(out: Floats, xs: Floats, ys: Floats, x: float, y: float, scale: float) -> None:
    for j in range(len(out)):
        out[j] = near(xs[j] - x, ys[j] - y, scale)


@inner
def weekday(local_s: float) -> float:
    """Monday is 0. A day runs until three in the morning, as a night out does."""
    day = np.floor((local_s - 3 * HOUR_S) * (1 / DAY_S)) + 3
    return float(day - 7 * np.floor(day / 7))


@inner
def _time_of_day_s(time_s: float) -> float:
    return float(time_s - DAY_S * np.floor(time_s * (1 / DAY_S)))
