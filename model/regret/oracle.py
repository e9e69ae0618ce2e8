"""The offline model that regret is measured against: DBSCAN, Algorithm 1 and plain frequencies."""

import math
from typing import NamedTuple

import numpy as np

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Integers, Rows
from ...schemas.errors import UnusableInputError
from ..geo import Point, chord2, metres_of
from ..state.records import (
    HAS_ORIGIN,
    NOWHERE,
    OVERLONG,
    End,
    Link,
    OraclePlace,
    Trip,
    end_of,
    start_of,
)
from .dbscan import dbscan

_END_COLUMNS = slice(Trip.column("end_x"), Trip.column("end_z") + 1)
_MAX_PLACES = 32_000  # An index has 16 bits. Only a study of a whole file can come near it.


class Oracle(NamedTuple):
    """Places are named by index, as everywhere in the model: DBSCAN's label plus one."""

    ends: Rows[End]  # A row for each trip that it was fitted on.
    places: Rows[OraclePlace]  # With one more row, where the last place's links stop.
    links: Rows[Link]
    sources: Integers  # For each trip, the place that it started from.


def fit_oracle(
    trips: Rows[Trip], ended: int, eps_m: float, min_points: int, ratio: float
) -> Oracle:
    """Fit on the first `ended` trips. The others are under way, and only get a source."""
    points = (
        np.asarray(trips)
        .view(np.float64)
        .reshape(len(trips), trips.itemsize // 8)[:ended, _END_COLUMNS]
    )
    labels, _, count = dbscan(points, eps_m, min_points)
    if count >= _MAX_PLACES:
        raise UnusableInputError(f"a vehicle has over {_MAX_PLACES} places; give it fewer trips")
    ends, places = End.zeros(ended), OraclePlace.zeros(count + 2)
    links, sources = Link.zeros(2 * ended), np.zeros(len(trips), np.int64)
    used = _fit(trips, labels, ends, places, links, sources, float(ratio))
    return Oracle(ends, places, links[:used], sources)


@inner
def oracle_source(
    trips: Rows[Trip],
    ends: Rows[End],
    places: Rows[OraclePlace],
    point: Point,
    ratio: float,
    work: Floats,
) -> int:
    """Algorithm 1 over the nearest end of each place."""
    count = len(places)
    # Bounds on each place's distance nearly always settle it, without a look at every end.
    best, upper, second_upper, lower = NOWHERE, math.inf, math.inf, math.inf
    for place in range(1, count):
        to_anchor = math.sqrt(chord2(end_of(trips[places[place].anchor]), point))
        work[place] = max(to_anchor - places[place].chord, 0.0)
        lower = min(lower, work[place])
        if to_anchor < upper:
            best, upper, second_upper = place, to_anchor, upper
        else:
            second_upper = min(second_upper, to_anchor)
    # No chord is longer than its arc, so a place beyond this chord cannot be a rival.
    rival_chord = ratio * 2 * math.asin(min(upper / 2, 1.0))
    rivals = 0
    for place in range(1, count):
        rivals += place != best and work[place] <= rival_chord
    if rivals == 0:
        return best
    if metres_of(second_upper * second_upper) < ratio * metres_of(lower * lower):
        return NOWHERE

    best, nearest, second = NOWHERE, math.inf, math.inf
    for row in range(min(len(trips), len(ends))):
        place = ends[row].oracle_place
        if place != NOWHERE and work[place] <= rival_chord:
            squared = chord2(end_of(trips[row]), point)
            if place == best:
                nearest = min(nearest, squared)
            elif squared < nearest:
                best, nearest, second = place, squared, nearest
            else:
                second = min(second, squared)
    return best if metres_of(second) > ratio * metres_of(nearest) else NOWHERE


@kernel
def _fit(
    trips: Rows[Trip],
    labels: Integers,
    ends: Rows[End],
    places: Rows[OraclePlace],
    links: Rows[Link],
    sources: Integers,
    ratio: float,
) -> int:
    count = len(places) - 1
    for row in range(len(ends)):
        ends[row].oracle_place = labels[row] + 1
        place = places[ends[row].oracle_place]
        if not place.is_stale:  # Its first end. Every image is yet to be found.
            place.anchor, place.is_stale = row, 1
        chord = math.sqrt(chord2(end_of(trips[place.anchor]), end_of(trips[row])))
        place.chord = max(place.chord, chord * (1 + 1e-9))
    work = np.zeros(count, np.float64)
    for row in range(len(trips)):
        if trips[row].traits & HAS_ORIGIN:
            point = start_of(trips[row])
            sources[row] = oracle_source(trips, ends, places[:count], point, ratio, work)
    return _count_links(trips, ends, places, links, sources, np.zeros((3, len(ends) + 1), np.int64))


@inner
def _count_links(
    trips: Rows[Trip],
    ends: Rows[End],
    places: Rows[OraclePlace],
    links: Rows[Link],
    sources: Integers,
    work: Integers,
) -> int:
    # Chain each source's trips. Rows count from 1 here, so that 0 ends a chain.
    latest, earlier, link_to = work[0], work[1], work[2]
    for row in range(len(ends)):
        earlier[row + 1], latest[sources[row]] = latest[sources[row]], row + 1
    used = 0
    for source in range(len(places) - 1):
        places[source].first_link = first = used
        row = len(ends) if source == NOWHERE else latest[source]
        while row > 0:
            if not trips[row - 1].traits & OVERLONG:
                target = ends[row - 1].oracle_place
                if link_to[target] <= first:
                    links[used].source, links[used].target = source, target
                    used += 1
                    link_to[target] = used
                links[link_to[target] - 1].trips += 1
            row = row - 1 if source == NOWHERE else earlier[row]
    places[len(places) - 1].first_link = used
    return used
