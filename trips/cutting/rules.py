"""Start and end one vehicle's trips, given its fixes in order: by trip id, ignition or motion."""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import HOUR_US, SECOND_US
from . import ignition, motion, silence, stops
from .records import (
    BY_IGNITION,
    BY_SILENCE,
    BY_STANDSTILL,
    BY_STOP,
    BY_TRIP_ID,
    MAX_UNPROVEN,
    NEVER,
    ON_TRIP,
    START,
    CutOutput,
    Limits,
    Track,
    emit,
    emit_end,
    is_named,
)

# An engine may warm up this long and still date the trip's start.
_WARM_UP_US = 600 * SECOND_US
# A vehicle that stands for longer after its trip's id came, or before it went, has a layover.
_LAYOVER_BEFORE_US, _LAYOVER_AFTER_US = 90 * SECOND_US, 180 * SECOND_US
# A vehicle that has not proven a trip after this long has only been moved a little.
_PROOF_US = 300 * SECOND_US
# An id that lasts this far is no trip meter's reading, even in whole miles.
_LASTING_ID_M = 3000.0


@inner
def fall_asleep(track: Track, out: CutOutput) -> None:
    """End the open trip at its last fix. The next fix is the first of whatever follows."""
    _break_off(track, BY_TRIP_ID if is_named(track) and track.off_us != NEVER else BY_SILENCE, out)


