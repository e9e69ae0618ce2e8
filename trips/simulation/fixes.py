"""The raw GPS log behind synthetic trips."""

import math
from collections.abc import Callable, Iterator
from random import Random

import numpy as np
import pyarrow as pa

from tripcast.schemas.times import SECOND_US
from tripcast.trips.columns import EARTH_RADIUS_M, Floats, utc_offsets_s
from tripcast.trips.simulation.fleet import ZONE
from tripcast.trips.table import TripTable
from tripcast.trips.writing import number_column, time_column

_DEGREE_M = math.radians(EARTH_RADIUS_M)
_TRIPS_A_BATCH = 50
_IDLE_S = 900


def simulate_fixes(
    trips: TripTable,
    seed: int,
    interval_s: int = 1,
    advance: Callable[[int], object] = lambda trips_done: None,
) -> Iterator[pa.RecordBatch]:
    """Fixes of one vehicle after another, each in time order."""
    if not len(trips):
        yield _batch("", np.empty((4, 0)))
    for own in trips.by_vehicle():
        vehicle_id = own.vehicle_id[0]
        noise = np.random.default_rng(Random(f"{seed}/{vehicle_id}").getrandbits(64))
        for first in range(0, len(own), _TRIPS_A_BATCH):
            rows = range(first, min(first + _TRIPS_A_BATCH, len(own)))
            yield _batch(vehicle_id, np.hstack([_log(own, row, interval_s, noise) for row in rows]))
            advance(len(rows))


def _log(trips: TripTable, row: int, interval_s: int, noise: np.random.Generator) -> Floats:
    """Rows of times, latitudes, longitudes and speeds."""
    start_s, end_s = trips.start_us[row] / SECOND_US, trips.end_us[row] / SECOND_US
    time_s = np.append(np.arange(start_s, end_s, interval_s), end_s)

    # The pace swells and ebbs, and is nil at red lights.
    elapsed_s = time_s - start_s
    pace = np.clip(0.9 + np.cos(elapsed_s / noise.uniform(20, 45)), 0, 1.2)
    pace[-2:] = np.maximum(pace[-2:], 0.2)
    covered = np.append(0, np.cumsum((pace[1:] + pace[:-1]) / 2 * np.diff(time_s)))
    speed_kmh = 3.6 * pace * trips.distance_m[row] / covered[-1]

    # Two straight roads meet at a corner, placed so that together they have the trip's length.
    squeeze = math.cos(math.radians((trips.start_lat[row] + trips.end_lat[row]) / 2))
    start = complex(trips.start_lon[row] * squeeze, trips.start_lat[row]) * _DEGREE_M
    end = complex(trips.end_lon[row] * squeeze, trips.end_lat[row]) * _DEGREE_M
    aside = math.sqrt(max(0, (trips.distance_m[row] / abs(end - start)) ** 2 - 1))
    corner = start + (end - start) * complex(1, aside * noise.choice([-1, 1])) / 2
    path = np.interp(covered / covered[-1], [0, 0.5, 1], np.array([start, corner, end]))

    # Some loggers stay on in the parked car, where their position wanders.
    next_s = trips.start_us[row + 1] / SECOND_US if row + 1 < len(trips) else math.inf
    if noise.random() < 0.1 and next_s > end_s + 2 * _IDLE_S:
        idle_s = np.arange(interval_s, _IDLE_S, interval_s)
        wander = noise.normal(0, 3, len(idle_s)) + 1j * noise.normal(0, 3, len(idle_s))
        time_s, path = np.append(time_s, end_s + idle_s), np.append(path, end + wander)
        speed_kmh = np.append(speed_kmh, np.zeros(len(idle_s)))
    return np.array([time_s, path.imag / _DEGREE_M, path.real / _DEGREE_M / squeeze, speed_kmh])


def _batch(vehicle_id: str, log: Floats) -> pa.RecordBatch:
    time_s, lat, lon, speed_kmh = log
    time_us = time_s.astype(np.int64) * SECOND_US
    return pa.record_batch(
        {
            "vehicle_id": pa.repeat(vehicle_id, len(time_us)),
            "time": time_column(time_us, utc_offsets_s(time_us, ZONE)),
            "lat": number_column(lat, 6),
            "lon": number_column(lon, 6),
            "speed_kmh": number_column(speed_kmh, 1),
        }
    )
