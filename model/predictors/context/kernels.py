"""The context predictor's work: one compiled call for several starts, and one for an end."""

from typing import Any

import numpy as np

from ....jit.compiling import allocating, inner, lengthy_kernel
from ....jit.rows import Floats, Rows, Singles
from ....jit.scratch import Scratch, emptied
from ...geo import distance_m, to_degrees, to_point
from ...state.records import (
    HAS_START,
    MAX_LISTED,
    OVERLONG,
    DestinationRow,
    Event,
    OpenTripRow,
    Trip,
    describe_start,
    end_of,
)
from ...state.tables import Buffer, Tables, tables_in
from ..eta import write_etas
from ..naming import place_id_at
from ..plane import squared, to_globe, to_plane
from ..protocol import ForecastNumbers, fill_destination
from ..recent import (
    HIT_RADIUS_M,
    Recent,
    local_start_s,
    plane_of,
    recall,
)
from .calibration import (
    adjust,
    area_inputs,
    chance_of,
    corrected,
    fleet_log_odds,
    hit_inputs,
    logit,
)
from .destinations import (
    AREA_RADIUS_M,
    Disc,
    choose_area,
    choose_destinations,
    end_chances,
)
from .features import (
    NEW,
    Choice,
    describe,
    ended_somewhere_new,
    outcome_of,
)
from .network import adapt, layers_of, outcome_chances
from .section import Adaptation, Claims

_TRIPS_ALL_STUDIED = 150
_LEAST_STUDIED = 0.25
# An area this near the pick holds all that is a hit.
_HOLDS_PICK_M = AREA_RADIUS_M - HIT_RADIUS_M
_OPEN_TRIP = OpenTripRow.DTYPE


@lengthy_kernel
def predict_all(
    scratch: Scratch,
    weights: Singles,
    vehicles: tuple[tuple[Buffer, Rows[Trip], Rows[Adaptation], Event], ...],
    results: Rows[ForecastNumbers],
    claims: Rows[Claims],
    destinations: Rows[DestinationRow],
) -> None:
    """Predict a start for each of `results`, with `MAX_LISTED` destinations. No vehicle changes."""
    trips: Any = np.zeros(1, _OPEN_TRIP)
    for at in range(len(results)):
        buffer, history, own, start = vehicles[at]
        describe_start(trips[0], history, start)
        vehicle = tables_in(buffer), history, own[0]
        listed = destinations[at * MAX_LISTED : (at + 1) * MAX_LISTED]
        _predict(emptied(scratch), weights, vehicle, trips[0], results[at], claims[at], listed)


@allocating
def _predict(
    scratch: Scratch,
    weights: Singles,
    vehicle: tuple[Tables, Rows[Trip], Adaptation],
    trip: OpenTripRow,
    result: ForecastNumbers,
    claims: Claims,
    destinations: Rows[DestinationRow],
) -> None:
    tables, history, own = vehicle
    layers, plane = layers_of(weights), plane_of(history, trip)
    recent = recall(scratch, history, plane, trip.start_us)
    choice = describe(scratch, recent, local_start_s(trip))
    chances = outcome_chances(scratch, layers, own.weights, choice)
    discs, area = discs_of(scratch, recent, choice, chances)

    claims.hit_log_odds = fleet_log_odds(layers.hit, hit_inputs(discs[0], 0))
    claims.area_log_odds = fleet_log_odds(layers.area, area_inputs(area, chances[NEW]))
    claims.new_place_log_odds = logit(chances[NEW])
    claims.area_lat, claims.area_lon = to_degrees(to_globe(plane, area.x, area.y))

    new_place = corrected(own.new_place, claims.new_place_log_odds)
    unlisted = 1 - new_place
    rescale = unlisted / (1 - chances[NEW])
    # What the vehicle's correction adds to the pick comes off the other destinations.
    pick_hit = corrected(own.hit, claims.hit_log_odds)
    miss_ratio = (1 - pick_hit + 1e-9) / (1 - chance_of(claims.hit_log_odds) + 1e-9)
    for rank, disc in enumerate(discs):
        place_id = place_id_at(tables, recent, len(history), disc.x, disc.y)
        point, probability = to_globe(plane, disc.x, disc.y), disc.probability * rescale
        hit = pick_hit
        if rank > 0:
            log_odds = fleet_log_odds(layers.hit, hit_inputs(disc, rank))
            hit = min(chance_of(log_odds) * miss_ratio, 1.0)
        fill_destination(destinations[rank], place_id, point, probability, hit)
        unlisted -= probability

    inside = corrected(own.area, claims.area_log_odds)
    if squared(discs[0].x - area.x, discs[0].y - area.y) < _HOLDS_PICK_M * _HOLDS_PICK_M:
        inside = max(inside, pick_hit)
    result.area_lat, result.area_lon = claims.area_lat, claims.area_lon
    result.area_probability, result.listed = inside, len(discs)
    result.other_probability, result.new_place_probability = max(unlisted, 0.0), new_place
    write_etas(scratch, destinations[: len(discs)], recent, plane, local_start_s(trip))


