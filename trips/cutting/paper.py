"""The paper's rules for cutting fixes into trips, which `--cut paper` chooses.

A *stretch* is a run of fixes with no loss of fix. A *rest* is a run in which the vehicle stands
still. A trip ends with its stretch, or where a long rest began.
"""

import math
from typing import Any

import numpy as np

from ..columns import distances_m
from ..fixes import FIX, Fixes
from . import records
from .compiling import inner, kernel
from .motion import FAR, reach_m, wrapped
from .records import (
    END,
    FALL_SILENT,
    LATE,
    NEVER,
    NO_PATIENCE,
    ON_TRIP,
    REPEAT,
    TELL_PATIENCE,
    WILD,
    Output,
    Record,
    emit,
)

# The fixes that are remembered. NOW is judged once the two after it are known. LAST is the latest
# that was kept, MARK the latest counted into the path, and INSIDE the latest within the rest.
# REST has the time at which the rest began, and the mean of its positions.
LAST, NOW, NEXT, AFTER, START, MARK, REST, INSIDE = range(8)
_TRACK = np.dtype(
    [
        *((name, "?") for name in ("lost", "driving", "seen_moving", "announced")),
        *((name, "i8") for name in ("heard_us", "unplaced", "unplaced_us", "outside", "moves")),
        *((name, "i8") for name in ("rest_fixes", "first_rest_fixes")),
        *((name, "f8") for name in ("path_m", "path_to_rest_m", "reach_m")),
        ("held", FIX, (8,)),
    ],
    align=True,
)

inner(distances_m)


def new_tracks(count: int) -> Fixes:
    tracks = np.zeros(count, _TRACK)
    tracks["heard_us"] = NEVER
    tracks["held"]["vehicle"], tracks["held"]["lost"] = -1, True
    return tracks


@kernel
def advance(
    tracks: Fixes, fixes: Fixes, then: int, all_limits: Fixes, events: Fixes, counts: Any
) -> Any:
    """See `machines.Machine`."""
    state, limits, out = tracks[0], all_limits[0], Output(events, counts)
    for at in range(len(fixes)):
        fix = fixes[at]
        if fix.time_us <= state.heard_us:
            counts[REPEAT if fix.time_us == state.heard_us else LATE] += 1
            continue
        state.heard_us = fix.time_us
        if math.isnan(fix.lat):
            state.lost |= fix.lost
            state.unplaced += 1
            state.unplaced_us = fix.time_us
        else:
            _take(fix, limits, state, out)
    if then == FALL_SILENT:
        # Three fixes of no vehicle push out those that wait to be judged, and end the stretch.
        for _ in range(3):
            _take(tracks[1].held[AFTER], limits, state, out)
    elif then == TELL_PATIENCE and state.held[AFTER].vehicle >= 0:
        return max(limits.gap_us, limits.merge_us)
    return NO_PATIENCE


@inner
def _take(fix: Record, limits: Record, state: Record, out: Output) -> None:
    held = state.held
    begins_stretch = _begins_stretch(held[AFTER], fix, limits, state)
    held[NOW] = held[NEXT]
    held[NEXT] = held[AFTER]
    held[AFTER] = fix
    held[AFTER].lost, held[AFTER].trip = begins_stretch, -1
    state.lost, state.unplaced = False, 0
    if _is_wild(held, limits.jitter_m):
        out.counts[WILD] += 1
        held[NEXT].lost |= held[NOW].lost
    else:
        _follow(held, limits, state, out)
        held[LAST] = held[NOW]


@inner
def _begins_stretch(before: Record, fix: Record, limits: Record, state: Record) -> Any:
    apart_us = silence_us = fix.time_us - before.time_us
    if state.unplaced == 1:
        # One row at 0, 0 must not turn two ordinary intervals into a gap.
        silence_us = max(state.unplaced_us - before.time_us, fix.time_us - state.unplaced_us)
    interrupted = state.lost or fix.lost or silence_us >= limits.gap_us
    return min(fix.vehicle, before.vehicle) < 0 or (interrupted and apart_us >= limits.merge_us)


@inner
def _is_wild(held: Fixes, jitter_m: float) -> Any:
    """Inside a stretch, a wild fix is a spike. At either end of one, it is out of reach."""
    last, now, following, after = held[LAST], held[NOW], held[NEXT], held[AFTER]
    if following.lost:
        return not now.lost and _out_of_reach(last, now, jitter_m)
    if now.lost:
        return _out_of_reach(now, following, jitter_m) and (
            after.lost or _out_of_reach(now, after, jitter_m)
        )
    step_m = _apart_m(last, now)
    if step_m <= jitter_m:
        return False
    if _is_spike(step_m, last, now, following):
        return True
    return (
        not after.lost
        and _out_of_reach(last, now, jitter_m)
        and _is_spike(step_m, last, now, after)
    )


