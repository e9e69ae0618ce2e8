"""Each earlier trip votes for its own end, by how much it resembles the trip that starts now.

There are many ways to resemble, and each is a field of `Votes`. Ages are absolute values, so a
trip with a wrong date is merely old. Only the weekend depends on the time zone being right.
"""

from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.rows import Floats, Row
from ....jit.scratch import Scratch, floats, zeros
from ..plane import near
from ..recent import DAY_S, HOUR_S, Recent, hours_apart
from .spots import Spots


class Votes(Row):
    """One spot's votes, named after what its trips share with the new one.

    A routine is the same hours on the same kind of day. The order is that of the weights.
    """

    visits: float
    lately: float
    start: float
    district: float
    routine: float
    previous_stop: float
    district_routine: float
    district_origin: float
    start_routine: float
    just_now: float
    time_of_day: float
    weekday_hours: float
    district_time_lately: float
    district_wait: float
    district_weekday_time: float
    start_lately: float
    previous_trip_hours: float
    hours_lately: float
    parked_there_soon: float
    one_stop_later: float
    parking_space: float
    newest_in_routine: float
    newest_from_start: float


_VOTES_ROW = Votes.DTYPE
VOTES = Votes.width()
LATELY, SAME_DISTRICT = Votes.column("lately"), Votes.column("district")
DISTRICT_ROUTINE = Votes.column("district_routine")


# Each likeness has a cell for each trip, from 0 to 1. Loops that fill few of them run on vectors.
class _InPlace(NamedTuple):
    parking_space: Floats  # It started within 80 m of here,
    start: Floats  # within 300 m,
    district: Floats  # or within 2 km.
    previous_stop: Floats  # The trip before it ended where the last trip did,
    previous_origin: Floats  # or started where the last trip did.
    one_stop_later: Floats  # As `previous_stop`, for the trip two before it.


class _InTime(NamedTuple):
    time_of_day: Floats  # It started within an hour of this time of day,
    hours: Floats  # or within three.
    weekday: Floats
    kind_of_day: Floats  # Working day or weekend.
    just_now: Floats  # It fades with its age: over days,
    lately: Floats  # over weeks,
    fresh: Floats  # or over months.


@allocating
def count_votes(scratch: Scratch, recent: Recent, spots: Spots, local_s: float) -> Floats:
    """A matrix with the summed `Votes` of each spot."""
    cells = zeros(scratch, len(spots.x) * VOTES)
    votes = cells.view(_VOTES_ROW)
    place, clock = _likeness_in_place(scratch, recent), _likeness_in_time(scratch, recent, local_s)
    same_waits, parked_there_soon = _likeness_in_stays(scratch, recent, local_s)
    # Two kinds of vote come out of a budget, newest trip first, so a changed habit shows soon.
    routine_budget = start_budget = 4.0
    for j in range(len(spots.of_trip) - 1, -1, -1):
        start, district, stop = place.start[j], place.district[j], place.previous_stop[j]
        time, hours, kind_of_day = clock.time_of_day[j], clock.hours[j], clock.kind_of_day[j]
        origin, wait, day = place.previous_origin[j], same_waits[j], clock.weekday[j]
        lately, fresh = clock.lately[j], clock.fresh[j]
        routine = hours * kind_of_day * fresh

        spot = votes[spots.of_trip[j]]
        spot.visits += 1
        spot.lately += lately
        spot.start += start * fresh
        spot.district += district * fresh
        spot.routine += routine
        spot.previous_stop += stop * fresh
        spot.district_routine += district * routine
        spot.district_origin += district * origin * fresh
        spot.start_routine += start * routine
        spot.just_now += clock.just_now[j]
        spot.time_of_day += time * kind_of_day * fresh
        spot.weekday_hours += hours * day * fresh
        spot.district_time_lately += district * time * kind_of_day * lately
        spot.district_wait += district * wait * wait * hours * fresh
        spot.district_weekday_time += district * time * day * fresh
        spot.start_lately += start * lately
        spot.previous_trip_hours += stop * origin * hours * fresh
        spot.hours_lately += hours * lately
        spot.parked_there_soon += parked_there_soon[j] * kind_of_day * fresh
        spot.one_stop_later += place.one_stop_later[j] * fresh
        spot.parking_space += place.parking_space[j] * fresh
        routine_vote = 0.4 * routine_budget * district * hours * kind_of_day
        start_vote = 0.25 * start_budget * start
        spot.newest_in_routine += routine_vote
        spot.newest_from_start += start_vote
        routine_budget = max(routine_budget - routine_vote, 1e-9)
        start_budget = max(start_budget - start_vote, 1e-9)
    return cells.reshape((len(spots.x), VOTES))


