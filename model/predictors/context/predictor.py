"""The `context` predictor: one compiled call at a trip's start, and one at its end."""

import math

import numpy as np

from tripcast.model.geo import distance_m, to_degrees, to_point
from tripcast.model.jit.compiling import inner, kernel
from tripcast.model.predictors.context.arrays import (
    Scratch,
    Singles,
    allocating,
    emptied,
    workspace,
)
from tripcast.model.predictors.context.calibration import (
    CORRECTION_SIZE,
    adjust,
    area_inputs,
    chance_of,
    corrected,
    fleet_log_odds,
    hit_inputs,
    logit,
)
from tripcast.model.predictors.context.destinations import (
    AREA_RADIUS_M,
    Disc,
    choose_area,
    choose_destinations,
    end_chances,
)
from tripcast.model.predictors.context.features import (
    NEW,
    OUTCOME_FEATURES,
    Choice,
    describe,
    ended_somewhere_new,
    outcome_of,
)
from tripcast.model.predictors.context.network import adapt, layers_of, outcome_chances
from tripcast.model.predictors.context.plane import squared, to_globe, to_plane
from tripcast.model.predictors.context.recent import (
    HIT_RADIUS_M,
    Recent,
    local_start_s,
    plane_of,
    recall,
)
from tripcast.model.predictors.context.weights import Weights, load_weights
from tripcast.model.predictors.eta import write_etas
from tripcast.model.settings import ModelSettings
from tripcast.model.state.records import HAS_START, NO_ID, NOWHERE, OVERLONG, Floats, Table, end_of
from tripcast.model.state.tables import Buffer, Tables, carve
from tripcast.model.steps.forecasting import copy_pick, list_destination

# A vehicle's state: its own weights, their squared gradients, then a correction for each claim.
_SQUARES, _HIT = OUTCOME_FEATURES, 2 * OUTCOME_FEATURES
_AREA, _NEW_PLACE = _HIT + CORRECTION_SIZE, _HIT + 2 * CORRECTION_SIZE
# An open trip's memo: the log-odds of those three claims, and the area's latitude and longitude.
_MEMO_SIZE = 5
_TRIPS_ALL_STUDIED = 150
_LEAST_STUDIED = 0.25


class ContextPredictor:
    """A `HistoryPredictor`."""

    state_size = _NEW_PLACE + CORRECTION_SIZE
    memo_size = _MEMO_SIZE

    def __init__(self, settings: ModelSettings, weights: Weights | None = None) -> None:
        weights = weights or load_weights(settings.weights_file)
        self.fingerprint = weights.fingerprint
        self._weights = weights.values
        self._hit_radius_m = float(settings.hit_radius_m)

    def predict(self, buffer: Buffer, history: Table, slot: int) -> None:
        predict(workspace.scratch, self._weights, buffer, history, slot)

    def learn(self, buffer: Buffer, history: Table, slot: int) -> None:
        learn(workspace.scratch, self._weights, buffer, history, slot, self._hit_radius_m)


