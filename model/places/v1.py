"""Online DBSCAN V1: a place is a union of small centroids, so it can take any shape."""

from tripcast.model.geo import Point
from tripcast.model.jit.compiling import inner
from tripcast.model.places.editing import add_centroid
from tripcast.model.state.params import Params
from tripcast.model.state.records import Centroid
from tripcast.model.state.tables import Tables


@inner
def cover(params: Params, tables: Tables, place: int, point: Point) -> int:
    """Give a promoted point a centroid of its own in that place."""
    return add_centroid(tables, place, point, params.radius_fraction * params.eps_m)


@inner
def inset_m(centroid: Centroid) -> float:
    """A centroid is small, so it stands for a point."""
    return 0.0
