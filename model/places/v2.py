"""Online DBSCAN V2: a place is one disc, which grows."""

from ...jit.compiling import inner
from ..geo import Point, distance_m, normalised
from ..state.params import Params
from ..state.records import Centroid, point_of
from ..state.tables import Tables
from .editing import add_centroid, remove_centroid


@inner
def cover(params: Params, tables: Tables, place: int, point: Point) -> int:
    """Leave the place with one disc, which contains a promoted point and its earlier discs."""
    head, discs = tables.head[0], tables.centroids
    found, only = 0, 0
    for index in range(head.centroids):
        if discs[index].place == place:
            found, only = found + 1, index
    if found == 0:
        return add_centroid(tables, place, point, params.eps_m / 2)
    if found > 1:
        only = _merge_discs(tables, place)
    discs[only].radius_m = max(discs[only].radius_m, distance_m(point_of(discs[only]), point))
    return only


@inner
def inset_m(centroid: Centroid) -> float:
    """The whole disc is the place, so distance is measured from its edge."""
    return centroid.radius_m


@inner
def _merge_discs(tables: Tables, place: int) -> int:
    merged = tables.places[place]
    centre, radius_m = normalised(point_of(merged)), 0.0
    for index in range(tables.head[0].centroids - 1, -1, -1):
        disc = tables.centroids[index]
        if disc.place == place:
            radius_m = max(radius_m, distance_m(point_of(disc), centre) + disc.radius_m)
            remove_centroid(tables, index)
    index = add_centroid(tables, place, centre, radius_m)
    tables.centroids[index].count = visits = merged.visits
    merged.x, merged.y, merged.z = centre[0] * visits, centre[1] * visits, centre[2] * visits
    return index
