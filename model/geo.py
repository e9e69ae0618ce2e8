"""Positions as unit vectors, which need no special case at longitude ±180 or at the poles."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..jit.compiling import inner

EARTH_RADIUS_M = 6_371_008.8

Point = tuple[float, float, float]


@inner
def to_point(lat: float, lon: float) -> Point:
    lat, lon = math.radians(lat), math.radians(lon)
    return math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)


def to_points(lat: ArrayLike, lon: ArrayLike) -> NDArray[np.float64]:
    """`to_point` for many positions, a row each."""
    lat, lon = np.radians(lat), np.radians(lon)
    return np.column_stack((np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))


@inner
def to_degrees(point: Point) -> tuple[float, float]:
    """Latitude and longitude, to about a centimetre. The vector may have any length."""
    x, y, z = point
    lat, lon = math.atan2(z, math.sqrt(x * x + y * y)), math.atan2(y, x)
    return np.rint(math.degrees(lat) * 1e7) / 1e7, np.rint(math.degrees(lon) * 1e7) / 1e7


@inner
def normalised(vector: Point) -> Point:
    """The position of a sum of weighted points, which is their mean."""
    x, y, z = vector
    length = math.sqrt(x * x + y * y + z * z)
    return (x / length, y / length, z / length) if length > 0 else (0.0, 0.0, 1.0)


@inner
def chord2(a: Point, b: Point) -> float:
    """The squared straight line through the unit sphere: cheap, and ordered like distance."""
    x, y, z = a[0] - b[0], a[1] - b[1], a[2] - b[2]
    return x * x + y * y + z * z


@inner
def chord2_of(metres: float) -> float:
    chord = 2 * math.sin(min(metres / EARTH_RADIUS_M, math.pi) / 2)
    return chord * chord


@inner
def metres_of(squared_chord: float) -> float:
    chord = math.sqrt(squared_chord)
    if chord < 0.01:  # Within 64 km this series is as exact as asin, and far quicker.
        return EARTH_RADIUS_M * chord * (1 + squared_chord * (1 / 24 + squared_chord * (3 / 640)))
    return 2 * EARTH_RADIUS_M * math.asin(min(chord / 2, 1.0))


@inner
def distance_m(a: Point, b: Point) -> float:
    """The great-circle distance, equal to the haversine formula's."""
    return metres_of(chord2(a, b))


@inner
def may_be_within(a: Point, b: Point, metres: float) -> bool:
    """A quick first test: never false for points that near, since a chord is under its arc."""
    return chord2(a, b) * (EARTH_RADIUS_M * EARTH_RADIUS_M) <= metres * metres
