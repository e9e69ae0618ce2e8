"""Gather what fitting learns from, by driving the real vehicle model with a listening predictor."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...jit.rows import Floats
from ...jit.scratch import workspace
from ...model.predictors.context.features import (
    MAX_OUTCOMES,
    OUTCOME_FEATURES,
    SITUATION_FEATURES,
)
from ...model.predictors.context.lessons import calibration_lesson, network_lesson
from ...model.predictors.context.network import CALIBRATION_INPUTS
from ...model.predictors.context.predictor import ContextPredictor
from ...model.predictors.context.weights import Weights, zero_weights
from ...model.predictors.protocol import Forecast
from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.state.memory import State
from ...model.state.records import MAX_LISTED, DestinationRow, Event
from ...model.vehicle import Vehicle
from ...schemas.events import TripEvent
from ...trips.table import TripTable
from .training import Examples

Advance = Callable[[float], object]


def drive(
    vehicles: Sequence[TripTable],
    settings: ModelSettings,
    predictor: ContextPredictor,
    advance: Advance,
) -> Iterator[tuple[TripTable, list[tuple[TripEvent, object]]]]:
    """Each vehicle's trips, with its events and their results. `advance` gets shares of the job."""
    spec, total = ModelSpec(settings, predictor), sum(map(len, vehicles))
    for trips in vehicles:
        vehicle, tally = Vehicle(trips.vehicle_id[0], spec), Counter[str]()
        yield trips, [(event, vehicle.apply(event, tally)) for event in trips.events()]
        advance(len(trips) / total)


def network_examples(
    vehicles: Sequence[TripTable], settings: ModelSettings, advance: Advance
) -> Examples:
    listener = _NetworkListener(settings, sum(map(len, vehicles)))
    for _ in drive(vehicles, settings, listener, advance):
        pass
    count = len(listener.lessons)
    counts, happened = np.array(listener.lessons, np.int64).reshape(count, 2).T
    return Examples(listener.outcomes[:count], listener.situations[:count], counts, happened)


def calibration_examples(
    vehicles: Sequence[TripTable], settings: ModelSettings, weights: Weights, advance: Advance
) -> tuple[Floats, Floats]:
    """Rows for destinations, and for areas: the inputs, then 1 if the disc held the end."""
    listener = _CalibrationListener(settings, weights)
    for _ in drive(vehicles, settings, listener, advance):
        pass
    return np.vstack(listener.destinations), np.vstack(listener.areas)


class _NetworkListener(ContextPredictor):
    """Features depend on no prediction, so it makes none."""

    def __init__(self, settings: ModelSettings, trips: int) -> None:
        super().__init__(settings, zero_weights())
        self.outcomes = np.zeros((trips, MAX_OUTCOMES, OUTCOME_FEATURES), np.float32)
        self.situations = np.zeros((trips, SITUATION_FEATURES), np.float32)
        self.lessons: list[tuple[int, int]] = []

    def predict(self, state: State, slot: int, start: Event) -> Forecast:
        return Forecast(DestinationRow.zeros(0), 0.0, 1.0)

    def learn(self, state: State, slot: int) -> None:
        row = len(self.lessons)
        outcomes, situation = self.outcomes[row], self.situations[row]
        outcome_count, happened = network_lesson(
            workspace.scratch, state.history, outcomes, situation
        )
        if outcome_count:
            self.lessons.append((outcome_count, happened))


class _CalibrationListener(ContextPredictor):
    def __init__(self, settings: ModelSettings, weights: Weights) -> None:
        super().__init__(settings, weights)
        self.destinations = [np.empty((0, CALIBRATION_INPUTS + 1))]
        self.areas = self.destinations.copy()

    def learn(self, state: State, slot: int) -> None:
        rows = np.empty((1 + MAX_LISTED, CALIBRATION_INPUTS + 1))
        own, history = state.table("context"), state.history
        if count := calibration_lesson(workspace.scratch, self._weights, own, history, rows):
            self.areas.append(rows[:1])
            self.destinations.append(rows[1:count])
        super().learn(state, slot)
