"""Put one vehicle's fixes in order, and leave out the late, the repeated and the wild.

Most fixes go straight to the rules. Only one that is a surprise waits for those after it: it
comes after a gap that others may yet fill, or it lies where the vehicle can hardly be.
"""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import HOUR_US, SECOND_US
from . import ignition, plausibility, rules, silence
from .records import (
    COARSE,
    LATE,
    LONGEST_BURST,
    MAX_WAITING,
    NEVER,
    NOTICED_US,
    REPEAT,
    WILD,
    CutOutput,
    Limits,
    Track,
    is_named,
)
from .stops import ExpectedStops

MAX_FIXES_PER_S = 20
_LEAST_INTERVAL_US = SECOND_US // MAX_FIXES_PER_S
# How long a gap may wait to be filled. Before a trip it is less, since a prediction is due.
_REORDER_ON_TRIP_US = 40 * SECOND_US
_REORDER_US = 10 * SECOND_US


@inner
def admit(track: Track, fix: FixRow, limits: Limits, out: CutOutput) -> bool:
    """Put the fix among those that wait. False if it is left out."""
    if not _is_new(track, fix, out):
        return False
    waiting, at = track.waiting, track.waiting_count
    # A fix that is followed by a much older one had a wrong clock, unless that one stands alone.
    alone = track.heard_us == NEVER and fix.time_us < waiting[0].time_us
    while at and not alone and waiting[at - 1].time_us - fix.time_us >= HOUR_US:
        out.counts[WILD] += 1
        at = track.waiting_count = at - 1
    while at and waiting[at - 1].time_us > fix.time_us:
        at -= 1
    if (at and _repeats(fix, waiting[at - 1].time_us, waiting[at - 1].ignition != 0)) or (
        at < track.waiting_count and waiting[at].time_us - fix.time_us < _LEAST_INTERVAL_US
    ):
        out.counts[REPEAT] += 1
        return False
    for later in range(track.waiting_count, at, -1):
        waiting[later] = waiting[later - 1]
    waiting[at] = fix
    track.waiting_count += 1
    if fix.accuracy_m > limits.max_accuracy_m and not math.isnan(fix.lat):
        out.counts[COARSE] += 1
        waiting[at].lat = waiting[at].lon = math.nan
    return True


@inner
def release(
    track: Track, now_us: int, no_more: bool, stops: ExpectedStops, limits: Limits, out: CutOutput
) -> None:
    """Give the rules each fix that has waited enough by `now_us`, or all if `no_more` will come."""
    waiting, noticed_us = track.waiting, NEVER if no_more else now_us
    while track.waiting_count:
        fix = waiting[0]
        timed_out = track.awake and silence.timer_was_due(track, fix, limits)
        must_wait = not no_more and _may_be_overtaken(track, fix, now_us, timed_out)
        # An arrival need not wait with the fix, if that bears it out.
        if timed_out and (not must_wait or _is_parked(track, fix, limits)):
            out.counts[NOTICED_US] = NEVER
            rules.fall_asleep(track, out)
        if must_wait:
            return
        out.counts[NOTICED_US] = noticed_us
        if fix.trip >= 0 and not _screen_trip_id(track, no_more):
            return
        is_first = silence.breaks_track(track, fix, limits)
        verdict = plausibility.judge(track, is_first, no_more, limits)
        if verdict == plausibility.UNDECIDED:
            return
        if is_first:
            rules.fall_asleep(track, out)
            track.has_stray = False
        is_ordinary = verdict == plausibility.GOOD and not (track.has_stray or track.wild_count)
        if not (is_ordinary or math.isnan(fix.lat)):
            _apply_verdict(track, verdict, limits, out)
        rules.take(track, fix, limits, out)
        # A timer knows no stops, and a silence must give the same with or without one.
        if len(stops) and track.driving and not no_more:
            rules.end_at_stop(track, stops, limits, out)
        if track.off_us != NEVER:
            rules.end_if_switched_off(track, fix, limits, out)
        track.waiting_count -= 1
        for at in range(track.waiting_count):
            waiting[at] = waiting[at + 1]


