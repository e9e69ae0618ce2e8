"""Whether to believe the first waiting fix, by the fixes before it and the *witnesses* after it.

A vehicle that seems to have leapt to a spot and to stand there was not driven: either the spot is
wrong, as a cell mast's is, or the position before it was stale. The spot is remembered as the
*stray*, and the first fix away from it shows which of the two was true.
"""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import SECOND_US
from . import motion
from .records import Limits, Track

# SPIKE and SCRAMBLED are wild: alone, or among others that agree with nothing. LEAP finds the
# stray, and AT_STRAY is a later fix there. ELSEWHERE is true, but the position before it was not.
GOOD, UNDECIDED, SPIKE, SCRAMBLED, LEAP, AT_STRAY, ELSEWHERE = range(7)

# After this many wild fixes in a row, one that looks right may do so by chance.
_BURST = 4
# The witnesses that a fix out of reach needs, and the most that are awaited while they stay at it.
_WITNESSES, _MOST_WITNESSES = 3, 5
_LONGEST_HOP_US = 1200 * SECOND_US
# A whole trip does not fit between two fixes that are no further apart.
_SHORTEST_TRIP_US = 90 * SECOND_US
_STOOD_US = 30 * SECOND_US


@inner
def judge_trip_id(track: Track, no_more: bool) -> int:
    """SCRAMBLED if ids now begin to change with every fix, as a trip meter's readings do."""
    waiting, fix = track.waiting, track.waiting[0]
    if fix.trip < 0 or fix.trip == track.start.trip or track.ids_are_void:
        return GOOD
    for at in range(1, 3):
        if at == track.waiting_count:
            return GOOD if no_more else UNDECIDED
        trip = waiting[at].trip
        if trip < 0 or trip in (fix.trip, waiting[at - 1].trip, track.start.trip):
            return GOOD
    return SCRAMBLED


@inner
def judge(track: Track, is_first: bool, no_more: bool, limits: Limits) -> int:
    """The verdict on the fix. It is never UNDECIDED if `no_more` witnesses will come."""
    fix, last = track.waiting[0], track.last
    if math.isnan(fix.lat):
        return GOOD
    radius_m = motion.jitter_m(fix, limits)
    if is_first:
        return _judge_first(track, radius_m, no_more)
    if track.driving and fix.trip >= 0 and fix.trip != track.start.trip:
        # Two trips of one vehicle may overlap, and then the open one goes on.
        if track.waiting_count == 1:
            return GOOD if no_more else UNDECIDED
        return SPIKE if track.waiting[1].trip == track.start.trip else GOOD
    if track.has_stray and _is_at_stray(track, fix, limits):
        return AT_STRAY

    step_m = motion.apart_m(last, fix)
    if step_m <= radius_m:
        return GOOD
    parked = stood(track, limits) and not fix.speed_kmh >= limits.moving_kmh
    expected = not parked and step_m <= radius_m + _expected_m(track, last, fix)
    if expected and track.wild_count < _BURST:
        return GOOD
    return _judge_surprise(track, step_m, parked, no_more, limits)


@inner
def stood(track: Track, limits: Limits) -> bool:
    last = track.last
    return last.speed_kmh < limits.moving_kmh or last.time_us - track.rest.time_us >= _STOOD_US


@inner
def _judge_first(track: Track, radius_m: float, no_more: bool) -> int:
    """A first fix is wild if the next two are out of its reach: receivers wake with a stale one."""
    for at in range(1, min(track.waiting_count, 3)):
        if not motion.out_of_reach(track.waiting[0], track.waiting[at], radius_m):
            return GOOD
    if track.waiting_count >= 3:
        return SPIKE
    return GOOD if no_more else UNDECIDED


@inner
def _judge_surprise(
    track: Track, step_m: float, parked: bool, no_more: bool, limits: Limits
) -> int:
    """The fix is further from the last than the vehicle's pace explains."""
    waiting, fix, last = track.waiting, track.waiting[0], track.last
    radius_m = motion.jitter_m(fix, limits)
    # A position that stayed while the speed was high was frozen, and now catches up.
    frozen = last.speed_kmh >= limits.moving_kmh and track.stride_m_s == 0
    catches_up = frozen and step_m <= motion.top_speed_m(track.mark_us, fix.time_us)
    impossible = not catches_up and motion.out_of_reach(last, fix, radius_m)
    too_far = not catches_up and step_m > radius_m + _longest_hop_m(track, fix, parked, limits)
    sudden = impossible or too_far
    # An engine that ran and is now off vouches for a short drive.
    hopped = parked and not (track.engine_on and fix.ignition == 0)
    needed = _WITNESSES if impossible or track.wild_count else 1
    stays = is_far = step_m > motion.FAR * radius_m
    heard = agreed = latest_agreed = 0
    while True:
        if heard + 1 == track.waiting_count:
            if no_more:
                break
            return UNDECIDED
        heard += 1
        later = waiting[heard]
        if _passes_by(track, heard, sudden, limits):
            returns = parked and motion.apart_m(last, later) <= radius_m
            if returns and is_far and not track.wild_count:
                return LEAP
            return SPIKE if heard == 1 else SCRAMBLED
        if not motion.beyond_top_speed(waiting[latest_agreed], later):
            agreed, latest_agreed = agreed + 1, heard
        on_m = motion.apart_m(fix, later)
        stays &= on_m == 0 or ((hopped or sudden) and _stands_at(later, on_m, step_m, limits))
        # From one mast the position may go to another before it comes back.
        all_stand = fix.speed_kmh < limits.moving_kmh and later.speed_kmh < limits.moving_kmh
        may_return = stays or (hopped and all_stand and heard < _WITNESSES)
        waited = heard == _MOST_WITNESSES or later.time_us - fix.time_us >= _LONGEST_HOP_US
        if heard >= needed and (waited or not may_return):
            break

    stands = fix.speed_kmh < limits.moving_kmh or (math.isnan(fix.speed_kmh) and heard > 0)
    too_brief = hopped and not track.driving and fix.time_us - last.time_us <= _SHORTEST_TRIP_US
    if stays and stands and (sudden or too_brief):
        return LEAP
    if impossible and heard == 0:
        return SPIKE
    if needed > 1 and agreed < (heard if impossible else heard - 1):
        return SCRAMBLED
    return ELSEWHERE if not track.driving and _cannot_have_set_out(track, fix, limits) else GOOD


