"""The paper's rules for cutting fixes into trips, which `--cut paper` chooses.

A *stretch* is a run of fixes with no loss of fix. A *rest* is a run in which the vehicle stands
still. A trip ends with its stretch, or where a long rest began.
"""

import math
from typing import Annotated

from ...jit.compiling import inner, kernel
from ...jit.rows import Integers, Row, Rows
from ...schemas.fix_rows import FIX, FixRow
from ..columns import EARTH_RADIUS_M
from . import records
from .motion import FAR, reach_m, wrapped
from .records import (
    BY_SILENCE,
    BY_STANDSTILL,
    FALL_SILENT,
    LATE,
    NEVER,
    NO_PATIENCE,
    NOTICED_US,
    ON_TRIP,
    REPEAT,
    TELL_PATIENCE,
    WILD,
    CutEvent,
    CutOutput,
    Limits,
    emit,
    emit_end,
)
from .stops import ExpectedStops

# The fixes that are remembered. NOW is judged once the two after it are known. LAST is the latest
# that was kept, MARK the latest counted into the path, and INSIDE the latest within the rest.
# REST has the time at which the rest began, and the mean of its positions.
LAST, NOW, NEXT, AFTER, START, MARK, REST, INSIDE = range(8)


class PaperTrack(Row):
    """All that is remembered of one vehicle. A change to it needs a new format in `machines`."""

    lost: bool  # The receiver lost its fix after the latest position.
    driving: bool
    seen_moving: bool  # By its speed.
    announced: bool  # The trip's START is out.
    heard_us: int
    unplaced: int  # Fixes with no position since the latest with one.
    unplaced_us: int
    outside: int  # The latest fixes in a row that lie beyond the jitter from the rest.
    moves: int
    rest_fixes: int
    first_rest_fixes: int  # Those of the rest that the trip left.
    path_m: float
    path_to_rest_m: float
    reach_m: float  # How far it has been from its start, until that proves a trip.
    held: Annotated[Rows[FixRow], (FIX, 8)]


def new_tracks(count: int) -> Rows[PaperTrack]:
    tracks = PaperTrack.zeros(count)
    tracks["heard_us"][:] = NEVER
    tracks["held"]["vehicle"], tracks["held"]["lost"] = -1, True
    return tracks


@kernel
def advance(
    tracks: Rows[PaperTrack],
    fixes: Rows[FixRow],
    then: int,
    _stops: ExpectedStops,
    all_limits: Rows[Limits],
    events: Rows[CutEvent],
    counts: Integers,
) -> int:
    """See `machines.Machine`."""
    state, limits, out = tracks[0], all_limits[0], CutOutput(events, counts)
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
def _take(fix: FixRow, limits: Limits, state: PaperTrack, out: CutOutput) -> None:
    held = state.held
    begins_stretch = _begins_stretch(held[AFTER], fix, limits, state)
    held[NOW] = held[NEXT]
    held[NEXT] = held[AFTER]
    held[AFTER] = fix
    held[AFTER].lost, held[AFTER].trip = begins_stretch, -1
    state.lost, state.unplaced = False, 0
    near_silence = held[NOW].lost or held[NEXT].lost or begins_stretch
    out.counts[NOTICED_US] = NEVER if near_silence else fix.time_us
    if _is_wild(held, limits.jitter_m):
        out.counts[WILD] += 1
        held[NEXT].lost |= held[NOW].lost
    else:
        _follow(held, limits, state, out)
        held[LAST] = held[NOW]


@inner
def _begins_stretch(before: FixRow, fix: FixRow, limits: Limits, state: PaperTrack) -> bool:
    apart_us = silence_us = fix.time_us - before.time_us
    if state.unplaced == 1:
        # One row at 0, 0 must not turn two ordinary intervals into a gap.
        silence_us = max(state.unplaced_us - before.time_us, fix.time_us - state.unplaced_us)
    interrupted = state.lost or fix.lost or silence_us >= limits.gap_us
    return min(fix.vehicle, before.vehicle) < 0 or (interrupted and apart_us >= limits.merge_us)


@inner
def _is_wild(held: Rows[FixRow], jitter_m: float) -> bool:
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
def _is_spike(step_m: float, before: FixRow, tip: FixRow, after: FixRow) -> bool:
    return 2 * _apart_m(before, after) < min(step_m, _apart_m(tip, after))


@inner
def _out_of_reach(fix: FixRow, later: FixRow, jitter_m: float) -> bool:
    return _apart_m(fix, later) > jitter_m + reach_m(fix, later)


@inner
def _follow(held: Rows[FixRow], limits: Limits, state: PaperTrack, out: CutOutput) -> None:
    now, rest = held[NOW], held[REST]
    if now.lost:
        if state.driving:
            path_m = state.path_m + _apart_m(held[MARK], held[LAST])
            _close(held[LAST], path_m, BY_SILENCE, limits, state, out)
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
        _close(rest, state.path_to_rest_m, BY_STANDSTILL, limits, state, out)
        return
    _announce(held[START], state.moves > 1, limits, state, out)
    if state.announced:
        emit(out, ON_TRIP, now)


@inner
def _has_left_rest(now: FixRow, rest: FixRow, jitter_m: float, state: PaperTrack) -> bool:
    if state.rest_fixes == 0:
        return False
    away_m = _apart_m(rest, now)
    state.outside = state.outside + 1 if away_m > jitter_m and math.isnan(now.speed_kmh) else 0
    return away_m > FAR * jitter_m or state.outside >= 3


@inner
def _extend_rest(held: Rows[FixRow], state: PaperTrack) -> None:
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
def _open(held: Rows[FixRow], start: FixRow, state: PaperTrack) -> None:
    held[START] = start
    held[MARK] = start
    state.driving, state.seen_moving = True, False
    state.moves, state.path_m, state.reach_m = 0, 0.0, 0.0


@inner
def _close(
    end: FixRow, path_m: float, ended_by: int, limits: Limits, state: PaperTrack, out: CutOutput
) -> None:
    state.driving = False
    hopped = state.moves > 0 and min(state.first_rest_fixes, state.rest_fixes) > 1
    _announce(state.held[START], state.moves > 1 or hopped, limits, state, out)
    if state.announced:
        emit_end(out, end, path_m, ended_by)
    state.announced = False


@inner
def _announce(
    start: FixRow, proven: bool, limits: Limits, state: PaperTrack, out: CutOutput
) -> None:
    """Start the trip if it went anywhere. Where no speed says so, one fix is not proof enough."""
    if state.seen_moving:
        went = state.reach_m > limits.jitter_m
    else:
        went = proven and state.reach_m > FAR * limits.jitter_m
    if went and not state.announced:
        state.announced = True
        emit(out, records.START, start)
        emit(out, ON_TRIP, start)


@inner
def _apart_m(fix: FixRow, other: FixRow) -> float:
    """The haversine of `columns.distances_m`, whose numpy would round otherwise in plain Python."""
    north = math.sin(math.radians(other.lat - fix.lat) / 2)
    east = math.sin(math.radians(other.lon - fix.lon) / 2)
    cosines = math.cos(math.radians(fix.lat)) * math.cos(math.radians(other.lat))
    haversine = north * north + cosines * (east * east)
    return 2 * EARTH_RADIUS_M * math.asin(math.sqrt(min(haversine, 1.0)))
