"""Whether a vehicle was on the move when it was last heard, which tells a stall from a silence."""

import math
import struct
from enum import IntEnum

from ...schemas.fix_rows import FIX
from ...schemas.times import SECOND_US

_ROW_BYTES = FIX.itemsize
# The time, position, speed and ignition of a `FixRow`.
_MOTION = struct.Struct("=qdd8xf16xb3x")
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
    if not rows:
        return Motion.MOVING
    time_us, lat, lon, speed_kmh, ignition = _MOTION.unpack(rows[-_ROW_BYTES:])
    if ignition == 0 and not speed_kmh >= 3.6 * _MOVING_M_S:
        return Motion.DONE
    speed_m_s = speed_kmh / 3.6
    if math.isnan(speed_m_s) and len(rows) > _ROW_BYTES:
        then_us, from_lat, from_lon, _, _ = _MOTION.unpack(rows[-2 * _ROW_BYTES : -_ROW_BYTES])
        degrees = math.hypot(lat - from_lat, (lon - from_lon) * math.cos(math.radians(lat)))
        speed_m_s = degrees * _DEGREE_M * SECOND_US / max(time_us - then_us, SECOND_US)
    return Motion.STANDING if speed_m_s < _MOVING_M_S else Motion.MOVING
