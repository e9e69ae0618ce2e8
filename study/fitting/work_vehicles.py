"""Synthetic vehicles unlike the simulator's cars, so that fitted weights have met their kind.

Positions are complex numbers: metres east and north of a depot.
"""

from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ...schemas.times import SECOND_US
from ...trips.table import SYNTHETIC_PREFIX, TripTable

# Only distances matter, so the depot lies on the equator, where a degree is a degree.
_DEGREE_M, _DEPOT_LON = 111_195.0, 30.0
_A_MONDAY_S = 1_704_067_200


class WorkTrip(NamedTuple):
    """One planned trip. A position is a complex number of metres on a flat map."""

    day: int
    to: complex
    stay_s: float
    # Where the trip begins, if the vehicle got there unrecorded.
    origin: complex | None = None


def _taxi(random: Generator) -> Iterator[WorkTrip]:
    """Fares between ranks, busy addresses and anywhere. Some meters also log the empty runs."""
    addresses = _scatter(random, 300, random.uniform(2000, 6000))
    logs_empty_runs, regular_share = random.random() < 0.5, random.uniform(0.3, 0.9)
    for day in count():
        for _ in range(random.integers(5, 16)):
            rank = _popular(random, addresses[:15])
            if logs_empty_runs:
                yield WorkTrip(day, rank, random.exponential(900))
            is_regular = random.random() < regular_share
            to = _popular(random, addresses) if is_regular else _scatter(random, 1, 4000)[0]
            yield WorkTrip(day, to, random.exponential(900), None if logs_empty_runs else rank)


def _shared_bike(random: Generator) -> Iterator[WorkTrip]:
    """Strangers ride it to nearby docks or back to the same one, and a van may move it."""
    docks = _scatter(random, int(random.integers(20, 200)), random.uniform(1000, 3000))
    at, range_m, loop_share = docks[0], random.uniform(700, 2000), random.uniform(0, 0.15)
    for day in count():
        for _ in range(random.poisson(4)):
            origin = at = random.choice(docks) if random.random() < 0.1 else at
            if random.random() > loop_share:
                at = _popular(random, docks, np.exp(-abs(docks - at) / range_m))
            yield WorkTrip(day, at, random.exponential(9000), origin)


def _van(random: Generator) -> Iterator[WorkTrip]:
    """A round for each working day, with stops skipped and added."""
    customers = _scatter(random, 60, random.uniform(2000, 15_000))
    rounds = [
        random.choice(customers, random.integers(3, 12), replace=False)
        for _ in range(random.choice([1, 2, 5]))
    ]
    disorder = random.uniform(0.05, 0.5)
    for day in (day for day in count() if day % 7 < 5):
        for stop in rounds[day % 7 % len(rounds)]:
            if random.random() > disorder:
                yield WorkTrip(day, stop, random.exponential(1200))
            if random.random() < disorder:
                yield WorkTrip(day, _popular(random, customers), random.exponential(1200))
        yield WorkTrip(day, 0j, 600)


def _shuttle(random: Generator) -> Iterator[WorkTrip]:
    """Up and down one line all day."""
    stops = list(_scatter(random, int(random.integers(2, 6)), 4000))
    for day in count():
        for stop in (stops + stops[-2:0:-1]) * random.integers(2, 5):
            if random.random() > 0.05:
                yield WorkTrip(day, stop, random.uniform(120, 900))
        yield WorkTrip(day, 0j, 600)


def _commuter(random: Generator) -> Iterator[WorkTrip]:
    """A strict timetable, in which a stop is now and then replaced for good."""
    home, work, club = _scatter(random, 3, 6000)
    evenings = random.random(7) < random.uniform(0.2, 1)
    for day in count():
        if random.random() < 0.04:
            moved = random.random(3) < 0.4
            home, work, club = np.where(moved, _scatter(random, 3, 6000), (home, work, club))
        if day % 7 < 5:
            yield WorkTrip(day, work, random.normal(8, 0.3) * 3600)
            yield WorkTrip(day, home, random.normal(2, 0.3) * 3600)
        if evenings[day % 7]:
            yield WorkTrip(
                day, club if random.random() < 0.9 else _scatter(random, 1, 6000)[0], 5400
            )
            yield WorkTrip(day, home, 600)


# Each kind's plan, and its speed in metres a second.
KINDS: dict[str, tuple[Callable[[Generator], Iterator[WorkTrip]], float]] = {
    "taxi": (_taxi, 8),
    "shared-bike": (_shared_bike, 3),
    "van": (_van, 10),
    "shuttle": (_shuttle, 7),
    "commuter": (_commuter, 12),
}


def work_vehicle(kind: str, trips: int, seed: int) -> TripTable:
    plan, speed_m_s = KINDS[kind]
    random = np.random.default_rng([seed, *kind.encode()])
    shift_hour, scatter_m = random.uniform(5, 15), random.uniform(8, 50)
    rows, time_s, at = [], 0.0, 0j
    for day, to, stay_s, origin in islice(plan(random), trips):
        time_s = max(time_s, (24 * day + random.normal(shift_hour, 0.1)) * 3600)
        start = (at if origin is None else origin) + _scatter(random, 1, 10)[0]
        at = to + _scatter(random, 1, scatter_m)[0]
        driving_s = (120 + abs(at - start) / speed_m_s) * random.lognormal(0, 0.2)
        rows.append((time_s, time_s + driving_s, start.imag, start.real, at.imag, at.real))
        time_s += driving_s + stay_s + 1
    columns = np.array(rows).T
    start_us, end_us = (_A_MONDAY_S + columns[:2].astype(np.int64)) * SECOND_US
    start_lat, start_lon, end_lat, end_lon = columns[2:] / _DEGREE_M
    return TripTable(
        np.full(trips, f"{SYNTHETIC_PREFIX}{kind}-{seed}", object),
        np.array([str(number) for number in range(trips)], object),
        start_us,
        end_us,
        np.zeros(trips, np.int64),
        np.zeros(trips, np.int64),
        start_lat,
        start_lon + _DEPOT_LON,
        end_lat,
        end_lon + _DEPOT_LON,
        np.full(trips, np.nan),
        synthetic=True,
    )


def _scatter(random: Generator, points: int, spread_m: float) -> NDArray[np.complex128]:
    return random.normal(0, spread_m, points) + 1j * random.normal(0, spread_m, points)


def _popular(
    random: Generator, points: NDArray[np.complex128], appeal: float | NDArray[np.float64] = 1.0
) -> complex:
    """One of the points, the earlier ones more often."""
    weights = appeal / (np.arange(len(points)) + 2)
    return complex(random.choice(points, p=weights / weights.sum()))
