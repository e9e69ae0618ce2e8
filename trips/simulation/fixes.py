"""The raw GPS log behind synthetic trips."""

import math
from collections.abc import Callable, Iterator
from random import Random

import numpy as np
import pyarrow as pa

from ...schemas.times import SECOND_US
from ..columns import Floats, utc_offsets_s
from ..table import TripTable
from ..writing import number_column, time_column
from .fleet import ZONE
from .plane import to_degrees, to_metres
from .roads import RoadRoute, find_route

_TRIPS_A_BATCH = 50
_IDLE_S = 900
_OTHER_WAY_SHARE = 0.2
_RED_SHARE = 0.45
_TURNING_M_S = 6.0
_NOISE_M = 3.0


def simulate_fixes(
    trips: TripTable,
    seed: int,
    interval_s: int = 1,
    advance: Callable[[int], object] = lambda trips_done: None,
    *,
    are_vans: bool = False,
) -> Iterator[pa.RecordBatch]:
    """Fixes of one vehicle after another, each in time order.

    A tracker reports every `interval_s` on a trip, and once more when the ignition goes off. Every
    second van keeps its motor on through a short stop.
    """
    if not len(trips):
        yield _batch("", np.empty((6, 0)))
    for number, own in enumerate(trips.by_vehicle()):
        idles = are_vans and number % 2 == 1
        tracker = _Tracker(own, f"{seed}/{own.vehicle_id[0]}", interval_s, idles)
        for first in range(0, len(own), _TRIPS_A_BATCH):
            rows = range(first, min(first + _TRIPS_A_BATCH, len(own)))
            yield _batch(own.vehicle_id[0], np.hstack([tracker.log(row) for row in rows]))
            advance(len(rows))


class _Tracker:
    """Logs one vehicle's trips, which must be asked for in order."""

    def __init__(self, trips: TripTable, seed: str, interval_s: int, idles: bool) -> None:
        self._seed, self._interval_s, self._idles = seed, interval_s, idles
        # With a generator of its own for the receiver, the routes do not depend on the interval.
        self._traffic, self._noise = np.random.default_rng(Random(seed).getrandbits(64)).spawn(2)
        self._starts_s = np.append(trips.start_us / SECOND_US, math.inf)
        self._ends_s = trips.end_us / SECOND_US
        self._starts = [*map(complex, *to_metres(trips.start_lat, trips.start_lon))]
        self._ends = [*map(complex, *to_metres(trips.end_lat, trips.end_lon))]
        self._odometer_m = self._traffic.uniform(5e6, 15e7)

    def log(self, row: int) -> Floats:
        """Rows of times, metres east and north, speeds, ignition and odometer."""
        start_s, end_s = self._starts_s[row], self._ends_s[row]
        way = self._traffic.integers(1, 3) if self._traffic.random() < _OTHER_WAY_SHARE else 0
        route = find_route(self._starts[row], self._ends[row], f"{self._seed}/{way}")
        along_m = np.append(0, np.cumsum(np.abs(np.diff(route.points))))
        clock_s, reached_m = self._timetable(route, along_m, end_s - start_s)

        time_s = np.append(np.arange(start_s, end_s, self._interval_s), end_s)
        is_idling = self._idles and self._starts_s[row + 1] < end_s + _IDLE_S
        if is_idling:
            time_s = np.arange(start_s, self._starts_s[row + 1], self._interval_s)
        # Some trackers stay on for a while in the parked car.
        elif self._traffic.random() < 0.1 and self._starts_s[row + 1] > end_s + 2 * _IDLE_S:
            time_s = np.append(time_s, np.arange(end_s, end_s + _IDLE_S, self._interval_s)[1:])
        driven_m, later_m = (np.interp(time_s - start_s + s, clock_s, reached_m) for s in (0, 1))
        path = np.interp(driven_m, along_m, route.points)
        # A receiver's error drifts over a minute or so, and also flickers.
        minutes_s = np.arange(time_s[0], time_s[-1] + 60, 60)
        east_m, north_m = (
            axis
            + np.interp(time_s, minutes_s, self._noise.normal(0, _NOISE_M, len(minutes_s)))
            + self._noise.normal(0, _NOISE_M / 3, len(time_s))
            for axis in (path.real, path.imag)
        )
        odometer_m = self._odometer_m + driven_m
        self._odometer_m = odometer_m[-1]
        speed_kmh = 3.6 * (later_m - driven_m)
        ignition = (time_s < end_s) | is_idling
        return np.array([time_s, east_m, north_m, speed_kmh, ignition, odometer_m])

    def _timetable(
        self, route: RoadRoute, along_m: Floats, duration_s: float
    ) -> tuple[Floats, Floats]:
        """When the vehicle reaches and leaves each point, and how far along that is."""
        steps, traffic = np.diff(route.points), self._traffic
        red = route.lights & (traffic.random(len(along_m)) < _RED_SHARE)
        slow = red.copy()
        slow[1:-1] |= np.abs(np.angle(steps[1:] * steps[:-1].conj())) > 0.7
        slow[[0, -1]] = True
        # Speeding up from a slow point, or braking for one, at 1 m/s².
        from_slow_m = np.abs(along_m[:, None] - along_m[slow]).min(axis=1)
        speed_m_s = np.minimum(route.limit_m_s, np.sqrt(_TURNING_M_S**2 + 2 * from_slow_m))
        driving_s = np.append(0, np.diff(along_m) * 2 / (speed_m_s[1:] + speed_m_s[:-1]))
        waiting_s = red * traffic.uniform(5, 50, len(along_m))
        clock_s = np.cumsum(np.column_stack([driving_s, waiting_s]).ravel())
        # The day's traffic makes the whole of it as slow or as quick as the trip was.
        return clock_s * duration_s / max(clock_s[-1], 1), np.repeat(along_m, 2)


def _batch(vehicle_id: str, log: Floats) -> pa.RecordBatch:
    time_s, east_m, north_m, speed_kmh, ignition, odometer_m = log
    time_us = time_s.astype(np.int64) * SECOND_US
    lat, lon = to_degrees(east_m, north_m)
    return pa.record_batch(
        {
            "vehicle_id": pa.repeat(vehicle_id, len(time_us)),
            "time": time_column(time_us, utc_offsets_s(time_us, ZONE)),
            "lat": number_column(lat, 6),
            "lon": number_column(lon, 6),
            "speed_kmh": number_column(speed_kmh, 1),
            "ignition": pa.array(ignition > 0),
            "odometer_m": number_column(odometer_m, 0),
        }
    )
