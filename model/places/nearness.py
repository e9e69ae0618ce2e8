"""Which places a position is near."""

import math

from ...jit.compiling import inner
from ..geo import Point, distance_m, may_be_within
from ..state.params import Params
from ..state.records import NOWHERE, Centroid, point_of
from ..state.tables import Tables
from .changes import ChangeLog
from .editing import remove_place
from .finders import inset_m


@inner
def gap_m(centroid: Centroid, point: Point, reach_m: float) -> float:
    """The distance to a centroid's edge, negative inside, or infinity if it is out of reach."""
    if may_be_within(point_of(centroid), point, centroid.radius_m + reach_m):
        gap = distance_m(point_of(centroid), point) - centroid.radius_m
        if gap < reach_m:
            return gap
    return math.inf


@inner
def unite_neighbours(params: Params, tables: Tables, point: Point, changes: ChangeLog) -> int:
    """Merge all places with an edge within eps of the point. Return the one left, or NOWHERE."""
    head = tables.head[0]
    while True:
        oldest, newest = int(head.places), NOWHERE
        for index in range(head.centroids):
            centroid = tables.centroids[index]
            if gap_m(centroid, point, params.eps_m) < math.inf:
                oldest, newest = min(oldest, centroid.place), max(newest, centroid.place)
        if newest <= oldest:
            return newest
        remove_place(tables, newest, oldest, changes)


@inner
def source_of(params: Params, tables: Tables, point: Point) -> int:
    """The paper's Algorithm 1: the nearest place, if it is clearly the nearest."""
    nearest, nearest_m, second_m = NOWHERE, math.inf, math.inf
    for index in range(tables.head[0].centroids):
        centroid = tables.centroids[index]
        inset = inset_m(params, centroid)
        if not may_be_within(point_of(centroid), point, second_m + inset):
            continue
        metres = max(distance_m(point_of(centroid), point) - inset, 0.0)
        if centroid.place == nearest:
            nearest_m = min(nearest_m, metres)
        elif metres < nearest_m:
            nearest, nearest_m, second_m = centroid.place, metres, nearest_m
        else:
            second_m = min(second_m, metres)
    return nearest if second_m > params.source_ratio * nearest_m else NOWHERE


@inner
def centroid_holding(tables: Tables, point: Point) -> int:
    """The centroid that the point lies deepest inside, or -1."""
    best, best_m = -1, math.inf
    for index in range(tables.head[0].centroids):
        gap = gap_m(tables.centroids[index], point, 0.0)
        if gap < best_m:
            best, best_m = index, gap
    return best
