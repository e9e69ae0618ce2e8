"""The `context` predictor."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from ....jit.rows import Rows
from ....jit.scratch import workspace
from ...settings import ModelSettings
from ...state.memory import State
from ...state.records import MAX_LISTED, DestinationRow, Event, Trip
from ...state.sections import SectionSchema
from ..protocol import MOST_FORESEEN, Forecast, ForecastNumbers, LikelyArea
from . import kernels
from .destinations import AREA_RADIUS_M
from .section import SECTION, Claims
from .weights import Weights, load_weights


class _Foreseen(NamedTuple):
    """It holds for this start, until the vehicle learns a trip and so has another `history`."""

    start: Event
    history: Rows[Trip]
    forecast: Forecast
    claims: Claims


class ContextPredictor:
    """A `Predictor` that weighs the clock and the recent trips. docs/models.md describes it.

    `weights` take the place of those that the settings name.
    """

    sections: tuple[SectionSchema, ...] = (SECTION,)

    def __init__(self, settings: ModelSettings, weights: Weights | None = None) -> None:
        weights = weights or load_weights(settings.weights_file)
        self.fingerprint: str | None = weights.fingerprint
        self._weights = weights.values
        self._hit_radius_m = float(settings.hit_radius_m)

    def predict(self, state: State, slot: int, start: Event) -> Forecast:
        if len(state.history) == 0:
            return Forecast(DestinationRow.zeros(0), 0.0, 1.0)
        foreseen: _Foreseen | None = state.foreseen
        if foreseen is None or foreseen.start != start or foreseen.history is not state.history:
            self.foresee([(state, start)])
        (_, _, forecast, claims), state.foreseen = cast(_Foreseen, state.foreseen), None
        state.table("context.trips")[slot] = claims
        return forecast

    def foresee(self, starts: Sequence[tuple[State, Event]]) -> None:
        starts = [(state, start) for state, start in starts if len(state.history)]
        if not (count := len(starts)):
            return
        vehicles = [(own.buffer, own.history, own.table("context"), at) for own, at in starts]
        # A kernel is compiled for one length of tuple.
        padded = (*vehicles, *[vehicles[0]] * (MOST_FORESEEN - count))
        numbers, claims = ForecastNumbers.empty(count), Claims.zeros(count)
        rows = DestinationRow.zeros(count * MAX_LISTED)
        kernels.predict_all(workspace.scratch, self._weights, padded, numbers, claims, rows)
        for at, (listed, other, new_place, lat, lon, in_area) in enumerate(numbers.tolist()):
            (state, start), area = starts[at], LikelyArea(lat, lon, AREA_RADIUS_M, in_area)
            destinations = rows[at * MAX_LISTED : at * MAX_LISTED + listed]
            forecast = Forecast(destinations, other, new_place, area, has_durations=True)
            state.foreseen = _Foreseen(start, state.history, forecast, claims[at])

    def learn(self, state: State, slot: int) -> None:
        own, claims = state.table("context"), state.table("context.trips")
        vehicle = state.buffer, state.history, slot, own, claims
        kernels.learn(workspace.scratch, self._weights, *vehicle, self._hit_radius_m)
