"""Named zones for a synthetic fleet, at the spots where its trips most often end."""

from itertools import cycle
from typing import Any

import numpy as np

from ..table import TripTable
from .plane import to_degrees, to_metres

_KINDS = ("depot", "customer", "charger")
_ZONES = 24
_RADIUS_M = 200


def simulate_zones(trips: TripTable) -> dict[str, Any]:
    """A GeoJSON collection of up to 24 circles that do not overlap, the busiest first."""
    east_m, north_m = to_metres(trips.end_lat, trips.end_lon)
    ends = east_m + 1j * north_m
    features: list[dict[str, Any]] = []
    for kind in cycle(_KINDS):
        if len(features) == _ZONES or not len(ends):
            break
        cells, counts = np.unique(np.round(ends / _RADIUS_M), return_counts=True)
        centre = ends[np.abs(ends - cells[counts.argmax()] * _RADIUS_M) < _RADIUS_M].mean()
        ends = ends[np.abs(ends - centre) > 3 * _RADIUS_M]
        lat, lon = to_degrees(centre.real, centre.imag)
        name = f"Synthetic {kind} {len(features) // len(_KINDS) + 1}"
        features.append(
            {
                "type": "Feature",
                "properties": {"name": name, "radius_m": _RADIUS_M},
                "geometry": {"type": "Point", "coordinates": [float(lon), float(lat)]},
            }
        )
    return {"type": "FeatureCollection", "features": features}
