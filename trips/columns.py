"""Types of numpy columns, and the arithmetic that whole columns of times and positions need."""

from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from ..schemas.times import SECOND_US

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Texts = NDArray[np.object_]

EARTH_RADIUS_M = 6_371_008.8
# Clocks change only on the quarter hour, so one look-up serves all the times within one.
_QUARTER_S = 900


def distances_m(lat: Floats, lon: Floats, other_lat: Floats, other_lon: Floats) -> Floats:
    """Great-circle distances, pair by pair."""
    north, east = np.radians(other_lat - lat), np.radians(other_lon - lon)
    cosines = np.cos(np.radians(lat)) * np.cos(np.radians(other_lat))
    haversine = np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2
    distances: Floats = 2 * EARTH_RADIUS_M * np.arcsin(np.sqrt(np.minimum(haversine, 1)))
    return distances


def utc_offsets_s(time_us: Integers, zone: tzinfo) -> Integers:
    """The zone's offset from UTC at each instant."""
    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(len(time_us), int(fixed.total_seconds()))
    quarters, which = np.unique(time_us // (_QUARTER_S * SECOND_US), return_inverse=True)
    moments = (datetime.fromtimestamp(each * _QUARTER_S, zone) for each in quarters.tolist())
    offsets = (moment.utcoffset() for moment in moments)
    return np.array([each.total_seconds() if each else 0 for each in offsets], np.int64)[which]
