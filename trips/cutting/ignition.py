"""How far to believe the ignition. Status packets misreport it, and its wire may break.

An "off" from a vehicle that stands ends its trip within seconds. But some trackers read off at
every red light, as an engine with stop-start does, so one false "off" makes the next ones wait.
"""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import SECOND_US
from . import motion
from .records import NEVER, Limits, Track

# A tracker that used to repeat its reading, and has sent none for this long, no longer has one.
_READING_LASTS_US = 600 * SECOND_US
_SUSTAINED_US = 30 * SECOND_US
# A false "off" is held against a tracker for this many trips.
_DOUBTED_TRIPS = 10
# After this many with no doubt, its "off" is believed without waiting for its next fix.
_TRUSTED_TRIPS = 3
# A fix that is due just as the wait is over gets this long to come before the timer.
_TIMER_SLACK_US = 2 * SECOND_US


@inner
def reads_off(track: Track, fix: FixRow) -> bool:
    return fix.ignition == 0 and track.ignition_wired


@inner
def note_reading(track: Track, fix: FixRow) -> None:
    """Stop holding on to an "on" once the field has stopped coming."""
    if fix.ignition >= 0:
        track.reading_repeats = fix.ignition == 1 and track.engine_on
        track.reading_us = fix.time_us
    elif track.reading_repeats and fix.time_us - track.reading_us >= _READING_LASTS_US:
        track.engine_on = track.reading_repeats = False


@inner
def note_trip_end(track: Track) -> None:
    track.off_credit = min(track.off_credit + 1, _TRUSTED_TRIPS)


@inner
def take_back_off(track: Track, fix: FixRow, limits: Limits) -> None:
    """The open trip goes on. An "off" too brief to have ended it, like a stall, casts no doubt."""
    if fix.time_us - track.off_us >= limits.quick_off_us:
        track.off_credit = -_DOUBTED_TRIPS
    track.off_us, track.had_pulled_up = NEVER, False


@inner
def note_switching_on(track: Track, fix: FixRow, limits: Limits) -> None:
    """A trip that ended only just now would have gone on, had its "off" been made to wait."""
    if fix.time_us - track.closed_us < _blip_us(track, limits):
        track.off_credit = -_DOUBTED_TRIPS


@inner
def off_wait_us(track: Track, limits: Limits) -> int:
    """How long silence after an "off" must last. A slow tracker's next fix may yet disprove it."""
    if track.had_pulled_up and track.off_credit >= 0 and limits.quick_off_us < limits.off_us:
        beats = 0.0 if track.off_credit == _TRUSTED_TRIPS else 1.5
        beat_us = min(int(beats * track.interval_s * SECOND_US), _blip_us(track, limits))
        return max(limits.quick_off_us + _TIMER_SLACK_US, beat_us)
    if _was_rolling(track):
        return max(limits.off_us, int(2.5 * track.interval_s * SECOND_US))
    return _blip_us(track, limits)


@inner
def stays_off(track: Track, fix: FixRow, limits: Limits) -> bool:
    """Whether the fix finds the vehicle standing where the open trip's ignition went off."""
    if track.off_us == NEVER or fix.ignition == 1 or fix.speed_kmh >= limits.moving_kmh:
        return False
    return not motion.apart_m(track.last, fix) > motion.jitter_m(fix, limits)


@inner
def confirms_off(track: Track, fix: FixRow, limits: Limits) -> bool:
    """Whether the trip is over early. Within one beat, the fix may be one more status packet."""
    wait_us = max(limits.quick_off_us, int(0.9 * track.interval_s * SECOND_US))
    is_due = track.off_credit >= 0 and fix.time_us - track.off_us >= wait_us
    return is_due and stays_off(track, fix, limits)


@inner
def disproves_off(track: Track, fix: FixRow, limits: Limits) -> bool:
    """Whether the open trip goes on, although the ignition read off at its last fix."""
    off_for_us = fix.time_us - track.off_us
    if fix.ignition == 1 and off_for_us < _blip_us(track, limits):
        return True
    step_m, radius_m = motion.apart_m(track.last, fix), motion.jitter_m(fix, limits)
    drives = step_m > radius_m and fix.speed_kmh >= motion.BRISK_KMH
    drives |= step_m > motion.FAR * radius_m and _was_rolling(track)
    if not drives or off_for_us - motion.way_us(track, fix, step_m) >= limits.off_us:
        return False
    if fix.ignition == 0:
        track.moves_while_off += 1
        track.ignition_wired &= track.moves_while_off < 2
    return True


@inner
def moves_while_off(track: Track, fix: FixRow, away_m: float, limits: Limits) -> bool:
    """Whether a vehicle that was parked with the ignition off seems to drive at this fix."""
    if track.odometer_works and fix.odometer_m == track.start.odometer_m:
        return False  # It is towed, or on a ferry.
    seconds = (fix.time_us - track.last.time_us) / SECOND_US
    gained_m = away_m - motion.apart_m(track.rest, track.last)
    gets_on = away_m > motion.jitter_m(fix, limits) and gained_m > motion.BRISK_M_S / 2 * seconds
    if math.isnan(fix.speed_kmh) or track.moves_while_off > 0:
        return gets_on or fix.speed_kmh >= motion.BRISK_KMH
    return fix.speed_kmh >= motion.BRISK_KMH


@inner
def is_outweighed(track: Track, fix: FixRow, away_m: float, limits: Limits) -> bool:
    """Whether those moves add up to a drive, so that the wire must be broken."""
    return (
        track.moves_while_off >= (3 if math.isnan(fix.speed_kmh) else 2)
        and away_m > 2 * motion.FAR * motion.jitter_m(fix, limits)
        and fix.time_us - track.start.time_us >= _SUSTAINED_US
    )


@inner
def _blip_us(track: Track, limits: Limits) -> int:
    """An "off" is no stop if "on" follows within this time, which allows for the tracker's beat."""
    beat_us = int(1.5 * track.interval_s * SECOND_US)
    return max(limits.off_us, min(beat_us, 3 * limits.off_us // 2))


@inner
def _was_rolling(track: Track) -> bool:
    at_pace = track.stride_m_s >= max(motion.BRISK_M_S, track.cruise_m_s / 2)
    return at_pace or track.last.speed_kmh >= motion.BRISK_KMH
