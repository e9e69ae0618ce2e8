"""Each earlier trip votes for its own end, by how much it resembles the trip that starts now.

There are many ways to resemble, and each is a column of votes. Ages are absolute values, so a
trip with a wrong date is merely old. Only the weekend depends on the time zone being right.
"""

import math

import numpy as np

from tripcast.model.compiling import inner
from tripcast.model.context.arrays import allocating
from tripcast.model.context.plane import near
from tripcast.model.context.recent import DAY_S, HOUR_S, Recent, hours_apart
from tripcast.model.context.spots import Spots
from tripcast.model.records import Floats

VOTES = 23
# The columns that are read by name. The network gets all of them.
VISITS, LATELY, SAME_DISTRICT, SAME_DISTRICT_AND_HOURS = 0, 1, 3, 6


@allocating
def count_votes(recent: Recent, spots: Spots, local_s: float) -> Floats:
    """One row of summed votes for each spot."""
    start_x, start_y, end_x, end_y, start_s, end_s, to_local_s = recent
    votes = np.zeros((len(spots.x), VOTES))
    last = len(end_x) - 1
    weekday_now = weekday(local_s)
    parked_now_s = abs(end_s[last]) + 600
    # Each like trip uses up part of a say, newest first, so a changed habit shows in a few trips.
    routine_say = start_say = 4.0
    for j in range(last, -1, -1):
        before, earlier = max(j - 1, 0), max(j - 2, 0)
        same_space = near(start_x[j], start_y[j], 80.0)
        same_start = near(start_x[j], start_y[j], 300.0)
        same_district = near(start_x[j], start_y[j], 2000.0)
        same_stop = same_origin = one_stop_later = 0.0
        if j > 0:
            same_stop = near(end_x[before] - end_x[last], end_y[before] - end_y[last], 300.0)
            same_origin = near(
                start_x[before] - start_x[last], start_y[before] - start_y[last], 800.0
            )
            one_stop_later = near(end_x[earlier] - end_x[last], end_y[earlier] - end_y[last], 300.0)

        local_then_s = start_s[j] + to_local_s[j]
        hours = hours_apart(local_s, local_then_s)
        same_time, same_hours = near(hours, 0.0, 0.8), near(hours, 0.0, 3.0)
        weekday_then = weekday(local_then_s)
        same_weekday = 1.0 if weekday_then == weekday_now else 0.0
        same_kind_of_day = 1.0 if (weekday_then >= 5) == (weekday_now >= 5) else 0.1

        parked_then_s = abs(start_s[j] - end_s[before]) + 600
        same_wait = min(parked_then_s, parked_now_s) / max(parked_then_s, parked_now_s)
        stay_s = abs((start_s[j + 1] if j < last else 0.0) - end_s[j])
        soon_s = _time_of_day_s(local_s + 0.75 * HOUR_S - end_s[j] - to_local_s[j])
        parked_there_soon = 1.0 if soon_s < stay_s else 0.0

        age_days = abs(end_s[j]) * (1 / DAY_S)
        lately = (14 / (14 + age_days)) ** 2
        fresh = 60 / (60 + age_days)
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
        row[9] += near(age_days, 0.0, 2.5)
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
        routine_say, start_say = (
            max(routine_say - routine_vote, 1e-9),
            max(start_say - start_vote, 1e-9),
        )
    return votes


@inner
def weekday(local_s: float) -> int:
    """Monday is 0. A day runs until three in the morning, as a night out does."""
    return (math.floor((local_s - 3 * HOUR_S) * (1 / DAY_S)) + 3) % 7


@inner
def _time_of_day_s(time_s: float) -> float:
    return time_s - DAY_S * math.floor(time_s * (1 / DAY_S))
