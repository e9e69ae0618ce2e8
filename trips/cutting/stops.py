"""Places where a vehicle is expected to stop, so that a short stop there ends its trip."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ...jit.compiling import inner
from ...jit.rows import Floats
from ...schemas.times import SECOND_US
from . import ignition, motion
from .records import NEVER, Limits, Track, is_named

# A row for each disc. Plain numbers, which cost less than records do to hand to a kernel.
ExpectedStops: TypeAlias = Floats
_LAT, _LON, _RADIUS_M, _STANDING_S = range(4)


def expected_stops(discs: Iterable[tuple[float, float, float, float]]) -> ExpectedStops:
    """A table for `LiveCutter.push`, from each disc's lat, lon, radius_m and standing_s.

    In a disc, a standstill of `standing_s` ends a trip, and so does the ignition going off.
    """
    return np.array(list(discs), np.float64).reshape(-1, 4)


NO_STOPS = expected_stops([])


@inner
def is_switched_off_at_one(track: Track, stops: ExpectedStops) -> bool:
    """An "off" from a vehicle that is still rolling counts once a later fix has not denied it."""
    last = track.last
    is_off = ignition.reads_off(track, last) if is_named(track) else track.off_us != NEVER
    if track.is_lost or not is_off:
        return False
    if motion.is_rolling(track) and track.heard_us <= last.time_us:
        return False
    return _standing_needed_s(last.lat, last.lon, stops) < math.inf


@inner
def has_stood_at_one(track: Track, stops: ExpectedStops, limits: Limits) -> bool:
    last, rest = track.last, track.rest
    stood_s = (last.time_us - rest.time_us) / SECOND_US
    if stood_s == 0 or track.outside_count or last.speed_kmh >= limits.moving_kmh:
        return False
    return not track.is_lost and stood_s >= _standing_needed_s(rest.lat, rest.lon, stops)


@inner
def _standing_needed_s(lat: float, lon: float, stops: ExpectedStops) -> float:
    """The least of the discs that hold the position, or infinity."""
    least_s = math.inf
    for at in range(len(stops)):
        stop_lat, radius_m = stops[at, _LAT], stops[at, _RADIUS_M]
        near = abs(stop_lat - lat) * motion.DEGREE_M <= radius_m
        if near and motion.metres_between(lat, lon, stop_lat, stops[at, _LON]) <= radius_m:
            least_s = min(least_s, stops[at, _STANDING_S])
    return least_s
