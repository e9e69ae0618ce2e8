"""Notice zones that were written latitude first, from where the fleet's trips end."""

from typing import NamedTuple

import numpy as np
import shapely

from .zones import Zone, Zones

_CELLS_A_DEGREE = 50
_MOST_CELLS = 20_000
_NEAR_DEGREES = 0.5


class Swapped(NamedTuple):
    """Zones that lie far from every trip, but would lie among them the other way round."""

    zones: list[Zone]
    # No zone is near the fleet as it is written, so the file cannot be right.
    is_certain: bool

    def __str__(self) -> str:
        first, others = self.zones[0], len(self.zones) - 1
        return (
            f"latitude and longitude {'are' if self.is_certain else 'may be'} swapped in "
            f"{first.name!r}{f' and {others:,} more' if others else ''}: no trip ends near "
            f"latitude {first.lat:.2f}, longitude {first.lon:.2f}, but some do the other way "
            "round; GeoJSON, KML and WKT put the longitude first"
        )


class TripEnds:
    """Where trips have ended since this process began, to about 2 km, and of no vehicle."""

    def __init__(self) -> None:
        self._cells: set[tuple[int, int]] = set()

    def __len__(self) -> int:
        return len(self._cells)

    def add(self, lat: float, lon: float) -> None:
        if len(self._cells) < _MOST_CELLS:
            self._cells.add((round(lon * _CELLS_A_DEGREE), round(lat * _CELLS_A_DEGREE)))

    def merge(self, other: "TripEnds") -> None:
        self._cells |= other._cells

    def swapped(self, zones: Zones) -> Swapped | None:
        if not zones or not self._cells:
            return None
        ends = np.array(list(self._cells)) / _CELLS_A_DEGREE
        as_written, turned = (
            shapely.STRtree(shapely.points(each)).query_nearest(
                zones.boxes, return_distance=True, all_matches=False
            )[1]
            for each in (ends, ends[:, ::-1])
        )
        # By a wide margin, since a swap moves a zone little where the two numbers are alike.
        is_swapped = (turned < _NEAR_DEGREES) & (as_written > 20 * turned + 0.2)
        found = [zones.all[number] for number in np.flatnonzero(is_swapped).tolist()]
        return Swapped(found, bool((as_written > 0.2).all())) if found else None
