"""The map of where trips end."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from scipy.ndimage import gaussian_filter

from ...model.geo import EARTH_RADIUS_M, to_degrees, to_points
from ...trips.columns import Flags, Floats
from ..findings import Findings
from .drawing import INK, panels

_CELLS = 240
_KERNEL_CELLS = 2
_REGION_M = 50_000
_LEAST_REACH_KM = 0.5
_ZOOM = 3
# A bell-shaped cluster lies almost wholly within this many times its median reach.
_MEDIANS = 2.5
_PEAKS_TRIED = 5
_MEAN_SHIFTS = 20


class Square(NamedTuple):
    """What one panel shows. Positions are east and north."""

    centre_km: Floats
    half_side_km: float

    @property
    def corners_km(self) -> tuple[Floats, Floats]:
        return self.centre_km - self.half_side_km, self.centre_km + self.half_side_km

    def holds(self, ends_km: Floats) -> Flags:
        return _reach_km(ends_km, self.centre_km) <= self.half_side_km


def destinations(findings: Findings) -> Figure:
    vehicles = findings.selection.vehicles
    points = np.vstack([to_points(trips.end_lat, trips.end_lon) for trips in vehicles])
    lat, lon = _busiest_region(points)
    ends_km = np.column_stack(project_km(points, lat, lon))
    wide, near = views_of(ends_km)

    figure, grid = panels("Density of destinations", 1, 2, 4.9)
    for axes, view in zip(grid[0], (wide, near), strict=True):
        image = _draw_density(axes, ends_km, view)
        axes.set_title(f"{view.holds(ends_km).mean():.0%} of the ends")
        axes.set_xlabel(f"East of longitude {lon:.2f}° (km)")
        axes.set_ylabel(f"North of latitude {lat:.2f}° (km)")
    side_km = 2 * near.half_side_km
    outline = Rectangle(tuple(near.corners_km[0]), side_km, side_km, fill=False, edgecolor=INK)
    grid[0, 0].add_artist(outline)
    label = "Density (share of the panel's peak)"
    figure.colorbar(image, ax=grid[0], label=label, shrink=0.8, ticks=[0, 0.01, 0.1, 0.3, 0.6, 1])
    return figure


def views_of(ends_km: Floats) -> tuple[Square, Square]:
    """Nearly all of the ends, and then their main cluster."""
    origin = np.zeros(2)
    reach_km = _reach_km(ends_km, origin)
    wide_km = max(1.1 * float(np.percentile(reach_km, 99)), _ZOOM * _LEAST_REACH_KM)

    def fitting(reach_km: Floats) -> float:
        return float(np.clip(_MEDIANS * np.median(reach_km), _LEAST_REACH_KM, wide_km / _ZOOM))

    centre_km = _main_cluster(ends_km, fitting(reach_km) / _MEDIANS)
    return Square(origin, wide_km), Square(centre_km, fitting(_reach_km(ends_km, centre_km)))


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


def _main_cluster(ends_km: Floats, width_km: float) -> Floats:
    """The peak of the density at this kernel width, by mean shift from the fullest cells."""
    cells, ends = np.unique(np.floor(ends_km / width_km / 2), axis=0, return_counts=True)
    peaks = []
    for cell in cells[np.argsort(-ends, kind="stable")[:_PEAKS_TRIED]]:
        centre_km = (cell + 0.5) * width_km * 2
        for _ in range(_MEAN_SHIFTS):
            weights = np.exp(-(((ends_km - centre_km) / width_km) ** 2).sum(axis=1) / 2)
            centre_km = np.average(ends_km, axis=0, weights=weights)
        peaks.append((weights.sum(), centre_km))
    highest: Floats = max(peaks, key=lambda peak: peak[0])[1]
    return highest


def _reach_km(ends_km: Floats, centre_km: Floats) -> Floats:
    reach_km: Floats = np.abs(ends_km - centre_km).max(axis=1)
    return reach_km


def _draw_density(axes: Axes, ends_km: Floats, view: Square) -> AxesImage:
    (west, south), (east, north) = view.corners_km
    east_km, north_km = ends_km.T
    counts, _, _ = np.histogram2d(north_km, east_km, _CELLS, [(south, north), (west, east)])
    density = gaussian_filter(counts, _KERNEL_CELLS, mode="constant")
    return axes.imshow(
        density / (density.max() or 1),
        cmap="magma_r",
        norm=PowerNorm(0.4, 0, 1),
        origin="lower",
        extent=(west, east, south, north),
        interpolation="none",
    )
