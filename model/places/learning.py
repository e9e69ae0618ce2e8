"""The update that both variants share: the paper's Algorithms 2 and 3, and our limits."""

import math

from tripcast.model.geo import Point, chord2, chord2_of
from tripcast.model.jit.compiling import inner
from tripcast.model.places import v1, v2
from tripcast.model.places.editing import (
    absorb,
    add_place,
    remove_centroid,
    remove_place,
    shift_position,
)
from tripcast.model.places.nearness import centroid_holding, gap_m, unite_neighbours
from tripcast.model.state.records import NOWHERE, Record, Table, point_of
from tripcast.model.state.tables import Tables


@inner
def learn_end(rules: Record, tables: Tables, point: Point, time_us: int, changes: Table) -> int:
    """Cluster the end of trip number `trips_seen`, and return the place that holds it."""
    head = tables.head[0]
    _expire(rules, tables, time_us)
    neighbours, eps2 = 0, chord2_of(rules.eps_m)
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
            if gap_m(tables.centroids[index], point, rules.eps_m) < math.inf:
                neighbours += tables.centroids[index].count
        lone = tables.lone_points[head.lone_points]
        lone.x, lone.y, lone.z = point
        lone.time_us, lone.neighbours = time_us, neighbours
        lone.trip = lone.used = head.trips_seen
        head.lone_points += 1

    if neighbours or holder < 0:
        _promote(rules, tables, changes)
        _keep_limits(rules, tables, changes)
    return int(tables.ends[head.trips_seen - head.first_trip].place)


@inner
def _expire(rules: Record, tables: Tables, time_us: int) -> None:
    """The last step of the previous update, put off until this end has confirmed its time.

    For ends in order that changes nothing, but one end from the far future expires no point.
    """
    head = tables.head[0]
    now_us = min(head.previous_end_us, time_us)
    head.previous_end_us = time_us
    for index in range(head.lone_points - 1, -1, -1):
        if now_us - tables.lone_points[index].time_us > rules.expiry_us:
            _remove_lone_point(tables, index)


@inner
def _promote(rules: Record, tables: Tables, changes: Table) -> None:
    """Move the lone points that have enough neighbours into places, in order of arrival."""
    lone_points = tables.lone_points
    while True:
        first = -1
        for index in range(tables.head[0].lone_points):
            if lone_points[index].neighbours >= rules.min_points - 1 and (
                first < 0 or lone_points[index].trip < lone_points[first].trip
            ):
                first = index
        if first < 0:
            return
        point, trip = point_of(lone_points[first]), lone_points[first].trip
        _remove_lone_point(tables, first)
        place = unite_neighbours(rules, tables, point, changes)
        if place == NOWHERE:
            place = add_place(tables)
        if rules.grows_discs:
            centroid = v2.cover(rules, tables, place, point)
        else:
            centroid = v1.cover(rules, tables, place, point)
        absorb(tables, centroid, trip)


@inner
def _keep_limits(rules: Record, tables: Tables, changes: Table) -> None:
    head = tables.head[0]
    if head.lone_points > rules.max_lone_points:
        _remove_lone_point(tables, _least_recent(tables.lone_points, 0, head.lone_points))
    while head.places - 1 > rules.max_places:
        remove_place(tables, _least_recent(tables.places, 1, head.places), NOWHERE, changes)
    while head.centroids > rules.max_centroids:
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
def _least_recent(table: Table, first: int, stop: int) -> int:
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