@inner
def take(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> None:
    """Apply the next fix, which follows on from the last or finds the track asleep."""
    track.heard_us = fix.time_us
    if fix.trip >= 0 and fix.trip != track.start.trip:
        _break_off(track, BY_TRIP_ID, out)
    if track.driving and _is_off_trip(track, fix, limits, out):
        return
    ignition.note_reading(track, fix)
    if math.isnan(fix.lat):
        _take_unplaced(track, fix, limits, out)
        return

    switched_on = fix.ignition == 1 and not track.engine_on
    step_m = motion.apart_m(track.last, fix)
    # A status packet may repeat the last position with a speed of 0, however fast the vehicle is.
    is_stale = step_m == 0 and motion.is_rolling(track)
    if track.awake and silence.was_parked(track, fix, step_m, limits):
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
    track.alive_us, track.unseen_m, track.is_lost = fix.time_us, 0.0, False

    if fix.ignition == 1:
        track.engine_on = track.ignition_wired = True
        track.moves_while_off = 0
        if switched_on:
            ignition.note_switching_on(track, fix, limits)
        if switched_on and fix.trip < 0 and track.start.time_us == fix.time_us:
            track.start_pinned_us = fix.time_us + _WARM_UP_US
    elif _switches_off(track, fix):
        track.engine_on = False
        if track.driving:
            track.off_us = fix.time_us
            track.had_pulled_up = not (is_stale or motion.is_rolling(track))


@inner
def end_at_stop(
    track: Track, expected: stops.ExpectedStops, limits: Limits, out: CutOutput
) -> None:
    """End the open trip now, if the vehicle has stopped where that is expected."""
    if stops.is_switched_off_at_one(track, expected):
        _break_off(track, BY_STOP, out)
    elif stops.has_stood_at_one(track, expected, limits):
        _end_at_rest(track, track.last, BY_STOP, out)


@inner
def end_if_switched_off(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> None:
    """End the open trip now, if the fix that was just taken bears out an earlier "off"."""
    if track.driving and not is_named(track) and ignition.confirms_off(track, fix, limits):
        fall_asleep(track, out)


@inner
def _switches_off(track: Track, fix: FixRow) -> bool:
    return fix.trip < 0 and ignition.reads_off(track, fix)


@inner
def _take_unplaced(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> None:
    if not track.awake:
        return
    silence.go_on_unseen(track, fix, limits)
    if _switches_off(track, fix):
        track.engine_on = False
        if track.driving:
            track.off_us = track.alive_us = track.last.time_us = fix.time_us
            track.last.offset_s, track.had_pulled_up = fix.offset_s, not motion.is_rolling(track)
    elif fix.time_us - track.last.time_us >= max(silence.DEAD_ZONE_US, limits.idle_us):
        fall_asleep(track, out)  # An ignition or an id that is stuck must not keep it open.


@inner
def _is_off_trip(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> bool:
    """Whether the fix lacks the open trip's id, or its engine, so that the trip may be over."""
    if not is_named(track):
        if track.off_us != NEVER and ignition.disproves_off(track, fix, limits):
            ignition.take_back_off(track, fix, limits)
    elif fix.trip >= 0:
        track.off_us = NEVER
    elif track.off_us == NEVER:
        track.off_us = fix.time_us
    if track.off_us != NEVER and fix.time_us - track.off_us >= limits.off_us:
        fall_asleep(track, out)
    return track.off_us != NEVER


@inner
def _break_off(track: Track, ended_by: int, out: CutOutput) -> None:
    if track.driving:
        last, named = track.last, is_named(track)
        if track.off_us != NEVER and not named and ended_by != BY_STOP:
            ended_by = BY_IGNITION
        # Neither an id nor a position that is lost says when a standing vehicle arrived.
        unmarked = named or (ended_by == BY_SILENCE and track.heard_us > last.time_us)
        if track.is_lost:
            last.time_us, last.lat, last.lon = track.alive_us, math.nan, math.nan
            _end(track, last, math.nan, ended_by, out)
        elif unmarked and _has_long_stood(track):
            _end(track, track.rest, track.path_to_rest_m, ended_by, out)
        else:
            path_m = track.path_m + motion.metres_to(track.mark_lat, track.mark_lon, last)
            _end(track, last, path_m, ended_by, out)
    track.awake, track.engine_on, track.unproven_count = False, False, 0


@inner
def _has_long_stood(track: Track) -> bool:
    last = track.last
    pulls_out = track.outside_count > 0 or last.speed_kmh >= motion.BRISK_KMH / 2
    return last.time_us - track.rest.time_us >= _LAYOVER_AFTER_US and not pulls_out


@inner
def _set_out_from(track: Track, fix: FixRow, limits: Limits) -> None:
    track.awake, track.brisk_count = True, int(fix.speed_kmh >= motion.BRISK_KMH)
    motion.begin_rest(track, fix, limits)
    _move_start(track, fix)
    track.start_pinned_us = fix.time_us + (
        motion.SETTLED_US if fix.trip < 0 else _LAYOVER_BEFORE_US
    )


@inner
def _move_start(track: Track, fix: FixRow) -> None:
    track.start = fix
    track.start.lat = track.mark_lat = track.rest.lat
    track.start.lon = track.mark_lon = track.rest.lon
    track.unproven_count, track.moves_while_off = 0, 0
    track.path_m, track.mark_us = 0.0, fix.time_us


@inner
def _wait_for_proof(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> None:
    if _switches_off(track, fix) and not track.engine_on:
        _wait_with_engine_off(track, fix, limits, out)
        return
    away_m, radius_m = motion.apart_m(track.rest, fix), motion.jitter_m(fix, limits)
    moving = fix.speed_kmh >= limits.moving_kmh
    if fix.ignition == 1 and not track.engine_on:
        if away_m <= motion.FAR * radius_m:
            _set_out_from(track, fix, limits)
            return
        track.engine_on = True  # A slow tracker's first word of it comes from some way on.
    if motion.proves_trip(track, fix, away_m, limits):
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
def _wait_with_engine_off(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> None:
    away_m = motion.apart_m(track.rest, fix)
    has_left = away_m > motion.jitter_m(fix, limits)
    if ignition.moves_while_off(track, fix, away_m, limits):
        track.moves_while_off = min(track.moves_while_off + 1, 3)
        if ignition.is_outweighed(track, fix, away_m, limits):
            track.ignition_wired = False
            _start(track, fix, limits, out)
        else:
            _keep_unproven(track, fix)
    elif has_left and track.moves_while_off and fix.time_us - track.start.time_us < _PROOF_US:
        _keep_unproven(track, fix)
    else:
        if has_left or fix.speed_kmh < limits.moving_kmh:
            _set_out_from(track, fix, limits)
        else:  # Short steps add up only if they are measured from one spot.
            motion.extend_rest(track, fix)
            _move_start(track, fix)
        track.start_pinned_us = fix.time_us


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
def _start(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> None:
    track.driving, track.off_us, track.start.trip = True, NEVER, fix.trip
    emit(out, START, track.start)
    emit(out, ON_TRIP, track.start)
    for at in range(track.unproven_count):
        _measure(track, track.unproven[at], limits)
        emit(out, ON_TRIP, track.unproven[at])
    track.unproven_count = 0
    _arrive(track, fix, limits)
    emit(out, ON_TRIP, fix)


@inner
def _drive(track: Track, fix: FixRow, step_m: float, limits: Limits, out: CutOutput) -> None:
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
        _end(track, track.rest, track.path_to_rest_m, BY_STANDSTILL, out)
        _set_out_from(track, fix, limits)
        return
    else:
        _arrive(track, fix, limits)
    if fix.time_us - track.rest.time_us < stop_us or track.outside_count:
        emit(out, ON_TRIP, fix)
        return
    _end_at_rest(track, fix, BY_STANDSTILL, out)


@inner
def _end_at_rest(track: Track, fix: FixRow, ended_by: int, out: CutOutput) -> None:
    """End the trip where its standstill began. The next may start from this fix."""
    _end(track, track.rest, track.path_to_rest_m, ended_by, out)
    _move_start(track, fix)
    track.start_pinned_us, track.brisk_count = fix.time_us, 0


@inner
def _arrive(track: Track, fix: FixRow, limits: Limits) -> None:
    _measure(track, fix, limits)
    motion.begin_rest(track, fix, limits)
    track.path_to_rest_m = track.path_m
    if fix.lat != track.mark_lat or fix.lon != track.mark_lon:
        track.path_to_rest_m += motion.metres_to(track.mark_lat, track.mark_lon, fix)


@inner
def _measure(track: Track, fix: FixRow, limits: Limits) -> None:
    """Jitter must not add up to a distance, so the path is measured in hops that are longer."""
    hop_m = motion.metres_to(track.mark_lat, track.mark_lon, fix)
    share = 0.4 if fix.speed_kmh >= motion.BRISK_KMH else 1.0
    if hop_m > share * motion.jitter_m(fix, limits):
        if hop_m > 2 * motion.top_speed_m(track.mark_us, fix.time_us):  # It was not driven.
            hop_m = track.cruise_m_s * (fix.time_us - track.last.time_us) / SECOND_US
        track.path_m += max(hop_m, 0.0)
        track.mark_lat, track.mark_lon, track.mark_us = fix.lat, fix.lon, fix.time_us


@inner
def _end(track: Track, end: FixRow, path_m: float, ended_by: int, out: CutOutput) -> None:
    # An odometer knows the bends between fixes, unless it is stuck, coarse or was reset.
    odometer_m = end.odometer_m - track.start.odometer_m
    track.odometer_works = 0.8 * path_m <= odometer_m <= 2 * path_m + 500
    end.trip = track.ended_trip = track.start.trip
    emit_end(out, end, odometer_m if track.odometer_works else path_m, ended_by)
    track.ids_are_void &= not track.path_m - track.void_trip_from_m > _LASTING_ID_M
    track.driving, track.off_us, track.closed_us = False, NEVER, track.last.time_us
    track.had_pulled_up = False
    ignition.note_trip_end(track)
