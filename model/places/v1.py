"""Online DBSCAN V1: a place is a union of small centroids, so it can take any shape."""

from tripcast.model.geo import Point
from tripcast.model.jit.compiling import inner
from tripcast.model.places.editing import add_centroid
from tripcast.model.state.records import Record
from tripcast.model.state.tables import Tables


@inner
def cover(rules: Record, tables: Tables, place: int, point: Point) -> int:
    """Give a promoted point a centroid of its own in that place."""
    return add_centroid(tables, place, point, rules.radius_fraction * rules.eps_m)
