"""The map of where trips end."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from scipy.ndimage import gaussian_filter

from ...model.geo import EARTH_RADIUS_M, to_degrees, to_points
from ...trips.columns import Floats
from ..findings import Findings
from .drawing import panels

_CELLS = 240
_KERNEL_CELLS = 2
_REGION_M = 50_000
_LEAST_REACH_KM = 0.5
_ZOOM = 3


def destinations(findings: Findings) -> Figure:
    vehicles = findings.selection.vehicles
    points = np.vstack([to_points(trips.end_lat, trips.end_lon) for trips in vehicles])
    lat, lon = _busiest_region(points)
    east_km, north_km = project_km(points, lat, lon)
    reach_km = np.maximum(np.abs(east_km), np.abs(north_km))

    figure, grid = panels("Density of destinations", 1, 2, 4.9)
    wide_km = max(1.1 * float(np.percentile(reach_km, 99)), _ZOOM * _LEAST_REACH_KM)
    close_km = float(np.clip(np.median(reach_km), _LEAST_REACH_KM, wide_km / _ZOOM))
    for axes, half_side_km in zip(grid[0], (wide_km, close_km), strict=True):
        image = _draw_density(axes, east_km, north_km, half_side_km)
        axes.set_title(f"{np.mean(reach_km <= half_side_km):.0%} of the ends")
        axes.set_xlabel(f"East of longitude {lon:.2f}° (km)")
        axes.set_ylabel(f"North of latitude {lat:.2f}° (km)")
    label = "Density (share of the panel's peak)"
    figure.colorbar(image, ax=grid[0], label=label, shrink=0.8, ticks=[0, 0.01, 0.1, 0.3, 0.6, 1])
    return figure


def project_km(points: Floats, lat: float, lon: float) -> tuple[Floats, Floats]:
    """East and north, keeping each point's distance and bearing: sound at ±180 and the poles."""
    east, north, up = (points @ to_points([0, lat + 90, lat], [lon + 90, lon, lon]).T).T
    away_km = np.arctan2(np.hypot(east, north), up) * EARTH_RADIUS_M / 1000
    bearing = np.arctan2(east, north)
    return away_km * np.sin(bearing), away_km * np.cos(bearing)


def _busiest_region(points: Floats) -> tuple[float, float]:
    """The mean of all ends would put a fleet on two continents in the sea between them."""
    cells = np.floor(points * EARTH_RADIUS_M / _REGION_M)
    regions, ends = np.unique(cells, axis=0, return_counts=True)
    is_around = (np.abs(cells - regions[ends.argmax()]) <= 1).all(axis=1)
    x, y, z = np.median(points[is_around], axis=0).tolist()
    return to_degrees((x, y, z))


def _draw_density(axes: Axes, east_km: Floats, north_km: Floats, half_side_km: float) -> AxesImage:
    side = -half_side_km, half_side_km
    counts, _, _ = np.histogram2d(north_km, east_km, _CELLS, [side, side])
    density = gaussian_filter(counts, _KERNEL_CELLS, mode="constant")
    return axes.imshow(
        density / (density.max() or 1),
        cmap="magma_r",
        norm=PowerNorm(0.4, 0, 1),
        origin="lower",
        extent=(*side, *side),
        interpolation="none",
    )
