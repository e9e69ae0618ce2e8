"""Synthetic delivery vans: the plans that a dispatcher makes, and how their drivers follow them."""

import math
from collections.abc import Iterator
from random import Random
from typing import Any, NamedTuple

import numpy as np

from ...schemas.times import SECOND_US, format_time
from ..columns import utc_offsets_s
from ..table import TripTable
from .fleet import ZONE, midnights_of, table_of, vehicle_name
from .plane import to_degrees

# Points are complex numbers: metres east, plus i metres north.
_DEPOTS = 2500 + 3500j, 3000 - 5500j, 8000 + 2500j
_REGULARS, _REGULAR_SHARE = 12, 0.25
_LEAST_APART_M = 450
_LUNCH_HOUR = 11.0
# In their ids, so that vans and cars can be one fleet.
_KIND = "van-"


class Rounds(NamedTuple):
    """The trips that were driven, and the plans as records of `vehicle-plans`, in order of time."""

    trips: TripTable
    plans: list[dict[str, Any]]


class _Call(NamedTuple):
    at: complex
    service_s: float


def simulate_rounds(vehicles: int, days: int, seed: int) -> Rounds:
    """Each van gets a plan at six on weekdays: 6 to 14 addresses, and then its depot."""
    plans, each_van = [], []
    for number in range(vehicles):
        van, trips = _Van(Random(f"{seed}/van/{number}")), list[tuple[float, ...]]()
        for day, midnight_s in enumerate(midnights_of(days).tolist()):
            if day % 7 < 5:
                calls = van.plan()
                plans.append(_plan_record(vehicle_name(number, _KIND), day, midnight_s, van, calls))
                trips += van.drive(calls, midnight_s)
        each_van.append(np.array(trips).T)
    return Rounds(table_of(each_van, _KIND), sorted(plans, key=lambda plan: plan["time"]))


class _Van:
    """Its driver has a pace, skips and swaps stops, and goes to lunch, each to a degree."""

    def __init__(self, random: Random) -> None:
        self._random = random
        self.depot = random.choice(_DEPOTS)
        self.leaving_hour = random.uniform(7.5, 9)
        self._district = self._around(self.depot, 3000)
        self._regulars = [self._around(self._district, 2000) for _ in range(_REGULARS)]
        self._canteen = self._around(self._district, 1500)
        self._pace, self._dawdling = random.lognormvariate(0.1, 0.12), random.lognormvariate(0, 0.3)
        self._skipping, self._swapping = random.uniform(0, 0.08), random.uniform(0, 0.12)
        self._lunching = random.uniform(0.2, 0.9)

    def plan(self) -> list[_Call]:
        """From each address to the nearest that is left."""
        random, addresses, count = self._random, list[complex](), self._random.randint(6, 14)
        while len(addresses) < count:
            is_regular = random.random() < _REGULAR_SHARE
            at = random.choice(self._regulars) if is_regular else self._around(self._district, 2000)
            taken = [self.depot, self._canteen, *addresses]
            if all(abs(at - other) > _LEAST_APART_M for other in taken):
                addresses.append(at)
        calls, here = [], self.depot
        while addresses:
            here = addresses.pop(int(np.abs(np.array(addresses) - here).argmin()))
            calls.append(_Call(here, random.choice((180, 300, 300, 600, 900))))
        return calls

    def drive(self, planned: list[_Call], midnight_s: int) -> Iterator[tuple[float, ...]]:
        """Each trip's start and end times, its start and end, and its length."""
        random, here = self._random, self.depot
        now_s = midnight_s + 3600 * random.gauss(self.leaving_hour, 0.15)
        traffic = self._pace * random.lognormvariate(0, 0.08)
        calls = [call for call in planned if random.random() >= self._skipping]
        for at in range(len(calls) - 1):
            if random.random() < self._swapping:
                calls[at], calls[at + 1] = calls[at + 1], calls[at]
        calls.append(_Call(self.depot, 0))
        is_hungry = random.random() < self._lunching
        while calls:
            if is_hungry and len(calls) > 1 and now_s > midnight_s + 3600 * _LUNCH_HOUR:
                to, stay_s, is_hungry = self._canteen, random.uniform(1500, 2700), False
            else:
                to, service_s = calls.pop(0)
                stay_s = max(service_s * self._dawdling * random.lognormvariate(0, 0.35), 90)
            to = self._around(to, 12)
            end_s = now_s + _driving_s(here, to) * traffic * random.lognormvariate(0, 0.15)
            yield now_s, end_s, here.real, here.imag, to.real, to.imag, _road_m(here, to)
            here, now_s = to, end_s + stay_s

    def _around(self, point: complex, spread_m: float) -> complex:
        return point + complex(self._random.gauss(0, spread_m), self._random.gauss(0, spread_m))


def _road_m(start: complex, end: complex) -> float:
    return abs((end - start).real) + abs((end - start).imag) + 100


def _driving_s(start: complex, end: complex) -> float:
    road_m = _road_m(start, end)
    return 60 + road_m / (7 + 12 * road_m / (road_m + 14_000))


def _plan_record(
    vehicle_id: str, day: int, midnight_s: int, van: _Van, calls: list[_Call]
) -> dict[str, Any]:
    """The dispatcher's drives are those of empty roads, and its day has no lunch."""
    offset_s = int(utc_offsets_s(np.array([(midnight_s + 12 * 3600) * SECOND_US]), ZONE)[0])
    stops, here, now_s = [], van.depot, midnight_s + 3600 * van.leaving_hour
    for number, (at, service_s) in enumerate([*calls, _Call(van.depot, 0)], 1):
        drive_s = round(0.9 * _driving_s(here, at))
        lat, lon = to_degrees(np.array(at.real), np.array(at.imag))
        stop = {
            "stop_id": f"order-{day + 1}-{number}" if service_s else f"depot-{day + 1}",
            "lat": float(lat),
            "lon": float(lon),
            "planned_time": format_time(
                60 * math.ceil((now_s + drive_s) / 60) * SECOND_US, offset_s
            ),
            "drive_s": drive_s,
        }
        stops.append(stop | {"service_s": service_s} if service_s else stop)
        here, now_s = at, now_s + drive_s + service_s
    time = format_time((midnight_s + 6 * 3600) * SECOND_US, offset_s)
    return {"vehicle_id": vehicle_id, "time": time, "stops": stops}
