"""The fleet's named places, and which of them hold a point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...jit.rows import Floats
from ..geo import EARTH_RADIUS_M, chord2_of, metres_of, to_degrees, to_points


@dataclass(frozen=True, eq=False)
class Zone:
    """A circle, or a polygon inside that circle. `rings` are rows of longitude and latitude."""

    name: str
    lat: float
    lon: float
    radius_m: float
    area_m2: float
    rings: tuple[Floats, ...] = ()

    @classmethod
    def circle(cls, name: str, lat: float, lon: float, radius_m: float) -> Self:
        return cls(name, lat, lon, radius_m, math.pi * radius_m**2)

    @classmethod
    def polygon(cls, name: str, rings: Sequence[Floats]) -> Self:
        """The first ring is its outline, and the others are holes. Each ends where it began."""
        # An outline may cross longitude 180, so no edge is taken the long way round.
        rings = [np.column_stack([np.unwrap(r[:, 0], period=360), r[:, 1]]) for r in rings]
        corners = to_points(rings[0][:-1, 1], rings[0][:-1, 0])
        lat, lon = map(float, to_degrees(corners.min(axis=0) + corners.max(axis=0)))
        farthest = ((corners - to_points(lat, lon)) ** 2).sum(axis=1).max()
        outline, *holes = map(_area_m2, rings)
        # Edges are straight in degrees, so they can bulge a little beyond the farthest corner.
        radius_m = 1.1 * metres_of(farthest) + 1
        return cls(name, lat, lon, radius_m, outline - sum(holes), tuple(rings))

    def outline_holds(self, lat: float, lon: float) -> bool:
        """For a point inside the circle: whether a line eastward leaves the polygon for good."""
        crossings = 0
        for ring in self.rings:
            xs, ys = ring.T
            x = xs.min() + (lon - xs.min()) % 360
            edges = np.flatnonzero((ys[:-1] > lat) != (ys[1:] > lat))
            along = (lat - ys[edges]) / (ys[edges + 1] - ys[edges])
            crossings += int((xs[edges] + along * (xs[edges + 1] - xs[edges]) > x).sum())
        return not self.rings or crossings % 2 == 1


class Zones:
    """Numbered from the smallest to the largest. Several may share a name."""

    def __init__(self, zones: Sequence[Zone] = ()) -> None:
        self.all = sorted(zones, key=lambda zone: (zone.area_m2, zone.name))
        self.centres = to_points([z.lat for z in self.all], [z.lon for z in self.all])
        self.radii_m = np.array([zone.radius_m for zone in self.all])
        self._least_cosines = np.array([1 - chord2_of(each) / 2 for each in self.radii_m])

    def __len__(self) -> int:
        return len(self.all)

    def holding(self, positions: Sequence[tuple[float, float]]) -> list[list[int]]:
        """For each latitude and longitude, the numbers of the zones that hold it."""
        found: list[list[int]] = [[] for _ in positions]
        if self.all and positions:
            cosines = to_points(*np.array(positions).T) @ self.centres.T
            for row, number in np.argwhere(cosines >= self._least_cosines).tolist():
                if self.all[number].outline_holds(*positions[row]):
                    found[row].append(number)
        return found

    def smallest_name(self, numbers: list[int]) -> str | None:
        return self.all[numbers[0]].name if numbers else None


def _area_m2(ring: Floats) -> float:
    xs, ys = np.radians(ring[:, 0] - ring[0, 0]), np.sin(np.radians(ring[:, 1]))
    return float(abs(np.diff(xs) @ (ys[1:] + ys[:-1] - 2 * ys[0])) / 2 * EARTH_RADIUS_M**2)
