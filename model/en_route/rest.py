"""Tell standing from moving, in fixes that wander and may lack a speed.

A *rest* is a run of fixes around one spot. A moving vehicle passes through many short ones, so a
rest counts as standing only if it drifts far slower than the trip has gone. That holds for a
walker as for a lorry.
"""

from ...jit.compiling import inner
from ...jit.rows import Int16, Int32, Row, Single
from ...schemas.fix_rows import FixRow
from ..predictors.plane import length

_JITTER_M = 50.0
# Parked receivers seldom report more than the first, and vehicles under way seldom less.
_BRISK_KMH, _STILL_KMH = 10.0, 2.5
# Once a vehicle has stood this long, it takes a real departure to end that.
_SETTLED_MS = 60_000
_FIXES_TO_LEAVE = 3


class Rest(Row):
    """The mean position since `since_ms`, on the trip's plane. All zero before the first fix."""

    x: float
    y: float
    since_ms: Int32
    fixes: Int32
    # The latest fixes in a row that lie to one side of it, and the time of the first.
    outside_ms: Int32
    outside: Int16
    is_standing: bool
    is_settled: bool
    last_speed_kmh: Single
    # How many of the trip's rests have settled, this one included.
    halts: Int32


@inner
def observe(
    rest: Rest, fix: FixRow, time_ms: int, x: float, y: float, step_m: float, pace_m_s: float
) -> None:
    """Take the next fix, `step_m` from the last. `pace_m_s` is the trip's mean speed so far."""
    away_m = length(x - rest.x, y - rest.y)
    radius_m = float(fix.accuracy_m) if fix.accuracy_m > _JITTER_M else _JITTER_M
    # Some trackers repeat their last speed for as long as they stand.
    is_stale = step_m == 0 and fix.speed_kmh == rest.last_speed_kmh
    rest.last_speed_kmh = fix.speed_kmh
    if fix.speed_kmh >= _BRISK_KMH and not is_stale:
        _begin(rest, time_ms, x, y)
        rest.fixes = 0
    elif rest.fixes == 0 or away_m > 3 * radius_m:
        _begin(rest, time_ms, x, y)
    elif away_m > radius_m:
        # Jitter falls on all sides, while a vehicle that leaves stays on one.
        if rest.outside == 0 or step_m >= away_m:
            rest.outside, rest.outside_ms = 0, time_ms
        rest.outside += 1
        rest.is_standing = rest.is_settled
        if rest.outside == _FIXES_TO_LEAVE or (rest.outside == 2 and not rest.is_settled):
            _begin(rest, time_ms if 4 * step_m > away_m else rest.outside_ms, x, y)
    else:
        rest.fixes, rest.outside = rest.fixes + 1, 0
        rest.x += (x - rest.x) / rest.fixes
        rest.y += (y - rest.y) / rest.fixes
        lasted_ms = time_ms - rest.since_ms
        # At a steady speed a vehicle is half of its way ahead of its mean position.
        drift_m = 0.5 * max(0.25 * pace_m_s, 0.2) * lasted_ms / 1000
        noise_m = 15.0 * min(lasted_ms / _SETTLED_MS, 1.0)
        is_still = away_m <= drift_m + noise_m or fix.speed_kmh < _STILL_KMH
        rest.is_standing = rest.is_settled or is_still
        if rest.is_standing and lasted_ms >= _SETTLED_MS and not rest.is_settled:
            rest.is_settled, rest.halts = True, rest.halts + 1


@inner
def stood_ms(rest: Rest, time_ms: int) -> int:
    """0 while it moves."""
    return time_ms - rest.since_ms if rest.is_standing else 0


@inner
def _begin(rest: Rest, time_ms: int, x: float, y: float) -> None:
    rest.x, rest.y, rest.since_ms, rest.fixes, rest.outside = x, y, time_ms, 1, 0
    rest.is_standing = rest.is_settled = False
