"""Positions as unit vectors, so that longitude 180 and the poles are not special."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...trips.columns import EARTH_RADIUS_M, Floats
from .rows import Row

# The default of `hit_radius_m`, which the events do not carry.
NEAR_M = 200
_NEAR_COSINE = math.cos(NEAR_M / EARTH_RADIUS_M)
# An end is dated back to the stop, so updates can follow it; but not from this far away.
_DRIVEN_ON_COSINE = math.cos(500 / EARTH_RADIUS_M)


def are_near(points: Sequence[Row], others: Sequence[Row]) -> NDArray[np.bool_]:
    """A matrix that tells which of `points` lie within `NEAR_M` of which of `others`."""
    cosines = _vectors(points) @ _vectors(others).T
    return cosines >= _NEAR_COSINE


def is_near(lat: float, lon: float, other: Row) -> bool:
    """The same for one pair, for which arrays would be slow."""
    return _cosine(lat, lon, other["lat"], other["lon"]) >= _NEAR_COSINE


def has_driven_on(*positions: Any) -> bool:
    """Whether the second latitude and longitude are too far from the first for a parked vehicle."""
    return None not in positions and _cosine(*positions) < _DRIVEN_ON_COSINE


def centre(points: Sequence[Row]) -> dict[str, float]:
    x, y, z = _vectors(points).sum(axis=0)
    lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(6).tolist()
    return {"lat": lat, "lon": lon}


def _cosine(lat: float, lon: float, other_lat: float, other_lon: float) -> float:
    north, other_north = math.radians(lat), math.radians(other_lat)
    along = math.cos(north) * math.cos(other_north) * math.cos(math.radians(lon - other_lon))
    return math.sin(north) * math.sin(other_north) + along


def _vectors(points: Sequence[Row]) -> Floats:
    lat, lon = (np.radians([point[name] for point in points]) for name in ("lat", "lon"))
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
