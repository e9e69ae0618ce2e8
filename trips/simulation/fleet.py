"""Turn each driver's plans into the trips that a GPS logger would record."""

import math
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

import numpy as np

from ...schemas.times import DAY_US, HOUR_US, SECOND_US, from_datetime
from ..columns import Floats, utc_offsets_s
from ..table import SYNTHETIC_PREFIX, TripTable
from .drivers import Driver
from .plane import to_degrees

ZONE = ZoneInfo("Europe/Stockholm")
_USUAL_FIRST_DAY = date(2024, 3, 4)
_LATEST_LAST_DAY = date(2025, 6, 1)


def vehicle_name(number: int, kind: str = "") -> str:
    """The id of the fleet's vehicle with this number, counted from 0."""
    return f"{SYNTHETIC_PREFIX}{kind}{number:04d}"


def first_day(days: int) -> date:
    """The Monday on which a simulation begins. A long one begins earlier, to end in the past."""
    excess_days = max(0, days - (_LATEST_LAST_DAY - _USUAL_FIRST_DAY).days)
    return _USUAL_FIRST_DAY - timedelta(weeks=math.ceil(excess_days / 7))


def simulate_trips(
    vehicles: int,
    days: int,
    seed: int,
    *,
    steady: bool = False,
    moves: Mapping[int, int] | None = None,
) -> TripTable:
    """A synthetic fleet's trips. A vehicle's trips do not depend on the size of its fleet.

    `steady` drivers never change their habits and make no one-off trips. `moves` maps a
    vehicle's number to the day on which its driver moves house; both count from 0.
    """
    midnights_s = midnights_of(days)
    each_vehicle = [
        _drive(Random(f"{seed}/{number}"), midnights_s, steady, (moves or {}).get(number))
        for number in range(vehicles)
    ]
    return table_of(each_vehicle)


def midnights_of(days: int) -> np.ndarray:
    """When each day of a simulation begins, in seconds since 1970."""
    midnight_us, _ = from_datetime(datetime.fromisoformat(str(first_day(days))), UTC)
    days_us = midnight_us + np.arange(days) * DAY_US
    return np.asarray(days_us // SECOND_US - utc_offsets_s(days_us + 12 * HOUR_US, ZONE))


def table_of(each_vehicle: list[Floats], kind: str = "") -> TripTable:
    """From each vehicle's rows of start and end times, start and end positions, and distances."""
    vehicles = len(each_vehicle)
    counts = [trips.shape[1] for trips in each_vehicle]
    start_s, end_s, start_east, start_north, end_east, end_north, distance_m = np.hstack(
        each_vehicle
    )
    start_us, end_us = start_s.astype(np.int64) * SECOND_US, end_s.astype(np.int64) * SECOND_US
    trip_ids = np.array([str(number + 1) for number in range(max(counts))], object)
    table = TripTable(
        np.repeat(
            np.array([vehicle_name(number, kind) for number in range(vehicles)], object), counts
        ),
        np.concatenate([trip_ids[:count] for count in counts]),
        start_us,
        end_us,
        utc_offsets_s(start_us, ZONE),
        utc_offsets_s(end_us, ZONE),
        *to_degrees(start_east, start_north),
        *to_degrees(end_east, end_north),
        distance_m.round(),
        synthetic=True,
    )
    return table.take(np.lexsort((end_us, start_us)))


def _drive(random: Random, midnights_s: np.ndarray, steady: bool, move_day: int | None) -> Floats:
    """Rows of start and end times, start and end positions in metres, and distances."""
    noise = np.random.default_rng(random.getrandbits(64))
    driver = Driver(random, steady)
    plans, at = [], driver.first_home
    for day, hour, stay_s, to in driver.legs(len(midnights_s), move_day):
        if to is not at:
            plans.append((day, hour, stay_s, *to))
            at = to
    if not plans:
        return np.empty((7, 0))
    days, hours, stays_s, east_m, north_m, scatter_m = np.array(plans).T
    count = len(plans)

    # Now and then the usual spaces are taken, and the car stands a few streets away.
    scatter_m = np.where(noise.random(count) < (0 if steady else 0.05), 200, scatter_m)
    ends = np.array([east_m, north_m]) + scatter_m * noise.normal(size=(2, count))
    origins = np.column_stack([driver.first_home[:2], ends[:, :-1]])
    straight_m = np.hypot(*(ends - origins))
    road_m = straight_m * noise.uniform(1.15, 1.45, count) + 300
    cruise_m_s = 10 + 15 * road_m / (road_m + 14_000)
    driving_s = (180 + road_m / cruise_m_s) * noise.lognormal(0, 0.12, count)

    # A trip leaves at its hour, or as soon as the trips and stays before it allow.
    busy_s = np.cumsum(driving_s + stays_s) - driving_s - stays_s
    wishes_s = midnights_s[days.astype(np.int64)] + 3600 * hours
    leaving_s = busy_s + np.maximum.accumulate(wishes_s - busy_s)

    # The receiver needs a while for its first fix, and by then the car is down the street.
    delay_s = noise.uniform(10, 60, count)
    missed_m = np.minimum(delay_s * noise.uniform(2, 8, count), straight_m / 2)
    starts = origins + (ends - origins) * missed_m / straight_m
    return np.vstack([leaving_s + delay_s, leaving_s + driving_s, starts, ends, road_m - missed_m])