@kernel
def predict(scratch: Scratch, weights: Singles, buffer: Buffer, history: Table, slot: int) -> None:
    tables = carve(buffer)
    forecast, trip, state = tables.forecast[0], tables.open_trips[slot], tables.predictor_state
    if len(history) == 0:
        forecast.listed, forecast.area_probability = 0, math.nan
        forecast.other_probability, forecast.new_place_probability = 0.0, 1.0
        copy_pick(tables)
        return
    scratch, layers, plane = emptied(scratch), layers_of(weights), plane_of(history, trip)
    recent = recall(scratch, history, plane, trip.start_us)
    choice = describe(scratch, recent, local_start_s(trip))
    chances = outcome_chances(scratch, layers, state, choice)
    discs, area = discs_of(scratch, recent, choice, chances)

    memo = tables.memos[slot * _MEMO_SIZE :]
    memo[0] = fleet_log_odds(layers.hit, hit_inputs(discs[0], 0))
    memo[1] = fleet_log_odds(layers.area, area_inputs(area, chances[NEW]))
    memo[2] = logit(chances[NEW])
    memo[3], memo[4] = to_degrees(to_globe(plane, area.x, area.y))

    forecast.new_place_probability = corrected(state[_NEW_PLACE:], memo[2])
    unlisted = 1 - forecast.new_place_probability
    rescale = unlisted / (1 - chances[NEW])
    # What the vehicle's correction adds to the pick comes off the other destinations.
    pick_hit = corrected(state[_HIT:], memo[0])
    miss_ratio = (1 - pick_hit + 1e-9) / (1 - chance_of(memo[0]) + 1e-9)
    for rank, disc in enumerate(discs):
        place_id = _place_under(disc, recent, tables, len(history) - len(recent.end_x))
        point, probability = to_globe(plane, disc.x, disc.y), disc.probability * rescale
        hit = pick_hit
        if rank > 0:
            log_odds = fleet_log_odds(layers.hit, hit_inputs(disc, rank))
            hit = min(chance_of(log_odds) * miss_ratio, 1.0)
        list_destination(tables.destinations[rank], place_id, point, probability, hit)
        unlisted -= probability
    forecast.listed, forecast.other_probability = len(discs), max(unlisted, 0.0)

    inside = corrected(state[_AREA:], memo[1])
    if squared(discs[0].x - area.x, discs[0].y - area.y) < (AREA_RADIUS_M - HIT_RADIUS_M) ** 2:
        inside = max(inside, pick_hit)
    forecast.area_lat, forecast.area_lon = memo[3], memo[4]
    forecast.area_radius_m, forecast.area_probability = AREA_RADIUS_M, inside
    copy_pick(tables)
    write_etas(scratch, tables.destinations[: len(discs)], recent, plane, local_start_s(trip))


@kernel
def learn(
    scratch: Scratch,
    weights: Singles,
    buffer: Buffer,
    history: Table,
    slot: int,
    hit_radius_m: float,
) -> None:
    if not is_lesson(history):
        return
    tables = carve(buffer)
    state, opened, end = tables.predictor_state, tables.open_trips[slot], end_of(history[-1])
    memo = tables.memos[slot * _MEMO_SIZE :]
    miss_m = distance_m(end, to_point(opened.pick_lat, opened.pick_lon))
    adjust(state[_HIT:], memo[0], miss_m <= hit_radius_m)
    adjust(state[_AREA:], memo[1], distance_m(end, to_point(memo[3], memo[4])) <= AREA_RADIUS_M)
    adjust(state[_NEW_PLACE:], memo[2], ended_somewhere_new(history))

    if not _is_studied(tables.head[0].trips_seen):
        return
    scratch = emptied(scratch)
    _, choice, x, y = look_back(scratch, history)
    chances = outcome_chances(scratch, layers_of(weights), state, choice)
    adapt(state, state[_SQUARES:], choice, chances, outcome_of(choice, history, x, y))


@inner
def is_lesson(history: Table) -> bool:
    """Whether the trip that has just ended had a prediction to learn from."""
    trip = history[len(history) - 1]
    had_history = len(history) - 1 > trip.overtaken
    return bool(had_history and trip.traits & (HAS_START | OVERLONG) == HAS_START)


@allocating
def look_back(scratch: Scratch, history: Table) -> tuple[Recent, Choice, float, float]:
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


@inner
def _place_under(disc: Disc, recent: Recent, tables: Tables, first_row: int) -> int:
    """The nearest place that holds an end in the disc, unless most of those ends are in none."""
    place, nearest_m2, majority = NOWHERE, math.inf, 0
    for j in range(len(recent.end_x)):
        distance_m2 = squared(recent.end_x[j] - disc.x, recent.end_y[j] - disc.y)
        if distance_m2 <= HIT_RADIUS_M * HIT_RADIUS_M:
            holder = tables.ends[first_row + j].place
            majority += -1 if holder == NOWHERE else 1
            if holder != NOWHERE and distance_m2 < nearest_m2:
                place, nearest_m2 = holder, distance_m2
    return int(tables.places[place].id) if majority >= 0 else NO_ID