@lengthy_kernel
def learn(
    scratch: Scratch,
    weights: Singles,
    buffer: Buffer,
    history: Rows[Trip],
    slot: int,
    own_row: Rows[Adaptation],
    claims_by_slot: Rows[Claims],
    hit_radius_m: float,
) -> None:
    if not is_lesson(history):
        return
    tables, own, claims = tables_in(buffer), own_row[0], claims_by_slot[slot]
    opened, end = tables.open_trips[slot], end_of(history[-1])
    miss_m = distance_m(end, to_point(opened.pick_lat, opened.pick_lon))
    area_miss_m = distance_m(end, to_point(claims.area_lat, claims.area_lon))
    adjust(own.hit, claims.hit_log_odds, miss_m <= hit_radius_m)
    adjust(own.area, claims.area_log_odds, area_miss_m <= AREA_RADIUS_M)
    adjust(own.new_place, claims.new_place_log_odds, ended_somewhere_new(history))

    if not _is_studied(tables.head[0].trips_seen):
        return
    scratch = emptied(scratch)
    _, choice, x, y = look_back(scratch, history)
    chances = outcome_chances(scratch, layers_of(weights), own.weights, choice)
    adapt(own.weights, own.squared_gradients, choice, chances, outcome_of(choice, history, x, y))


@inner
def is_lesson(history: Rows[Trip]) -> bool:
    """Whether the trip that has just ended had a prediction to learn from."""
    trip = history[len(history) - 1]
    had_history = len(history) - 1 > trip.overtaken
    return bool(had_history and trip.traits & (HAS_START | OVERLONG) == HAS_START)


@allocating
def look_back(scratch: Scratch, history: Rows[Trip]) -> tuple[Recent, Choice, float, float]:
    """The choice at the last trip's start, and where it ended. Cheaper to redo than to store."""
    trip = history[len(history) - 1]
    earlier = history[: len(history) - 1 - np.int64(trip.overtaken)]
    plane = plane_of(earlier, trip)
    recent = recall(scratch, earlier, plane, trip.start_us)
    x, y = to_plane(plane, end_of(trip))
    return recent, describe(scratch, recent, local_start_s(trip)), x, y


@allocating
def discs_of(
    scratch: Scratch, recent: Recent, choice: Choice, chances: Floats
) -> tuple[list[Disc], Disc]:
    """The destinations, and the area."""
    ends = end_chances(scratch, recent, choice, chances)
    discs = choose_destinations(scratch, recent, choice, ends)
    return discs, choose_area(scratch, choice, chances, ends)


@inner
def _is_studied(trip_number: int) -> bool:
    """A vehicle's own weights settle early, so later they learn from a sample of its trips.

    Multiples of the golden ratio spread the sample evenly, whatever the length of its routine.
    """
    return trip_number * 0.6180339887 % 1 < max(_TRIPS_ALL_STUDIED / trip_number, _LEAST_STUDIED)
