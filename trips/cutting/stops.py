"""Places where a vehicle is expected to stop, so that a short stop there ends its trip."""

import math
from collections.abc import Iterable

from ...jit.compiling import inner
from ...jit.rows import Row, Rows
from ...schemas.times import SECOND_US
from . import ignition, motion
from .records import NEVER, Limits, Track, is_named


class ExpectedStop(Row):
    """A disc in which `standing_s` at a standstill, or the ignition going off, ends a trip."""

    lat: float
    lon: float
    radius_m: float
    standing_s: float


def expected_stops(discs: Iterable[tuple[float, float, float, float]]) -> Rows[ExpectedStop]:
    """A table for `LiveCutter.push`, from each disc's lat, lon, radius_m and standing_s."""
    rows = list(discs)
    table = ExpectedStop.zeros(len(rows))
    table[:] = rows
    return table


NO_STOPS = expected_stops([])


@inner
def is_switched_off_at_one(track: Track, stops: Rows[ExpectedStop]) -> bool:
    """An "off" from a vehicle that is still rolling counts once a later fix has not denied it."""
    last = track.last
    is_off = ignition.reads_off(track, last) if is_named(track) else track.off_us != NEVER
    if track.is_lost or not is_off:
        return False
    rolling = last.speed_kmh >= motion.BRISK_KMH
    rolling |= math.isnan(last.speed_kmh) and track.stride_m_s >= motion.BRISK_M_S
    if rolling and track.heard_us <= last.time_us:
        return False
    return _standing_needed_s(last.lat, last.lon, stops) < math.inf


@inner
def has_stood_at_one(track: Track, stops: Rows[ExpectedStop], limits: Limits) -> bool:
    last, rest = track.last, track.rest
    stood_s = (last.time_us - rest.time_us) / SECOND_US
    if stood_s == 0 or track.outside_count or last.speed_kmh >= limits.moving_kmh:
        return False
    return not track.is_lost and stood_s >= _standing_needed_s(rest.lat, rest.lon, stops)


@inner
def _standing_needed_s(lat: float, lon: float, stops: Rows[ExpectedStop]) -> float:
    """The least of the discs that hold the position, or infinity."""
    least_s = math.inf
    for at in range(len(stops)):
        stop = stops[at]
        near = abs(stop.lat - lat) * motion.DEGREE_M <= stop.radius_m
        if near and motion.metres_between(lat, lon, stop.lat, stop.lon) <= stop.radius_m:
            least_s = min(least_s, stop.standing_s)
    return least_s