@inner
def _is_spike(step_m: float, before: Record, tip: Record, after: Record) -> Any:
    return 2 * _apart_m(before, after) < min(step_m, _apart_m(tip, after))


@inner
def _out_of_reach(fix: Record, later: Record, jitter_m: float) -> Any:
    return _apart_m(fix, later) > jitter_m + reach_m(fix, later)


@inner
def _follow(held: Fixes, limits: Record, state: Record, out: Output) -> None:
    now, rest = held[NOW], held[REST]
    if now.lost:
        if state.driving:
            path_m = state.path_m + _apart_m(held[MARK], held[LAST])
            _close(held[START], held[LAST], path_m, limits, state, out)
        state.rest_fixes = 0
        _open(held, now, state)

    moving = now.speed_kmh >= limits.moving_kmh
    if moving or _has_left_rest(now, rest, limits.jitter_m, state):
        if not state.driving:
            held[INSIDE].lat, held[INSIDE].lon = rest.lat, rest.lon
            _open(held, held[INSIDE], state)
        if state.moves == 0:
            state.first_rest_fixes = state.rest_fixes
        state.moves += 1
        state.seen_moving |= moving
        state.rest_fixes = 0
    if not moving:
        _extend_rest(held, state)
    if not state.driving:
        return

    # Jitter must not add up to a distance, so a vehicle that may be still is measured in hops.
    hop_m = _apart_m(held[MARK], now)
    if moving or hop_m > limits.jitter_m:
        state.path_m += hop_m
        held[MARK] = now
    if state.reach_m <= FAR * limits.jitter_m:
        state.reach_m = max(state.reach_m, _apart_m(held[START], now))
    if not moving and now.time_us - rest.time_us >= limits.stop_us:
        _close(held[START], rest, state.path_to_rest_m, limits, state, out)
        return
    _announce(held[START], state.moves > 1, limits, state, out)
    if state.announced:
        emit(out, ON_TRIP, now, math.nan)


@inner
def _has_left_rest(now: Record, rest: Record, jitter_m: float, state: Record) -> Any:
    if state.rest_fixes == 0:
        return False
    away_m = _apart_m(rest, now)
    state.outside = state.outside + 1 if away_m > jitter_m and math.isnan(now.speed_kmh) else 0
    return away_m > FAR * jitter_m or state.outside >= 3


@inner
def _extend_rest(held: Fixes, state: Record) -> None:
    now, rest = held[NOW], held[REST]
    if state.rest_fixes == 0:
        held[REST] = now
        state.outside = 0
        state.path_to_rest_m = state.path_m + _apart_m(held[MARK], now)
    if state.outside == 0:
        held[INSIDE] = now
        state.rest_fixes += 1
        rest.lat += (now.lat - rest.lat) / state.rest_fixes
        rest.lon = wrapped(rest.lon + wrapped(now.lon - rest.lon) / state.rest_fixes)


@inner
def _open(held: Fixes, start: Record, state: Record) -> None:
    held[START] = start
    held[MARK] = start
    state.driving, state.seen_moving = True, False
    state.moves, state.path_m, state.reach_m = 0, 0.0, 0.0


@inner
def _close(
    start: Record, end: Record, path_m: float, limits: Record, state: Record, out: Output
) -> None:
    state.driving = False
    hopped = state.moves > 0 and min(state.first_rest_fixes, state.rest_fixes) > 1
    _announce(start, state.moves > 1 or hopped, limits, state, out)
    if state.announced:
        emit(out, END, end, path_m)
    state.announced = False


@inner
def _announce(start: Record, proven: bool, limits: Record, state: Record, out: Output) -> None:
    """Start the trip if it went anywhere. Where no speed says so, one fix is not proof enough."""
    if state.seen_moving:
        went = state.reach_m > limits.jitter_m
    else:
        went = proven and state.reach_m > FAR * limits.jitter_m
    if went and not state.announced:
        state.announced = True
        emit(out, records.START, start, math.nan)
        emit(out, ON_TRIP, start, math.nan)


@inner
def _apart_m(fix: Record, other: Record) -> Any:
    return distances_m(fix.lat, fix.lon, other.lat, other.lon)
