"""Whether a vehicle was on the move when it was last heard, which tells a stall from a silence."""

import math
from enum import IntEnum

from ...jit.compiling import inner
from ...schemas.fix_rows import FIX, FixRow, rows_in
from ...schemas.times import SECOND_US

_MOVING_M_S = 1.5
_DEGREE_M = 111_195


class Motion(IntEnum):
    """What a vehicle was doing at its newest fix. The numbers are stored with its timer."""

    # Its ignition is off, or else no more is to come of it.
    DONE = 0
    STANDING = 1
    MOVING = 2


def motion_at_end(rows: bytes) -> Motion:
    """Of packed `FixRow`s in order of time."""
    latest = rows_in(rows[-2 * FIX.itemsize :])
    return motion_after(latest[0], latest[-1]) if rows else Motion.MOVING


@inner
def motion_after(before: FixRow, fix: FixRow) -> Motion:
    """`before` is the fix before it, or for a vehicle's first the same one."""
    if fix.ignition == 0 and not fix.speed_kmh >= 3.6 * _MOVING_M_S:
        return Motion.DONE
    speed_m_s = fix.speed_kmh / 3.6
    if math.isnan(speed_m_s) and fix.time_us != before.time_us:
        north, east = fix.lat - before.lat, (fix.lon - before.lon) * math.cos(math.radians(fix.lat))
        apart_m = math.sqrt(north * north + east * east) * _DEGREE_M
        speed_m_s = apart_m * SECOND_US / max(fix.time_us - before.time_us, SECOND_US)
    return Motion.STANDING if speed_m_s < _MOVING_M_S else Motion.MOVING
