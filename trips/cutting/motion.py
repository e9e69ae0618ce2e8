"""What positions and speeds say: whether a vehicle stands, has left, or could have got there.

A *rest* is a run of fixes around one spot. A vehicle is always in one, however briefly, and the
longer it has lasted, the more it takes to end it: parked trackers wander and report small speeds.
"""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import SECOND_US
from ..columns import EARTH_RADIUS_M
from .records import NEVER, Limits, Track

# This many times the jitter is too far to be jitter.
FAR = 3
# Parked receivers seldom report more.
BRISK_KMH = 10.0
BRISK_M_S = BRISK_KMH / 3.6
# A rest that has lasted this long is more than a slow stretch of the way.
SETTLED_US = 120 * SECOND_US
SLOWEST_INTERVAL_S = 300.0
TOP_SPEED_M_S = 55.0

DEGREE_M = math.radians(EARTH_RADIUS_M)
# Reflections throw a parked receiver far off for some seconds.
_FAR_PROOF_US = 20 * SECOND_US
# With no speed to go by, a rest this brief is part of the way.
_PASSING_US = 30 * SECOND_US


@inner
def wrapped(lon: float) -> float:
    return lon - 360 if lon > 180 else lon + 360 if lon < -180 else lon


@inner
def metres_between(lat: float, lon: float, to_lat: float, to_lon: float) -> float:
    """On a flat map around the two: a third of the haversine's work, and as good between fixes."""
    north = to_lat - lat
    east = wrapped(to_lon - lon) * math.cos(math.radians(lat + north / 2))
    return DEGREE_M * math.sqrt(north * north + east * east)


@inner
def metres_to(lat: float, lon: float, fix: FixRow) -> float:
    return metres_between(lat, lon, fix.lat, fix.lon)


@inner
def apart_m(fix: FixRow, other: FixRow) -> float:
    return metres_to(fix.lat, fix.lon, other)


@inner
def jitter_m(fix: FixRow, limits: Limits) -> float:
    return fix.accuracy_m if fix.accuracy_m > limits.jitter_m else limits.jitter_m


@inner
def reach_m(fix: FixRow, later: FixRow) -> float:
    """The farthest that a vehicle can have gone between two fixes."""
    # The extra seconds allow for loggers that repeat a position until they have a new one.
    seconds = (later.time_us - fix.time_us) / SECOND_US
    if math.isnan(fix.speed_kmh + later.speed_kmh):
        return TOP_SPEED_M_S * (seconds + 2)
    speed_m_s = max(fix.speed_kmh, later.speed_kmh) / 3.6
    return speed_m_s * (seconds + 10) + min(2 * seconds, TOP_SPEED_M_S) * seconds


@inner
def out_of_reach(fix: FixRow, later: FixRow, slack_m: float) -> bool:
    return apart_m(fix, later) > slack_m + reach_m(fix, later)


@inner
def top_speed_m(from_us: int, until_us: int) -> float:
    """The farthest that any vehicle gets in that time, with room for the positions' errors."""
    return TOP_SPEED_M_S * ((until_us - from_us) / SECOND_US + 4)


@inner
def beyond_top_speed(fix: FixRow, later: FixRow) -> bool:
    """As `out_of_reach`, but with no trust in the speeds that the fixes report."""
    return apart_m(fix, later) > top_speed_m(fix.time_us, later.time_us)


@inner
def last_speed_m_s(track: Track) -> float:
    if not math.isnan(track.last.speed_kmh):
        return track.last.speed_kmh / 3.6
    passing = track.last.time_us - track.rest.time_us < _PASSING_US
    leaving = track.outside_count > 0 and track.stride_m_s >= BRISK_M_S
    return track.cruise_m_s if passing or leaving else 0.0


@inner
def is_rolling(track: Track) -> bool:
    """Whether the last fix was brisk: by its speed, or if it has none, by the step to it."""
    if math.isnan(track.last.speed_kmh):
        return track.stride_m_s >= BRISK_M_S
    return track.last.speed_kmh >= BRISK_KMH


@inner
def is_under_way(track: Track) -> bool:
    """Whether the vehicle was going at a vehicle's pace at its last fix."""
    return last_speed_m_s(track) >= BRISK_M_S and not is_settled(track)


@inner
def likely_speed_m_s(track: Track, fix: FixRow) -> float:
    """The best guess of the speed from the last fix to this one, had the vehicle kept going."""
    speed_m_s = track.cruise_m_s
    for speed_kmh in (track.last.speed_kmh, fix.speed_kmh):
        if speed_kmh / 3.6 > speed_m_s:
            speed_m_s = speed_kmh / 3.6
    return speed_m_s


@inner
def way_us(track: Track, fix: FixRow, step_m: float) -> float:
    """How long the way from the last fix may have taken. Roads wind, and traffic holds one up."""
    return 1.5 * step_m / max(likely_speed_m_s(track, fix), 1.0) * SECOND_US


