"""What it means when no position comes: a dead zone, a parked vehicle, or an end not seen."""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import HOUR_US, SECOND_US
from . import ignition, motion
from .records import NEVER, Limits, Track, is_named

# The longest silence that a trip outlasts, unless the vehicle was under way and kept going.
LONG_SILENCE_US = 900 * SECOND_US
# The longest that it outlasts even then.
DEAD_ZONE_US = 3 * HOUR_US
# Silent for this long without getting anywhere, a vehicle was parked, not at a red light.
_PARKED_SILENCE_S = 300.0
# A vehicle this fast on both sides of a short silence was held up, or its logger was.
_MOTORWAY_KMH = 80.0
# A vehicle that parks within this time or way of its last position, as in a garage, parks there.
_GARAGE_US, _GARAGE_M = 150 * SECOND_US, 1000.0
# However slow it was, it may be anywhere after this long.
_LOST_US = 600 * SECOND_US


@inner
def deadline_us(track: Track, limits: Limits) -> int:
    """The time at which silence ends the trip, whatever the next fix will say."""
    usual_us = _usual_deadline_us(track, limits)
    may_be_in_dead_zone = track.driving and track.off_us == NEVER and motion.is_under_way(track)
    if may_be_in_dead_zone and not limits.gap_us:
        return max(usual_us, track.alive_us + DEAD_ZONE_US)
    return usual_us


@inner
def least_patience_us(track: Track, limits: Limits) -> int:
    """No timer is shorter, however near the deadline is."""
    least_us = min(limits.off_us, limits.gap_us or limits.off_us)
    return least_us if track.off_us == NEVER else min(least_us, ignition.off_wait_us(track, limits))


@inner
def timer_was_due(track: Track, fix: FixRow, limits: Limits) -> bool:
    """Whether a timer may have ended the trip before this fix came."""
    silence_us = fix.time_us - track.heard_us
    is_long = silence_us >= least_patience_us(track, limits)
    return is_long and fix.time_us >= deadline_us(track, limits)


@inner
def breaks_track(track: Track, fix: FixRow, limits: Limits) -> bool:
    """Whether the silence before this fix ends the open trip, and makes the fix a first one."""
    if not track.awake:
        return True
    since_us = fix.time_us - track.last.time_us
    if track.off_us == NEVER and since_us < least_patience_us(track, limits):
        return False  # As with nearly every fix, which is spared the rest.
    if fix.time_us < _usual_deadline_us(track, limits):
        return False
    return fix.time_us >= deadline_us(track, limits) or not _crossed_dead_zone(track, fix)


@inner
def was_parked(track: Track, fix: FixRow, step_m: float, limits: Limits) -> bool:
    """Whether a silence too short to break the track was yet far longer than the way takes."""
    silence_us = fix.time_us - track.alive_us
    if limits.gap_us or fix.trip >= 0 or silence_us < _PARKED_SILENCE_S * SECOND_US:
        return False
    if (track.engine_on and fix.ignition == 0) or fix.time_us >= _usual_deadline_us(track, limits):
        return False
    if track.last.speed_kmh >= _MOTORWAY_KMH and fix.speed_kmh >= _MOTORWAY_KMH:
        return False
    return silence_us - motion.way_us(track, fix, step_m) >= _parked_silence_us(track, limits)


@inner
def go_on_unseen(track: Track, fix: FixRow, limits: Limits) -> None:
    """Apply a fix with no position, which may show that the vehicle is driving on."""
    if fix.time_us >= _usual_deadline_us(track, limits):
        return  # It may as well be of the next trip, which only a position can tell.
    # Trackers that have lost their fix repeat its speed, or report 0.
    has_speed = fix.speed_kmh > 0 and fix.speed_kmh != track.last.speed_kmh
    if ignition.reads_off(track, fix) and fix.trip >= 0:
        return
    running = (
        fix.ignition == 1 or fix.trip >= 0 or (has_speed and fix.speed_kmh >= motion.BRISK_KMH)
    )
    if not (track.engine_on or (track.driving and running)):
        return
    speed_m_s = fix.speed_kmh / 3.6 if has_speed else motion.last_speed_m_s(track)
    track.unseen_m += speed_m_s * (fix.time_us - track.alive_us) / SECOND_US
    track.alive_us = fix.time_us
    unseen_us = fix.time_us - track.last.time_us
    track.is_lost |= unseen_us > _GARAGE_US and track.unseen_m > _GARAGE_M
    track.is_lost |= unseen_us > _LOST_US and not motion.is_settled(track)


@inner
def _usual_deadline_us(track: Track, limits: Limits) -> int:
    named = is_named(track)
    if track.driving and named:
        return track.alive_us + max(LONG_SILENCE_US, limits.gap_us)
    if track.driving and track.off_us != NEVER:
        return track.off_us + ignition.off_wait_us(track, limits)
    if limits.gap_us and not named:
        return track.last.time_us + max(limits.gap_us, limits.merge_us)
    if track.driving and not track.engine_on and motion.is_standing(track, limits):
        return track.alive_us + _parked_silence_us(track, limits)
    return track.alive_us + max(LONG_SILENCE_US, limits.merge_us)


@inner
def _parked_silence_us(track: Track, limits: Limits) -> int:
    # One fix may go missing, even from the slowest tracker.
    interval_s = track.interval_s or motion.SLOWEST_INTERVAL_S
    least_s = 2 * _PARKED_SILENCE_S if track.engine_on else _PARKED_SILENCE_S
    # A longer `stop_s` says that the fleet's vehicles do stand that long on their way.
    stop_us = limits.stop_us if limits.stop_us == limits.idle_us else limits.merge_us
    return max(int(max(least_s, 2.5 * interval_s) * SECOND_US), stop_us)


@inner
def _crossed_dead_zone(track: Track, fix: FixRow) -> bool:
    """Whether a vehicle that fell silent while under way is still on that trip, or yet may be."""
    if not track.ids_are_void and fix.trip != track.start.trip:
        return False
    if math.isnan(fix.lat):
        return not ignition.reads_off(track, fix)
    if motion.beyond_top_speed(track.last, fix):
        return False
    brisk = fix.speed_kmh >= motion.BRISK_KMH
    if brisk and is_named(track):
        return True
    # Where there is no signal, roads wind more and are slower.
    way_s = 2 * motion.apart_m(track.last, fix) / max(motion.likely_speed_m_s(track, fix), 1.0)
    return (fix.time_us - track.alive_us) / SECOND_US < way_s + brisk * _PARKED_SILENCE_S
