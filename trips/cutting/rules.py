"""Start and end one vehicle's trips, given its fixes in order: by trip id, ignition or motion."""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import HOUR_US, SECOND_US
from . import motion
from .records import (
    END,
    MAX_UNPROVEN,
    NEVER,
    ON_TRIP,
    START,
    Limits,
    Output,
    Track,
    emit,
)

# The longest silence that a trip outlasts, as in a tunnel or a dead zone.
LONG_SILENCE_US = 900 * SECOND_US
# Silent for this long without getting anywhere, a vehicle was parked, not at a red light.
_PARKED_SILENCE_S = 300.0
# An engine may warm up this long and still date the trip's start.
_WARM_UP_US = 600 * SECOND_US
# A vehicle that has not proven a trip after this long has only been moved a little.
_PROOF_US = 300 * SECOND_US


@inner
def deadline_us(track: Track, limits: Limits) -> int:
    """The time at which silence ends the trip, whatever the next fix will say."""
    if track.driving and track.start.trip >= 0:
        return track.heard_us + max(LONG_SILENCE_US, limits.gap_us)
    if track.driving and track.off_us != NEVER:
        return track.off_us + limits.off_us
    if limits.gap_us and track.start.trip < 0:
        return track.last.time_us + max(limits.gap_us, limits.merge_us)
    if track.engine_on or track.start.trip >= 0:
        return track.heard_us + max(LONG_SILENCE_US, limits.merge_us)
    if track.driving and motion.is_standing(track, limits):
        return track.last.time_us + _parked_silence_us(track, limits)
    return track.last.time_us + max(LONG_SILENCE_US, limits.merge_us)


@inner
def fall_asleep(track: Track, out: Output) -> None:
    """End the open trip at its last fix. The next fix is the first of whatever follows."""
    if track.driving:
        path_m = track.path_m + motion.metres_to(track.mark_lat, track.mark_lon, track.last)
        _end(track, track.last, path_m, out)
    track.awake, track.engine_on, track.unproven_count = False, False, 0


@inner
def take(track: Track, fix: FixRow, limits: Limits, out: Output) -> None:
    """Apply the next fix, which comes before the deadline or finds the track asleep."""
    silence_us, track.heard_us = fix.time_us - track.heard_us, fix.time_us
    if fix.trip >= 0 and fix.trip != track.start.trip:
        fall_asleep(track, out)
    if _is_off_trip(track, fix, limits, out):
        return
    switched_on = fix.ignition == 1 and not track.engine_on
    switched_off = fix.ignition == 0 and fix.trip < 0 and track.ignition_wired
    if math.isnan(fix.lat):
        if switched_off and track.driving:
            track.off_us = track.last.time_us = fix.time_us
            track.last.offset_s = fix.offset_s
        track.engine_on &= not switched_off
        return

    step_m = motion.apart_m(track.last, fix)
    if not track.engine_on:  # Only a running engine makes a fix with no position a sign of life.
        silence_us = fix.time_us - track.last.time_us
    if track.awake and _was_parked(track, fix, silence_us, step_m, limits):
        fall_asleep(track, out)
    if not track.awake:
        _set_out_from(track, fix, limits)
    else:
        motion.learn_pace(track, fix, step_m, limits)
        if track.driving:
            _drive(track, fix, step_m, limits, out)
        else:
            _wait_for_proof(track, fix, limits, out)
    track.last = fix

    if fix.ignition == 1:
        track.engine_on = track.ignition_wired = True
        if switched_on and track.start.time_us == fix.time_us:
            track.start_pinned_us = fix.time_us + _WARM_UP_US
    elif switched_off:
        track.engine_on = False
        if track.driving:
            track.off_us = fix.time_us


@inner
def _is_off_trip(track: Track, fix: FixRow, limits: Limits, out: Output) -> bool:
    """Whether the fix lacks the open trip's id, or its engine, so that the trip may be over."""
    if not track.driving:
        return False
    if track.start.trip >= 0 and fix.trip < 0:
        if track.off_us == NEVER:
            track.off_us = fix.time_us
        if fix.time_us - track.off_us < limits.off_us:
            return True
        fall_asleep(track, out)
    elif track.start.trip >= 0 or fix.ignition == 1:
        track.off_us = NEVER
    return track.off_us != NEVER


@inner
def _parked_silence_us(track: Track, limits: Limits) -> int:
    # One fix may go missing, even from the slowest tracker.
    interval_s = track.interval_s or motion.SLOWEST_INTERVAL_S
    least_s = 2 * _PARKED_SILENCE_S if track.engine_on else _PARKED_SILENCE_S
    # A longer `stop_s` says that the fleet's vehicles do stand that long on their way.
    stop_us = limits.stop_us if limits.stop_us == limits.idle_us else limits.merge_us
    return max(int(max(least_s, 2.5 * interval_s) * SECOND_US), stop_us)


@inner
def _was_parked(track: Track, fix: FixRow, silence_us: int, step_m: float, limits: Limits) -> bool:
    """Whether the silence before this fix was far longer than the way to it takes."""
    if limits.gap_us or fix.trip >= 0 or silence_us < _PARKED_SILENCE_S * SECOND_US:
        return False
    if track.engine_on and fix.ignition == 0:
        return False
    return silence_us - motion.way_us(track, fix, step_m) >= _parked_silence_us(track, limits)


