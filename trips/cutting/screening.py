"""Put one vehicle's fixes in order, and leave out the late, the repeated and the wild.

Most fixes go straight to the rules. Only one that is a surprise waits for those after it: it
comes after a gap that others may yet fill, or it lies where the vehicle can hardly be.
"""

import math

from ...jit.compiling import inner
from ...schemas.fix_rows import FixRow
from ...schemas.times import HOUR_US, SECOND_US
from . import motion, rules
from .records import (
    COARSE,
    LATE,
    MAX_WAITING,
    NEVER,
    REPEAT,
    WILD,
    Limits,
    Output,
    Track,
)

MAX_FIXES_PER_S = 20
_LEAST_INTERVAL_US = SECOND_US // MAX_FIXES_PER_S
# How long a gap may wait to be filled. Before a trip it is less, since a prediction is due.
_REORDER_ON_TRIP_US = 40 * SECOND_US
_REORDER_US = 10 * SECOND_US
# The most fixes that it takes to judge the one before them.
_WITNESSES = 3
_STOOD_US = 30 * SECOND_US
_GOOD, _WILD, _UNDECIDED = range(3)


@inner
def admit(track: Track, fix: FixRow, limits: Limits, out: Output) -> bool:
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
def release(track: Track, now_us: int, no_more: bool, limits: Limits, out: Output) -> None:
    """Give the rules each fix that has waited enough by `now_us`, or all if `no_more` will come."""
    waiting = track.waiting
    while track.waiting_count:
        fix = waiting[0]
        after_silence = not track.awake or fix.time_us >= rules.deadline_us(track, limits)
        if not no_more and track.waiting_count < MAX_WAITING:
            after_gap = fix.time_us - track.heard_us > 1.5 * track.interval_s * SECOND_US
            wait_us = _REORDER_ON_TRIP_US if track.driving else _REORDER_US
            if (after_gap or after_silence) and now_us - fix.time_us < wait_us:
                return
        verdict = _judge(track, after_silence, no_more, limits)
        if verdict == _UNDECIDED:
            return
        if after_silence:
            rules.fall_asleep(track, out)
        if verdict == _WILD:
            out.counts[WILD] += 1
            fix.lat = fix.lon = math.nan  # What it says of the ignition still holds.
            fix.trip = track.start.trip
        rules.take(track, fix, limits, out)
        track.waiting_count -= 1
        for at in range(track.waiting_count):
            waiting[at] = waiting[at + 1]


@inner
def _repeats(fix: FixRow, before_us: int, engine_was_on: bool) -> bool:
    # Trackers report the ignition going off with the time of their last fix.
    switches_off = engine_was_on and fix.ignition == 0
    return fix.time_us - before_us < _LEAST_INTERVAL_US and not switches_off


@inner
def _is_new(track: Track, fix: FixRow, out: Output) -> bool:
    behind_us = track.heard_us - fix.time_us
    idle = not track.driving and track.unproven_count == track.waiting_count == 0
    if idle and behind_us >= rules.LONG_SILENCE_US and fix.time_us > track.closed_us:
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


@inner
def _judge(track: Track, after_silence: bool, no_more: bool, limits: Limits) -> int:
    """Whether the first waiting fix is wild, by the fixes before and after it."""
    fix, last = track.waiting[0], track.last
    if math.isnan(fix.lat):
        return _GOOD
    radius_m = motion.jitter_m(fix, limits)
    other_trip = track.driving and fix.trip >= 0 and fix.trip != track.start.trip
    if after_silence:
        return _judge_first(track, radius_m, no_more)
    if other_trip:
        # Two trips of one vehicle may overlap, and then the open one goes on.
        if track.waiting_count == 1:
            return _GOOD if no_more else _UNDECIDED
        return _WILD if track.waiting[1].trip == track.start.trip else _GOOD

    step_m = motion.apart_m(last, fix)
    if step_m <= radius_m:
        return _GOOD
    stood = last.speed_kmh < limits.moving_kmh or last.time_us - track.rest.time_us >= _STOOD_US
    parked = stood and not fix.speed_kmh >= limits.moving_kmh
    speed_m_s = 0.0 if parked else motion.likely_speed_m_s(track, fix)
    if step_m <= radius_m + 1.5 * speed_m_s * (fix.time_us - last.time_us) / SECOND_US:
        return _GOOD
    impossible = motion.out_of_reach(last, fix, radius_m)
    needed = _WITNESSES if impossible else 1
    for at in range(1, min(track.waiting_count, 1 + needed)):
        later = track.waiting[at]
        if 2 * motion.apart_m(last, later) < min(step_m, motion.apart_m(fix, later)):
            return _WILD
    if track.waiting_count > needed:
        return _GOOD
    if not no_more:
        return _UNDECIDED
    return _WILD if impossible and track.waiting_count == 1 else _GOOD


@inner
def _judge_first(track: Track, radius_m: float, no_more: bool) -> int:
    """A first fix is wild if the next two are out of its reach: receivers wake with a stale one."""
    for at in range(1, min(track.waiting_count, 3)):
        if not motion.out_of_reach(track.waiting[0], track.waiting[at], radius_m):
            return _GOOD
    if track.waiting_count >= 3:
        return _WILD
    return _GOOD if no_more else _UNDECIDED