@inner
def _passes_by(track: Track, witness: int, sudden: bool, limits: Limits) -> bool:
    """Whether a witness follows on from the last fix so well that the one between is a detour."""
    fix, last, later = track.waiting[0], track.last, track.waiting[witness]
    radius_m = motion.jitter_m(fix, limits)
    back_m, on_m = motion.apart_m(last, later), motion.apart_m(fix, later)
    if 2 * back_m < min(motion.apart_m(last, fix), on_m):
        return True
    if sudden and not motion.out_of_reach(last, later, radius_m):
        # With no speed, the pace of a vehicle that has just set out is not known.
        sets_out = witness == 1 and not track.driving and math.isnan(later.speed_kmh)
        far_m = motion.FAR * radius_m
        if back_m < on_m or (sets_out and on_m > far_m and motion.beyond_top_speed(last, fix)):
            return True
    if later.speed_kmh < limits.moving_kmh or not back_m <= _expected_m(track, last, later):
        return False
    if witness == 1 and on_m > radius_m and motion.beyond_top_speed(last, fix):
        return True
    # A vehicle that has only sped up is no detour, however far it outruns its known pace.
    if motion.apart_m(last, fix) + on_m <= 1.5 * back_m:
        return False
    return (sudden and witness == 1) or on_m > radius_m + _expected_m(track, fix, later)


@inner
def _expected_m(track: Track, fix: FixRow, later: FixRow) -> float:
    return 1.5 * motion.likely_speed_m_s(track, later) * (later.time_us - fix.time_us) / SECOND_US


@inner
def _longest_hop_m(track: Track, fix: FixRow, parked: bool, limits: Limits) -> float:
    """The farthest that the vehicle can have gone since its last fix, if it stands at this one."""
    if not (parked or fix.speed_kmh < limits.moving_kmh):
        return math.inf
    seconds = (fix.time_us - track.last.time_us) / SECOND_US + 2
    if parked:
        return min(seconds / 2, _pace_from_rest_m_s(seconds)) * seconds
    return max(_pace_from_rest_m_s(seconds), 1.5 * motion.likely_speed_m_s(track, fix)) * seconds


@inner
def _cannot_have_set_out(track: Track, fix: FixRow, limits: Limits) -> bool:
    """Whether the fix is too far from where the vehicle was parked to have been driven to."""
    start = track.start
    if not (start.speed_kmh < limits.moving_kmh <= fix.speed_kmh):
        return motion.beyond_top_speed(start, fix)
    seconds = (fix.time_us - start.time_us) / SECOND_US + 2
    pace_m_s = max(_pace_from_rest_m_s(seconds), 1.5 * fix.speed_kmh / 3.6)
    return motion.apart_m(start, fix) > motion.FAR * limits.jitter_m + pace_m_s * seconds


@inner
def _pace_from_rest_m_s(seconds: float) -> float:
    """The highest mean speed over a stretch that begins or ends at a standstill."""
    return min(25 + seconds / 20, motion.TOP_SPEED_M_S)


@inner
def _stands_at(fix: FixRow, away_m: float, leap_m: float, limits: Limits) -> bool:
    """Whether a fix this far from a spot is still at it. One that is far off also scatters more."""
    radius_m = motion.jitter_m(fix, limits)
    if fix.speed_kmh < limits.moving_kmh:
        radius_m = max(radius_m, min(leap_m / 4, 500.0))
    return not (away_m > radius_m or fix.speed_kmh >= motion.BRISK_KMH)


@inner
def _is_at_stray(track: Track, fix: FixRow, limits: Limits) -> bool:
    """If instead the fix sets out from the stray, the vehicle is moved there."""
    lat, lon, last = track.stray_lat, track.stray_lon, track.last
    away_m = motion.metres_to(lat, lon, fix)
    if _stands_at(fix, away_m, motion.metres_to(lat, lon, last), limits):
        return True
    if away_m < motion.apart_m(last, fix):
        track.has_stray, last.lat, last.lon = False, lat, lon
        if not track.driving:
            track.start.lat = track.rest.lat = track.mark_lat = lat
            track.start.lon = track.rest.lon = track.mark_lon = lon
            track.unproven_count = 0
    return False
