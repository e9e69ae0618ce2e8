"""A flat map in metres around a trip's start, and ways to weigh a distance on it.

The projection is stereographic. It works anywhere on Earth, and is 0.6% out at 1,000 km.
"""

import math
from typing import NamedTuple

from ...jit.compiling import inner
from ..geo import EARTH_RADIUS_M, Point, normalised


class Plane(NamedTuple):
    """The axes of a map that touches the Earth at `up`, as unit vectors."""

    up: Point
    east: Point
    north: Point


@inner
def plane_at(up: Point) -> Plane:
    x, y, z = up
    across = length(x, y)
    east = (-y / across, x / across, 0.0) if across > 1e-12 else (0.0, 1.0, 0.0)
    return Plane(up, east, (-z * east[1], z * east[0], x * east[1] - y * east[0]))


@inner
def to_plane(plane: Plane, point: Point) -> tuple[float, float]:
    # The floor keeps the far side of the Earth finite.
    scale = 2 * EARTH_RADIUS_M / max(1 + _dot(point, plane.up), 1e-9)
    return scale * _dot(point, plane.east), scale * _dot(point, plane.north)


@inner
def to_globe(plane: Plane, x: float, y: float) -> Point:
    up, east, north = plane
    x, y = x / EARTH_RADIUS_M, y / EARTH_RADIUS_M
    height = 1 - squared(x, y) / 4
    return normalised(
        (
            height * up[0] + x * east[0] + y * north[0],
            height * up[1] + x * east[1] + y * north[1],
            height * up[2] + x * east[2] + y * north[2],
        )
    )


@inner
def squared(x: float, y: float) -> float:
    return x * x + y * y


@inner
def length(x: float, y: float) -> float:
    return math.sqrt(x * x + y * y)


@inner
def near(x: float, y: float, scale: float) -> float:
    """1 at no distance, a quarter at `scale`, and a long tail: like a bell curve, but cheaper."""
    closeness = scale * scale / (scale * scale + x * x + y * y)
    return closeness * closeness


@inner
def within(x: float, y: float, radius: float) -> float:
    """A disc with a soft edge: nearly 1 inside, a half at `radius`, nearly 0 outside."""
    ratio = (x * x + y * y) * (1 / (radius * radius))
    return 1 / (1 + ratio * ratio * ratio)


@inner
def _dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