@inner
def _set_out_from(track: Track, fix: FixRow, limits: Limits) -> None:
    track.awake, track.brisk_count = True, int(fix.speed_kmh >= motion.BRISK_KMH)
    motion.begin_rest(track, fix, limits)
    _move_start(track, fix)
    track.start_pinned_us = fix.time_us + motion.SETTLED_US


@inner
def _move_start(track: Track, fix: FixRow) -> None:
    track.start = fix
    track.start.lat = track.mark_lat = track.rest.lat
    track.start.lon = track.mark_lon = track.rest.lon
    track.unproven_count, track.path_m = 0, 0.0


@inner
def _wait_for_proof(track: Track, fix: FixRow, limits: Limits, out: Output) -> None:
    if fix.ignition == 0 and fix.trip < 0 and track.ignition_wired and not track.engine_on:
        _set_out_from(track, fix, limits)  # Parked, or else towed or on a ferry.
        track.start_pinned_us = fix.time_us
        return
    away_m, radius_m = motion.apart_m(track.rest, fix), motion.jitter_m(fix, limits)
    moving = fix.speed_kmh >= limits.moving_kmh
    if fix.ignition == 1 and not track.engine_on:
        if away_m <= motion.FAR * radius_m:
            _set_out_from(track, fix, limits)
            return
        track.engine_on = True  # A slow tracker's first word of it comes from some way on.
    # Some trackers keep the last trip's id while parked, so only a new id is proof in itself.
    named = fix.trip >= 0 and fix.trip != track.ended_trip
    if motion.proves_trip(track, fix, away_m, limits) or named:
        _start(track, fix, limits, out)
        return
    overdue = fix.time_us >= max(track.start.time_us + _PROOF_US, track.start_pinned_us)
    if away_m <= radius_m and not moving:
        motion.extend_rest(track, fix)
        if fix.time_us >= track.start_pinned_us:
            _move_start(track, fix)
            return
    elif overdue and track.far_us == NEVER and (away_m <= radius_m or not moving):
        motion.begin_rest(track, fix, limits)
        _move_start(track, fix)
        return
    _keep_unproven(track, fix)


@inner
def _keep_unproven(track: Track, fix: FixRow) -> None:
    unproven = track.unproven
    if track.unproven_count == MAX_UNPROVEN:
        track.unproven_count = MAX_UNPROVEN // 2
        for at in range(1, MAX_UNPROVEN // 2):
            unproven[at] = unproven[2 * at]
    unproven[track.unproven_count] = fix
    track.unproven_count += 1


@inner
def _start(track: Track, fix: FixRow, limits: Limits, out: Output) -> None:
    track.driving, track.off_us, track.start.trip = True, NEVER, fix.trip
    emit(out, START, track.start, math.nan)
    emit(out, ON_TRIP, track.start, math.nan)
    for at in range(track.unproven_count):
        _measure(track, track.unproven[at], limits)
        emit(out, ON_TRIP, track.unproven[at], math.nan)
    track.unproven_count = 0
    _arrive(track, fix, limits)
    emit(out, ON_TRIP, fix, math.nan)


@inner
def _drive(track: Track, fix: FixRow, step_m: float, limits: Limits, out: Output) -> None:
    stop_us = limits.idle_us if track.engine_on else limits.stop_us
    if fix.trip >= 0:
        stop_us = max(limits.idle_us, HOUR_US)
    if motion.stopped_further_on(track, fix, step_m):
        _arrive(track, track.last, limits)
    stood_us = fix.time_us - track.rest.time_us
    if not motion.ends_rest(track, fix, step_m, limits):
        motion.extend_rest(track, fix)
    elif motion.is_settled(track) and stood_us - motion.way_us(track, fix, step_m) >= stop_us:
        # It stood on while its tracker said nothing.
        _end(track, track.rest, track.path_to_rest_m, out)
        _set_out_from(track, fix, limits)
        return
    else:
        _arrive(track, fix, limits)
    if fix.time_us - track.rest.time_us < stop_us or track.outside_count:
        emit(out, ON_TRIP, fix, math.nan)
        return
    _end(track, track.rest, track.path_to_rest_m, out)
    _move_start(track, fix)
    track.start_pinned_us, track.brisk_count = fix.time_us, 0


@inner
def _arrive(track: Track, fix: FixRow, limits: Limits) -> None:
    _measure(track, fix, limits)
    motion.begin_rest(track, fix, limits)
    track.path_to_rest_m = track.path_m + motion.metres_to(track.mark_lat, track.mark_lon, fix)


@inner
def _measure(track: Track, fix: FixRow, limits: Limits) -> None:
    """Jitter must not add up to a distance, so the path is measured in hops that are longer."""
    hop_m = motion.metres_to(track.mark_lat, track.mark_lon, fix)
    share = 0.4 if fix.speed_kmh >= motion.BRISK_KMH else 1.0
    if hop_m > share * motion.jitter_m(fix, limits):
        track.path_m += hop_m
        track.mark_lat, track.mark_lon = fix.lat, fix.lon


@inner
def _end(track: Track, end: FixRow, path_m: float, out: Output) -> None:
    # An odometer knows the bends between fixes, unless it is stuck, coarse or was reset.
    odometer_m = end.odometer_m - track.start.odometer_m
    believable = 0.8 * path_m <= odometer_m <= 2 * path_m + 500
    end.trip = track.ended_trip = track.start.trip
    emit(out, END, end, odometer_m if believable else path_m)
    track.driving, track.off_us, track.closed_us = False, NEVER, track.last.time_us
