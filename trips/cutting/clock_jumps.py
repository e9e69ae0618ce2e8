"""Tell a stretch of fixes whose clock jumped ahead from fixes that merely came out of turn.

In the order of arrival, both look like a leap forward in time and a leap back. But a vehicle
whose clock is wrong drives on through the stretch, so its path is unbroken at the leap back.
"""

import numpy as np

from ...jit.rows import Flags
from ...schemas.dead_letters import Reason, Rejection
from ...schemas.fix_rows import Fixes
from ...schemas.times import HOUR_US, SECOND_US
from ..columns import distances_m

# Somewhat under the hour by which a wrong time zone is off.
JUMP_US = 3000 * SECOND_US
LONGEST_STRETCH_US = 2 * HOUR_US
_FEWEST_FIXES = 3


def misdated(fixes: Fixes) -> Flags:
    """Which fixes had a wrong clock. Each vehicle's are together, in the order that they came."""
    times_us, found = fixes["time_us"], np.zeros(len(fixes), bool)
    steps_us, is_same = np.diff(times_us), np.diff(fixes["vehicle"]) == 0
    # Of the pairs of breaks in the order, those that leap ahead and then back.
    breaks = np.flatnonzero(~is_same | (steps_us >= JUMP_US) | (steps_us < 0))
    before, last = breaks[:-1], breaks[1:]
    leaps = is_same[before] & is_same[last] & (last - before >= _FEWEST_FIXES)
    leaps &= (steps_us[before] >= JUMP_US) & (steps_us[last] <= -JUMP_US)
    for at, until in zip(before[leaps].tolist(), last[leaps].tolist(), strict=True):
        found[at + 1 : until + 1] = _is_unbroken(fixes[at : until + 2])
    return found


def clock_ahead(by_us: int) -> Rejection:
    return Rejection(
        Reason.TIME_OUT_OF_RANGE,
        f"the device's clock leapt about {by_us / HOUR_US:.1f} hours ahead, so this is set aside "
        "with all that follows it on that clock",
    )


def _is_unbroken(fixes: Fixes) -> bool:
    """Whether all but the first and the last fix belong between those two."""

    def apart_m(one: int, other: int) -> float:
        lat, lon = fixes["lat"], fixes["lon"]
        return float(distances_m(lat[one], lon[one], lat[other], lon[other]))

    before, first, previous, last, after = 0, 1, -3, -2, -1
    times_us, steps = fixes["time_us"], len(fixes) - 3
    span_us = times_us[last] - times_us[first]
    spare_us = times_us[after] - times_us[before] - span_us
    if span_us > LONGEST_STRETCH_US or spare_us <= 0:
        return False
    last_step_m, onward_m = apart_m(previous, last), apart_m(last, after)
    # It fills the hole that it left, to within a few fixes.
    reach_m = 3 * max(last_step_m, apart_m(first, last) / steps) + 50
    if span_us < spare_us * steps <= 4 * span_us:
        return onward_m <= reach_m and apart_m(before, first) <= reach_m
    # It woke up with a wrong clock, and drove on in the same direction when that was put right.
    return (
        apart_m(first, last) >= 100
        and apart_m(before, first) < apart_m(before, after)
        and onward_m <= 2 * last_step_m + 10
        and onward_m < apart_m(previous, after)
    )