@allocating
def _likeness_in_place(scratch: Scratch, recent: Recent) -> _InPlace:
    start_x, start_y, end_x, end_y = recent.start_x, recent.start_y, recent.end_x, recent.end_y
    trips, last = len(end_x), len(end_x) - 1
    alike = _InPlace(
        floats(scratch, trips),
        floats(scratch, trips),
        floats(scratch, trips),
        floats(scratch, trips),
        floats(scratch, trips),
        floats(scratch, trips),
    )
    _nearness(alike.parking_space, start_x, start_y, 0.0, 0.0, 80.0)
    _nearness(alike.start, start_x, start_y, 0.0, 0.0, 300.0)
    _nearness(alike.district, start_x, start_y, 0.0, 0.0, 2000.0)
    # No trip came before the first.
    alike.previous_stop[0] = alike.previous_origin[0] = alike.one_stop_later[0] = 0.0
    _nearness(alike.previous_stop[1:], end_x, end_y, end_x[last], end_y[last], 300.0)
    _nearness(alike.previous_origin[1:], start_x, start_y, start_x[last], start_y[last], 800.0)
    for j in range(last):
        alike.one_stop_later[j + 1] = alike.previous_stop[max(j, 1)]
    return alike


@allocating
def _likeness_in_time(scratch: Scratch, recent: Recent, local_s: float) -> _InTime:
    start_s, end_s, to_local_s = recent.start_s, recent.end_s, recent.to_local_s
    trips, weekday_now = len(end_s), weekday(local_s)
    time_of_day, hours = floats(scratch, trips), floats(scratch, trips)
    for j in range(trips):
        apart = hours_apart(local_s, start_s[j] + to_local_s[j])
        time_of_day[j], hours[j] = near(apart, 0.0, 0.8), near(apart, 0.0, 3.0)
    same_weekday, kind_of_day = floats(scratch, trips), floats(scratch, trips)
    for j in range(trips):
        weekday_then = weekday(start_s[j] + to_local_s[j])
        same_weekday[j] = 1.0 if weekday_then == weekday_now else 0.0
        kind_of_day[j] = 1.0 if (weekday_then >= 5) == (weekday_now >= 5) else 0.1
    just_now, lately, fresh = floats(scratch, trips), floats(scratch, trips), floats(scratch, trips)
    for j in range(trips):
        age_days = abs(end_s[j]) * (1 / DAY_S)
        faded = 14 / (14 + age_days)
        just_now[j] = near(age_days, 0.0, 2.5)
        lately[j], fresh[j] = faded * faded, 60 / (60 + age_days)
    return _InTime(time_of_day, hours, same_weekday, kind_of_day, just_now, lately, fresh)


@allocating
def _likeness_in_stays(scratch: Scratch, recent: Recent, local_s: float) -> tuple[Floats, Floats]:
    """Whether a trip followed as long a stay, and whether it left the car parked at this hour."""
    start_s, end_s, to_local_s = recent.start_s, recent.end_s, recent.to_local_s
    trips = len(end_s)
    # Trip j comes between the stays j and j + 1. The last is the one that ends now.
    stays_s = floats(scratch, trips + 1)
    stays_s[0], stays_s[trips] = abs(start_s[0] - end_s[0]), abs(end_s[trips - 1])
    for j in range(trips - 1):
        stays_s[j + 1] = abs(start_s[j + 1] - end_s[j])
    same_wait, parked_there_soon = floats(scratch, trips), floats(scratch, trips)
    parked_now_s = stays_s[trips] + 600
    for j in range(trips):
        parked_then_s = stays_s[j] + 600
        same_wait[j] = min(parked_then_s, parked_now_s) / max(parked_then_s, parked_now_s)
    for j in range(trips):
        soon_s = _time_of_day_s(local_s + 0.75 * HOUR_S - end_s[j] - to_local_s[j])
        parked_there_soon[j] = 1.0 if soon_s < stays_s[j + 1] else 0.0
    return same_wait, parked_there_soon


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
