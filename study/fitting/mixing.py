"""Broaden a fleet, so that weights fitted to it do not lean on its trackers' quirks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...trips.simulation import simulate_trips
from ...trips.table import TripTable
from .work_vehicles import KINDS, work_vehicle

_DEGREE_M = 111_195.0
_SAME_STOP_M = 1500.0


def with_other_trackers(vehicles: Sequence[TripTable], seed: int) -> Iterator[TripTable]:
    """The same driving as other trackers would report it, for two in every three vehicles."""
    random = np.random.default_rng(seed)
    for number, trips in enumerate(vehicles):
        if number % 3 == 0:
            yield starting_where_parked(trips, random)
        elif number % 3 == 1:
            yield (in_utc if number % 2 else without_starts)(starting_where_parked(trips, random))


def synthetic_vehicles(seed: int) -> Iterator[TripTable]:
    """Private cars that report true parking places, and a few work vehicles of each kind."""
    random = np.random.default_rng(seed)
    for number, trips in enumerate(simulate_trips(32, 110, seed).by_vehicle()):
        # A simulated first fix lies straight toward the end, a hint that real streets do not give.
        yield starting_where_parked(trips, random) if number % 4 else without_starts(trips)
    for kind in KINDS:
        for number in range(8):
            yield work_vehicle(kind, 100 if kind == "shuttle" else 250, seed * 100 + number)


def starting_where_parked(trips: TripTable, random: np.random.Generator) -> TripTable:
    """Move each start to the previous end, give or take GPS error, unless a trip was lost."""
    squeeze = np.cos(np.radians(trips.end_lat[:-1]))
    north = trips.start_lat[1:] - trips.end_lat[:-1]
    east = (trips.start_lon[1:] - trips.end_lon[:-1]) * squeeze
    rows = np.flatnonzero(np.hypot(north, east) * _DEGREE_M < _SAME_STOP_M)
    error = random.normal(0, random.uniform(5, 60) / _DEGREE_M, (2, len(rows)))
    lat, lon = trips.start_lat.copy(), trips.start_lon.copy()
    lat[rows + 1] = np.clip(trips.end_lat[rows] + error[0], -90, 90)
    lon[rows + 1] = (trips.end_lon[rows] + error[1] / squeeze[rows] + 180) % 360 - 180
    return replace(trips, start_lat=lat, start_lon=lon)


def without_starts(trips: TripTable) -> TripTable:
    unknown = np.full(len(trips), np.nan)
    return replace(trips, start_lat=unknown, start_lon=unknown)


def in_utc(trips: TripTable) -> TripTable:
    none = np.zeros(len(trips), np.int64)
    return replace(trips, start_offset_s=none, end_offset_s=none)
