"""The rows that a vehicle's state is made of. To change one, see docs/state-format.md.

A place is named in two ways. Its `id` is published and never changes. Its *index* is its row in
the table of places, which is in the order of their making; row 0 is NOWHERE, the paper's outlier.
Positions are unit vectors, unless they are named `lat` and `lon`.
"""

import math

from ...jit.compiling import inner
from ...jit.rows import Int16, Int32, Row, Rows, UInt16
from ..geo import Point, to_point

NOWHERE = 0
NO_ID = -1
MAX_LISTED = 5

# Traits of a trip, as bits.
HAS_START = 1  # Its start event came, so `start_us` is real; otherwise it equals `end_us`.
HAS_ORIGIN = 2  # `start_x`, `start_y` and `start_z` hold a position, if only the previous end.
OWN_ORIGIN = 4  # That position came with the start event.
OVERLONG = 8  # It teaches its end's place, but no transition or duration.
ANONYMOUS_END = 16  # Its end event had no trip id.
IS_OPEN = 32
COUNTED_LOST = 64

# An event's trip key, time, offset from UTC, latitude and longitude. NaN means no position.
Event = tuple[int, int, int, float, float]
_PREVIOUS_END_SEARCH = 32


class Head(Row):
    """A vehicle's counters. One named after a table counts that table's rows in use."""

    total_regret: float
    distribution_regret: float
    next_place_id: int
    starts_seen: int
    notes_made: int
    newest_us: int  # The greatest time of any event.
    clock_us: int  # The same, but put back after a wrong time.
    previous_end_us: int
    trips_seen: Int32
    first_trip: Int32  # The number of the history's first row, counted from 0.
    next_refit: Int32
    oracle_trips: Int32
    open_trips: Int32
    places: Int32
    centroids: Int32
    lone_points: Int32
    links: Int32
    rounds: Int32
    oracle_places: Int32
    oracle_links: Int32


class Trip(Row):
    """A learned trip, never changed again."""

    start_x: float
    start_y: float
    start_z: float
    end_x: float
    end_y: float
    end_z: float
    start_us: int
    end_us: int
    trip_key: int  # A hash of the trip id, or 0 if it had none.
    utc_offset_s: Int32
    overtaken: UInt16  # Trips that were learned while this one was under way.
    traits: UInt16


class End(Row):
    """What does change about a learned trip: the indexes of the places that hold its end."""

    place: Int16
    oracle_place: Int16


class OpenTripRow(Row):
    """A trip under way, and what will be scored at its end. A missing pick has NaN."""

    start_x: float
    start_y: float
    start_z: float
    pick_lat: float
    pick_lon: float
    hit_probability: float
    regret_pick_lat: float  # The count predictor's pick, which may not be the published one.
    regret_pick_lon: float
    total_regret: float
    distribution_regret: float
    start_us: int
    trip_key: int
    sequence: int  # Counts the vehicle's starts.
    source_id: int
    utc_offset_s: Int32
    began: Int32  # Trips learned before it started.
    traits: Int32


class Note(Row):
    """An event that taught nothing, kept to spot its repeat."""

    time_us: int
    trip_key: int
    own_end_us: int  # For a start that came after its own end, the time of that end.
    kind: int


class PlaceRow(Row):
    """`x`, `y` and `z` sum its centroids, weighted by their counts."""

    x: float
    y: float
    z: float
    id: int
    visits: Int32
    used: Int32  # The number of the last trip that touched it.


class Centroid(Row):
    """A disc that is all or part of a place, and holds `count` ends."""

    x: float
    y: float
    z: float
    radius_m: float
    count: Int32
    used: Int32
    place: Int32


class LonePoint(Row):
    """An end that is in no place yet."""

    x: float
    y: float
    z: float
    time_us: int
    neighbours: Int32
    trip: Int32
    used: Int32


class Link(Row):
    """Trips from one place to another. NOWHERE as the source is the row over all trips."""

    source: Int16
    target: Int16
    trips: Int32


class OraclePlace(Row):
    """All its ends lie within `chord` of the end in history row `anchor`."""

    chord: float
    anchor: Int32
    first_link: Int32
    image: Int16  # The online place that holds most of its ends: the paper's map f.
    is_stale: Int16  # Whether `image` must be found again.


class LatestPrediction(Row):
    """With the first `listed` rows of the destinations. NaN stands for null."""

    other_probability: float
    new_place_probability: float
    area_lat: float
    area_lon: float
    area_radius_m: float
    area_probability: float
    time_us: int
    source_id: int
    utc_offset_s: Int32
    trips_seen: Int32
    slot: Int32  # The row of the open trips that its trip was given.
    listed: Int32


class DestinationRow(Row):
    """NO_ID, NaN and a negative `p50_s` stand for null."""

    lat: float
    lon: float
    probability: float
    hit_probability: float
    place_id: int
    p10_s: Int32
    p50_s: Int32
    p90_s: Int32


@inner
def point_of(row: PlaceRow | Centroid | LonePoint) -> Point:
    return row.x, row.y, row.z


@inner
def start_of(trip: Trip | OpenTripRow) -> Point:
    return trip.start_x, trip.start_y, trip.start_z


@inner
def end_of(trip: Trip) -> Point:
    return trip.end_x, trip.end_y, trip.end_z


@inner
def describe_start(trip: OpenTripRow, history: Rows[Trip], start: Event) -> None:
    """Fill in what follows from the event."""
    trip.trip_key, trip.start_us, trip.utc_offset_s, lat, lon = start
    if math.isnan(lat):
        origin, traits = previous_end(history, trip.start_us)
    else:
        origin, traits = to_point(lat, lon), HAS_ORIGIN | OWN_ORIGIN
    trip.start_x, trip.start_y, trip.start_z = origin
    trip.traits = traits | HAS_START | IS_OPEN


@inner
def previous_end(history: Rows[Trip], time_us: int) -> tuple[Point, int]:
    """Where the vehicle last stopped before that time, and HAS_ORIGIN if that is known."""
    best = -1
    for row in range(max(len(history) - _PREVIOUS_END_SEARCH, 0), len(history)):
        end_us = history[row].end_us
        if end_us <= time_us and (best < 0 or end_us >= history[best].end_us):
            best = row
    if best < 0:
        return (0.0, 0.0, 0.0), 0
    return end_of(history[best]), HAS_ORIGIN
