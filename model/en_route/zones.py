"""The fleet's named places, and which of them hold a point or lie near it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

from ...jit.rows import Floats, Integers
from ..geo import EARTH_RADIUS_M, Point, chord2_of, metres_of, to_degrees, to_points

# West, south, east and north, in degrees. Across the date line, one side lies beyond ±180.
Bounds = tuple[float, float, float, float]

DEGREE_M = math.radians(EARTH_RADIUS_M)
# The index is asked once for each square of about 2 km that the fleet comes to.
_CELLS_A_DEGREE = 50
_MOST_CELLS = 50_000
# Repair takes time and memory for each crossing, and n edges can cross n² times.
_MOST_REPAIRED_VERTICES = 100
_TURNS = np.array([-360.0, 0.0, 360.0])


@dataclass(frozen=True, eq=False)
class Zone:
    """A circle of `radius_m` around `lat` and `lon`, or a polygon inside that circle.

    A polygon has its `rings` as they were drawn, in rows of longitude and latitude, and the
    `shape` that they enclose.
    """

    name: str
    lat: float
    lon: float
    radius_m: float
    area_m2: float
    bounds: Bounds
    rings: tuple[Floats, ...] = ()
    shape: shapely.Geometry | None = None

    @classmethod
    def circle(cls, name: str, lat: float, lon: float, radius_m: float) -> Self:
        lon = math.remainder(lon, 360)
        bounds = _bounds_around(lat, lon, radius_m)
        return cls(name, lat, lon, radius_m, math.pi * radius_m**2, bounds)

    @classmethod
    def polygon(cls, name: str, rings: Sequence[Floats]) -> Self:
        """The first ring is its outline, and the others are holes. They may cross themselves."""
        west = math.remainder(rings[0][0, 0], 360)
        outline, *holes = rings = [_unwrapped(ring, west) for ring in rings]
        shape: shapely.Geometry = shapely.Polygon(outline, holes)
        if sum(map(len, rings)) > _MOST_REPAIRED_VERTICES:
            area = _area_as_drawn(shape)
        else:
            if not shape.is_valid:
                shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
            area = shape.area
        corners = to_points(outline[:, 1], outline[:, 0])
        lat, lon = map(float, to_degrees(corners.min(axis=0) + corners.max(axis=0)))
        farthest = ((corners - to_points(lat, lon)) ** 2).sum(axis=1).max()
        # Edges are straight in degrees, so they can bulge a little beyond the farthest corner.
        radius_m = 1.1 * metres_of(float(farthest)) + 1
        area_m2 = area * DEGREE_M**2 * math.cos(math.radians(lat))
        shapely.prepare(shape)
        return cls(name, lat, lon, radius_m, area_m2, shape.bounds, tuple(rings), shape)

    def holds(self, lat: float, lon: float) -> bool:
        west, south, east, north = self.bounds
        lon -= 360 * ((lon - west) // 360)
        if lon > east or not south <= lat <= north:
            return False
        if self.shape is not None:
            return bool(shapely.intersects_xy(self.shape, lon, lat))
        across = math.cos(math.radians(lat)) * math.cos(math.radians(self.lat))
        haversine = _haversine(lat - self.lat) + across * _haversine(lon - self.lon)
        return 4 * haversine <= chord2_of(self.radius_m)


class Zones:
    """Numbered from the smallest to the largest. Several may share a name.

    They never change: a changed file gives new `Zones`, whose numbers mean other zones. `stamp`
    tells which version of a file they were read from.
    """

    def __init__(self, zones: Sequence[Zone] = (), stamp: object = None) -> None:
        self.all = sorted(zones, key=lambda zone: (zone.area_m2, zone.name))
        self.stamp = stamp
        self.centres = to_points([z.lat for z in self.all], [z.lon for z in self.all])
        self.radii_m = np.array([zone.radius_m for zone in self.all])
        self.boxes = shapely.box(*np.reshape([zone.bounds for zone in self.all], (-1, 4)).T)
        self._index = shapely.STRtree(self.boxes)
        self._in_cell: dict[tuple[float, float], list[int]] = {}
        self._around: dict[int, list[int]] = {}

    def __len__(self) -> int:
        return len(self.all)

    def holding(self, positions: Sequence[tuple[float, float]]) -> list[list[int]]:
        """For each latitude and longitude, the numbers of the zones that hold it."""
        return [self.at(lat, lon) for lat, lon in positions]

    def at(self, lat: float, lon: float) -> list[int]:
        """The numbers of the zones that hold one point."""
        cell = lat * _CELLS_A_DEGREE // 1, lon * _CELLS_A_DEGREE // 1
        numbers = self._in_cell.get(cell)
        if numbers is None:
            if len(self._in_cell) >= _MOST_CELLS:
                self._in_cell.clear()
            south, west = (each / _CELLS_A_DEGREE for each in cell)
            side = 1 / _CELLS_A_DEGREE
            numbers = self._touching((west, south, west + side, south + side)).tolist()
            self._in_cell[cell] = numbers
        return [each for each in numbers if self.all[each].holds(lat, lon)] if numbers else []

    def around(self, number: int) -> list[int]:
        """A zone and those that hold its middle, which for a bent polygon may lie outside it."""
        if number not in self._around:
            zone = self.all[number]
            self._around[number] = sorted({number, *self.at(zone.lat, zone.lon)})
        return self._around[number]

    def metres_to_nearest(self, point: Point) -> float:
        """To the circle around it, and negative inside that. There must be a zone."""
        angles = np.arccos(np.clip((self.centres * point).sum(axis=1), -1, 1))
        return float((EARTH_RADIUS_M * angles - self.radii_m).min())

    def smallest_name(self, numbers: list[int]) -> str | None:
        return self.all[numbers[0]].name if numbers else None

    def _touching(self, bounds: Bounds) -> Integers:
        west, south, east, north = bounds
        boxes = shapely.box(west + _TURNS, south, east + _TURNS, north)
        return np.unique(self._index.query(boxes)[1])


def _haversine(degrees: float) -> float:
    return math.sin(math.radians(degrees) / 2) ** 2


def _bounds_around(lat: float, lon: float, radius_m: float) -> Bounds:
    up = radius_m / DEGREE_M
    across = 180.0
    if abs(lat) + up < 90:
        across = math.degrees(math.asin(math.sin(math.radians(up)) / math.cos(math.radians(lat))))
    return lon - across, lat - up, lon + across, lat + up


def _unwrapped(ring: Floats, near_lon: float) -> Floats:
    """A ring may cross longitude 180, so no edge is taken the long way round."""
    lons = np.unwrap(ring[:, 0], period=360)
    return np.column_stack([lons - 360 * round((lons[0] - near_lon) / 360), ring[:, 1]])


def _area_as_drawn(shape: shapely.Geometry) -> float:
    """The lobes of an outline that crosses itself cancel in its area. A grid of points shows it."""
    west, south, east, north = shape.bounds
    steps = (np.arange(16) + 0.5) / 16
    lons, lats = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
    shapely.prepare(shape)
    sampled = shapely.contains_xy(shape, lons, lats).mean() * (east - west) * (north - south)
    return float(shape.area if shape.area > 0.7 * sampled else sampled)