@inner
def learn_pace(track: Track, fix: FixRow, step_m: float, limits: Limits) -> None:
    seconds = (fix.time_us - track.last.time_us) / SECOND_US
    if seconds <= 0:
        return
    speed_m_s = step_m / seconds
    if step_m > 0 or 2 * seconds > track.interval_s:
        track.stride_m_s = speed_m_s
    elif fix.ignition == 0 and track.driving:
        return  # A status packet that repeats the position is off the tracker's beat.
    # It falls faster than it rises, since trackers report seldom while parked.
    interval_s = min(seconds, SLOWEST_INTERVAL_S)
    weight = 1.0 if track.interval_s == 0 else 0.5 if interval_s < track.interval_s else 0.25
    track.interval_s += weight * (interval_s - track.interval_s)
    driven = 0.5 <= speed_m_s <= 2 * TOP_SPEED_M_S
    if driven and (step_m > limits.jitter_m or not is_standing(track, limits)):
        weight = 1.0 if track.cruise_m_s == 0 else min(seconds / 60, 0.5)
        track.cruise_m_s += weight * (speed_m_s - track.cruise_m_s)


@inner
def is_settled(track: Track) -> bool:
    return track.last.time_us - track.rest.time_us >= SETTLED_US


@inner
def is_standing(track: Track, limits: Limits) -> bool:
    """Whether the vehicle stood at its last fix."""
    return track.last.speed_kmh < limits.moving_kmh or is_settled(track)


@inner
def begin_rest(track: Track, fix: FixRow, limits: Limits) -> None:
    track.rest = fix
    track.rest_count, track.outside_count, track.far_us = 1, 0, NEVER
    track.rest_is_slow = not fix.speed_kmh >= limits.moving_kmh


@inner
def extend_rest(track: Track, fix: FixRow) -> None:
    rest = track.rest
    track.rest_count = min(track.rest_count + 1, 10_000)
    rest.lat += (fix.lat - rest.lat) / track.rest_count
    rest.lon = wrapped(rest.lon + wrapped(fix.lon - rest.lon) / track.rest_count)


@inner
def stopped_further_on(track: Track, fix: FixRow, step_m: float) -> bool:
    """Whether two fixes agree so well on a nearby spot that a rest of few was just the way in."""
    few = track.outside_count > 0 and track.rest_count <= 4
    return few and 4 * step_m < apart_m(track.rest, fix)


@inner
def ends_rest(track: Track, fix: FixRow, step_m: float, limits: Limits) -> bool:
    """Whether this fix of an open trip shows that the vehicle has not yet stopped for good."""
    moving = fix.speed_kmh >= limits.moving_kmh
    away_m, radius_m = apart_m(track.rest, fix), jitter_m(fix, limits)
    if away_m > FAR * radius_m or (moving and limits.trust_speed):
        return True
    # Jitter falls on all sides, while a vehicle that leaves stays on one.
    outside = away_m > radius_m
    track.outside_count = (track.outside_count + 1 if step_m < away_m else 1) if outside else 0
    track.outside_count = min(track.outside_count, 3)
    if is_settled(track):
        return moving and track.last.speed_kmh >= limits.moving_kmh and track.outside_count >= 2
    if not moving:
        # A standstill is dated by its first slow fix.
        return not track.rest_is_slow or track.outside_count == 3
    # A speed that stays high at one spot is stale: the tracker repeats its last.
    stale = step_m == 0 and fix.speed_kmh == track.last.speed_kmh
    return outside or (fix.speed_kmh >= BRISK_KMH and not stale)


@inner
def proves_trip(track: Track, fix: FixRow, away_m: float, limits: Limits) -> bool:
    """Whether a vehicle that was parked, and is now this far from there, has surely left."""
    moving = fix.speed_kmh >= limits.moving_kmh
    brisk = fix.speed_kmh >= BRISK_KMH or (moving and limits.trust_speed)
    track.brisk_count = min(track.brisk_count + 1, 2) if brisk else 0
    radius_m = jitter_m(fix, limits)
    # Some trackers keep the last trip's id while parked, so only a new id vouches for a trip.
    if fix.trip >= 0 and fix.trip != track.ended_trip:
        was_moving = moving or track.last.speed_kmh >= limits.moving_kmh
        if brisk or away_m > (radius_m if was_moving else 2 * radius_m):
            return True
    if away_m <= FAR * radius_m:
        track.far_us = NEVER
        return away_m > radius_m and track.brisk_count >= (1 if track.engine_on else 2)
    under_way = brisk or track.engine_on or track.last.speed_kmh >= BRISK_KMH
    if track.far_us == NEVER:
        track.far_us = fix.time_us
        under_way |= 2 * apart_m(track.last, fix) < away_m  # It got this far step by step.
    return under_way or fix.time_us - track.far_us >= _FAR_PROOF_US
