"""Online DBSCAN V1: a place is a union of small centroids, so it can take any shape."""

from ...jit.compiling import inner
from ..geo import Point
from ..state.params import Params
from ..state.records import Centroid
from ..state.tables import Tables
from .editing import add_centroid


@inner
def cover(params: Params, tables: Tables, place: int, point: Point) -> int:
    """Give a promoted point a centroid of its own in that place."""
    return add_centroid(tables, place, point, params.radius_fraction * params.eps_m)


@inner
def inset_m(centroid: Centroid) -> float:
    """A centroid is small, so it stands for a point."""
    return 0.0
