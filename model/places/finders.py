"""The variants of online DBSCAN behind one interface. `clustering.py` has what they share."""

from typing import Protocol

from ...jit.compiling import inner, switch
from ..geo import Point
from ..state.params import Params
from ..state.records import Centroid
from ..state.tables import Tables
from . import v1, v2


class PlaceFinder(Protocol):
    """A module of inner functions that decide a place's shape."""

    def cover(self, params: Params, tables: Tables, place: int, point: Point) -> int:
        """Make the place cover a promoted point, and return the centroid that does."""

    def inset_m(self, centroid: Centroid) -> float:
        """How far from a centroid's centre the distance to its place is measured."""


# By the names that the `places` setting accepts.
MODULES: dict[str, PlaceFinder] = {"v1": v1, "v2": v2}

_cover = switch("cover", *(finder.cover for finder in MODULES.values()))
_inset_m = switch("inset_m", *(finder.inset_m for finder in MODULES.values()))


@inner
def cover(params: Params, tables: Tables, place: int, point: Point) -> int:
    centroid: int = _cover(params.place_finder, params, tables, place, point)
    return centroid


@inner
def inset_m(params: Params, centroid: Centroid) -> float:
    metres: float = _inset_m(params.place_finder, centroid)
    return metres
