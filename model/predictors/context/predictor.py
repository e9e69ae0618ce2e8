"""The `context` predictor."""

from ....jit.rows import Rows, Singles
from ....jit.scratch import Scratch, workspace
from ...settings import ModelSettings
from ...state.memory import State
from ...state.records import MAX_LISTED, DestinationRow, Trip
from ...state.sections import SectionSchema
from ...state.tables import Buffer
from ..protocol import Forecast
from . import kernels
from .section import SECTION, Adaptation, Claims
from .weights import Weights, load_weights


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

    def predict(self, state: State, slot: int) -> Forecast:
        if len(state.history) == 0:
            return Forecast(DestinationRow.zeros(0), 0.0, 1.0)
        destinations = DestinationRow.zeros(MAX_LISTED)
        listed, other, new_place, area = kernels.predict(
            *self._arguments(state, slot), destinations
        )
        return Forecast(destinations[:listed], other, new_place, area)

    def learn(self, state: State, slot: int) -> None:
        kernels.learn(*self._arguments(state, slot), self._hit_radius_m)

    def _arguments(
        self, state: State, slot: int
    ) -> tuple[Scratch, Singles, Buffer, Rows[Trip], int, Rows[Adaptation], Rows[Claims]]:
        own, claims = state.table("context"), state.table("context.trips")
        return workspace.scratch, self._weights, state.buffer, state.history, slot, own, claims