@inner
def _is_parked(track: Track, fix: FixRow, limits: Limits) -> bool:
    return track.had_pulled_up and ignition.stays_off(track, fix, limits)


@inner
def _may_be_overtaken(track: Track, fix: FixRow, now_us: int, timed_out: bool) -> bool:
    """Whether the fix follows a gap that fixes still on their way may fill."""
    wait_us = _REORDER_ON_TRIP_US if track.driving and not timed_out else _REORDER_US
    if track.waiting_count == MAX_WAITING or now_us - fix.time_us >= wait_us:
        return False
    after_gap = fix.time_us - track.heard_us > 1.5 * track.interval_s * SECOND_US
    return after_gap or timed_out or not track.awake


@inner
def _screen_trip_id(track: Track, no_more: bool) -> bool:
    """Take the id off the first waiting fix if ids are void. False while that is undecided."""
    fix, verdict = track.waiting[0], plausibility.judge_trip_id(track, no_more)
    if verdict == plausibility.SCRAMBLED:
        if is_named(track):
            track.off_us = NEVER  # From now on it is about the ignition.
        track.ids_are_void = True
    if track.ids_are_void:
        if fix.trip != track.void_trip:
            track.void_trip, track.void_trip_from_m = fix.trip, math.nan
        elif math.isnan(track.void_trip_from_m):
            track.void_trip_from_m = track.path_m
        fix.trip = -1
    return verdict != plausibility.UNDECIDED


@inner
def _apply_verdict(track: Track, verdict: int, limits: Limits, out: CutOutput) -> None:
    """Leave of the first waiting fix what can be believed."""
    fix, after_wild = track.waiting[0], track.wild_count > 0
    is_wild = verdict in (plausibility.SPIKE, plausibility.SCRAMBLED)
    track.wild_count = min(track.wild_count + 1, 10_000) if is_wild else 0
    if is_wild:
        out.counts[LONGEST_BURST] = max(out.counts[LONGEST_BURST], track.wild_count)
        out.counts[WILD] += 1
        fix.lat = fix.lon = fix.speed_kmh = math.nan
        fix.trip = track.start.trip if is_named(track) else -1
        # What a lone spike says of the ignition still holds, unless the next fix denies it.
        denied = track.waiting_count > 1 and track.waiting[1].ignition == 1 - fix.ignition
        if after_wild or denied or verdict == plausibility.SCRAMBLED:
            fix.ignition = -1
    elif verdict in (plausibility.LEAP, plausibility.AT_STRAY):
        if verdict == plausibility.LEAP:
            out.counts[WILD] += 1
            track.has_stray, track.stray_lat, track.stray_lon = True, fix.lat, fix.lon
        if not track.driving or plausibility.stood(track, limits):
            fix.lat, fix.lon = track.last.lat, track.last.lon
        else:
            fix.lat = fix.lon = math.nan
    else:
        track.has_stray = False
        track.awake &= verdict != plausibility.ELSEWHERE


@inner
def _repeats(fix: FixRow, before_us: int, engine_was_on: bool) -> bool:
    # Trackers report the ignition going off with the time of their last fix.
    switches_off = engine_was_on and fix.ignition == 0
    return fix.time_us - before_us < _LEAST_INTERVAL_US and not switches_off


@inner
def _is_new(track: Track, fix: FixRow, out: CutOutput) -> bool:
    behind_us = track.heard_us - fix.time_us
    idle = not track.driving and track.unproven_count == track.waiting_count == 0
    if idle and behind_us >= silence.LONG_SILENCE_US and fix.time_us > track.closed_us:
        # No trip rests on the newer fixes, and it may be their clock that was wrong.
        rules.fall_asleep(track, out)
        track.heard_us = track.closed_us
    elif behind_us > 0:
        out.counts[LATE] += 1
        return False
    elif _repeats(fix, track.heard_us, track.engine_on):
        out.counts[REPEAT] += 1
        return False
    return True
