"""The update that both variants share: the paper's Algorithms 2 and 3, and our limits."""

import math
from typing import Any

from ...jit.compiling import inner
from ...jit.rows import Rows
from ..geo import Point, chord2, chord2_of
from ..state.params import Params
from ..state.records import NOWHERE, point_of
from ..state.tables import Tables
from .changes import ChangeLog
from .editing import (
    absorb,
    add_place,
    remove_centroid,
    remove_place,
    shift_position,
)
from .finders import cover
from .nearness import centroid_holding, gap_m, unite_neighbours


@inner
def learn_end(
    params: Params, tables: Tables, point: Point, time_us: int, changes: ChangeLog
) -> int:
    """Cluster the end of trip number `trips_seen`, and return the place that holds it."""
    head = tables.head[0]
    _expire(params, tables, time_us)
    neighbours, eps2 = 0, chord2_of(params.eps_m)
    for index in range(head.lone_points):
        lone = tables.lone_points[index]
        if chord2(point_of(lone), point) < eps2:
            lone.neighbours += 1
            lone.used = head.trips_seen
            neighbours += 1

    holder = centroid_holding(tables, point)
    if holder >= 0:
        absorb(tables, holder, head.trips_seen)
    else:
        for index in range(head.centroids):
            if gap_m(tables.centroids[index], point, params.eps_m) < math.inf:
                neighbours += tables.centroids[index].count
        lone = tables.lone_points[head.lone_points]
        lone.x, lone.y, lone.z = point
        lone.time_us, lone.neighbours = time_us, neighbours
        lone.trip = lone.used = head.trips_seen
        head.lone_points += 1

    if neighbours or holder < 0:
        _promote(params, tables, changes)
        _keep_limits(params, tables, changes)
    return tables.ends[head.trips_seen - head.first_trip].place


@inner
def _expire(params: Params, tables: Tables, time_us: int) -> None:
    """The last step of the previous update, put off until this end has confirmed its time.

    For ends in order that changes nothing, but one end from the far future expires no point.
    """
    head = tables.head[0]
    now_us = min(head.previous_end_us, time_us)
    head.previous_end_us = time_us
    for index in range(head.lone_points - 1, -1, -1):
        if now_us - tables.lone_points[index].time_us > params.expiry_us:
            _remove_lone_point(tables, index)


@inner
def _promote(params: Params, tables: Tables, changes: ChangeLog) -> None:
    """Move the lone points that have enough neighbours into places, in order of arrival."""
    lone_points = tables.lone_points
    while True:
        first = -1
        for index in range(tables.head[0].lone_points):
            if lone_points[index].neighbours >= params.min_points - 1 and (
                first < 0 or lone_points[index].trip < lone_points[first].trip
            ):
                first = index
        if first < 0:
            return
        point, trip = point_of(lone_points[first]), lone_points[first].trip
        _remove_lone_point(tables, first)
        place = unite_neighbours(params, tables, point, changes)
        if place == NOWHERE:
            place = add_place(tables)
        absorb(tables, cover(params, tables, place, point), trip)


@inner
def _keep_limits(params: Params, tables: Tables, changes: ChangeLog) -> None:
    head = tables.head[0]
    if head.lone_points > params.max_lone_points:
        _remove_lone_point(tables, _least_recent(tables.lone_points, 0, head.lone_points))
    while head.places - 1 > params.max_places:
        remove_place(tables, _least_recent(tables.places, 1, head.places), NOWHERE, changes)
    while head.centroids > params.max_centroids:
        index = _least_recent(tables.centroids, 0, head.centroids)
        centroid, in_its_place = tables.centroids[index], 0
        for other in range(head.centroids):
            in_its_place += tables.centroids[other].place == centroid.place
        if in_its_place == 1:
            remove_place(tables, centroid.place, NOWHERE, changes)
        else:
            shift_position(tables.places[centroid.place], centroid, -1.0 * centroid.count)
            remove_centroid(tables, index)


@inner
def _least_recent(table: Rows[Any], first: int, stop: int) -> int:
    least = first
    for index in range(first, stop):
        if table[index].used < table[least].used:
            least = index
    return least


@inner
def _remove_lone_point(tables: Tables, index: int) -> None:
    head = tables.head[0]
    head.lone_points -= 1
    tables.lone_points[index] = tables.lone_points[head.lone_points]
