"""Synthetic copies of a vehicle's routes, so that weights do not lean on one fleet's ways.

A copy may be a walker, a cyclist or a lorry, with another tracker. Real roads and habits remain.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.en_route.zones import Zone, Zones
from ...schemas.fix_rows import FIX
from ...schemas.times import SECOND_US
from ...trips.columns import Floats
from ...trips.segmenting.logs import Route
from .replay import Log

_DEGREE_M = 111_195.0
# The columns of a track: seconds since its start, metres east and north, and metres by road.
_TIME, _X, _Y, _ROAD = range(4)
_SAME_PARKING_M, _SAME_STOP_M = 350.0, 1500.0


class Traveller(NamedTuple):
    """How a copy differs from the real vehicle."""

    scale: float
    speed: float
    speed_spread: float
    interval_s: float
    noise_m: float
    parks_exactly: bool
    round_trip_share: float
    pause_share: float


def random_traveller(random: np.random.Generator) -> Traveller:
    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    is_slow = random.random() < 0.5
    scale = between(0.15, 1) if is_slow else between(0.6, 4)
    speed = between(0.1, 0.6) if is_slow else between(0.6, 2)
    sparsest_s = min(300.0, 150 * scale / speed)
    return Traveller(
        scale,
        speed,
        speed_spread=between(0.1, 0.7) if is_slow else between(0.02, 0.3),
        interval_s=between(30, max(sparsest_s, 30)) if random.random() < 0.35 else between(6, 20),
        noise_m=between(2, 25),
        parks_exactly=random.random() < 0.6,
        round_trip_share=random.uniform(0, 0.15) * (random.random() < 0.5),
        pause_share=random.uniform(0, 0.5 if is_slow else 0.15),
    )


def copy_of(log: Log, traveller: Traveller, random: np.random.Generator) -> Log:
    """The copy lies around latitude 0, longitude 0, and has no odometer."""
    first, copies, free_us = log[0].fixes[0], list[Route](), 0
    parkings, parked = np.empty((0, 2)), None
    for route in log:
        fixes = route.fixes
        east = ((fixes["lon"] - first["lon"] + 180) % 360 - 180) * np.cos(np.radians(first["lat"]))
        places = np.column_stack([east, fixes["lat"] - first["lat"]]) * _DEGREE_M
        times_s = (fixes["time_us"] - fixes["time_us"][0]) / SECOND_US
        track = np.column_stack([times_s, places, _along(places)])
        if traveller.parks_exactly:
            if parked is not None and math.dist(parked, places[0]) < _SAME_STOP_M:
                track = _reversed(_extended(_reversed(track), parked))
            gaps_m = np.hypot(*(parkings - places[-1]).T)
            if len(gaps_m) and gaps_m.min() < _SAME_PARKING_M:
                track = _extended(track, parkings[gaps_m.argmin()] + random.normal(0, 20, 2))
            else:
                parkings = np.vstack([parkings, places[-1]])
        if random.random() < traveller.round_trip_share:
            track = np.vstack([track, _reversed(track)[1:] + track[-1] * (1, 0, 0, 1)])
        parked = track[-1, _X : _Y + 1].copy()
        start_us = max(int(fixes["time_us"][0]), free_us)
        copies.append(
            _recorded(route, _retimed(track, traveller, random), start_us, traveller, random)
        )
        free_us = int(copies[-1].fixes["time_us"][-1]) + 300 * SECOND_US
    return copies


def zones_for(log: Log, random: np.random.Generator) -> Zones:
    """Circles at some of a copy's own ends, among others where it may never go."""
    ends = np.array([route.fixes[["lat", "lon"]][-1].tolist() for route in log])
    own = ends[random.random(len(ends)) < random.uniform(0.02, 0.5)]
    others = ends[random.integers(len(ends), size=int(len(own) * random.exponential(1.5)))]
    others = others + random.normal(0, 1, others.shape) * ends.std(axis=0) / 2
    centres = np.vstack([own + random.normal(0, 30 / _DEGREE_M, own.shape), others]).tolist()
    radii_m = random.uniform(80, 250, len(centres)).tolist()
    circles = zip(centres, radii_m, strict=True)
    return Zones([Zone.circle("", lat, lon, radius_m) for (lat, lon), radius_m in circles])


def _along(places: Floats) -> Floats:
    return np.concatenate([[0.0], np.hypot(*np.diff(places, axis=0).T).cumsum()])


def _reversed(track: Floats) -> Floats:
    back = track[::-1].copy()
    back[:, [_TIME, _ROAD]] = (track[-1] - back)[:, [_TIME, _ROAD]]
    return back


def _extended(track: Floats, place: Floats) -> Floats:
    last = track[-1]
    metres = math.dist(last[_X : _Y + 1], place)
    return np.vstack([track, (last[_TIME] + 5 + metres / 7, *place, last[_ROAD] + metres)])


def _retimed(track: Floats, traveller: Traveller, random: np.random.Generator) -> Floats:
    speed = traveller.speed * math.exp(random.normal(0, traveller.speed_spread))
    track = track * traveller.scale / (speed, 1, 1, 1)
    if random.random() < traveller.pause_share:
        row = int(random.integers(len(track)))
        track = np.vstack([track[: row + 1], track[row:]])
        track[row + 1 :, _TIME] += random.exponential(150)
    return track


def _recorded(
    route: Route, track: Floats, start_us: int, traveller: Traveller, random: np.random.Generator
) -> Route:
    duration_s = max(track[-1, _TIME], 1.0)
    # Long tracks are thinned, as the path would thin them, to keep fitting quick.
    times_s = np.arange(0, duration_s - 0.5, max(traveller.interval_s, duration_s / 100))
    times_s = np.append(times_s, duration_s)
    fixes = np.zeros(len(times_s), FIX)
    fixes["time_us"] = start_us + times_s * SECOND_US
    fixes["offset_s"] = route.fixes["offset_s"][0]
    fixes["odometer_m"] = fixes["accuracy_m"] = fixes["speed_kmh"] = np.nan
    for name, column in ("lon", _X), ("lat", _Y):
        metres = np.interp(times_s, track[:, _TIME], track[:, column])
        fixes[name] = (metres + random.normal(0, traveller.noise_m, len(metres))) / _DEGREE_M
    return route._replace(fixes=fixes, distance_m=float(track[-1, _ROAD]))
