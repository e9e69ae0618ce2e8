"""The order in which an event's steps run. It deals in numbers; `Vehicle` deals in events."""

from typing import NamedTuple

import numpy as np

from ...jit.rows import Floats, Rows
from ...jit.scratch import workspace
from ...schemas.outputs import CurvePoint
from ...schemas.times import SECOND_US
from ..places.changes import Change
from ..predictors.eta import add_etas
from ..predictors.naming import find_place_ids
from ..predictors.protocol import Forecast, Foreseeing, Predictor
from ..predictors.publishing import complete_forecast
from ..regret.curve import learning_curve
from ..regret.refit import refit
from ..state import patches
from ..state.layout import Layout
from ..state.memory import State
from ..state.params import Params
from ..state.records import NO_ID, Event
from . import ledger
from .ending import Ending, close_trip
from .outcome import Outcome
from .starting import open_trip


class Predicted(NamedTuple):
    """A forecast, and the start that it was made for."""

    forecast: Forecast
    trip_id: str
    time_us: int
    utc_offset_s: int
    source_id: int
    trips_seen: int


class Learned(NamedTuple):
    """All that an end's regret event is written from."""

    ending: Ending
    changes: list[tuple[int, int]]  # The fields of each `Change`.
    curve: list[CurvePoint] | None  # If the regret was just made exact.


class Learner:
    """Runs one predictor, under one set of settings, on any vehicle's state."""

    def __init__(self, params: Rows[Params], predictor: Predictor) -> None:
        self.params, self.predictor = params, predictor
        self.foreseeing = predictor if isinstance(predictor, Foreseeing) else None
        self.layout = Layout(predictor.sections)
        # One end can remove every place, and each that its promotions create.
        self._most_changes = params[0].max_places + 6 * params[0].min_points + 2

    def new_state(self, first_place_id: int = 0) -> State:
        return State.new(self.layout, self.params[0], first_place_id)

    def start(
        self, state: State, event: Event, trip_id: str, is_real: bool = True
    ) -> tuple[Outcome, Predicted | None]:
        outcome = open_trip(self.params, state.buffer, state.history, event, is_real)
        if outcome.is_cramped:
            state.grow(self.params)
        if outcome.verdict != ledger.ACCEPTED:
            return outcome, None
        slot, (_, time_us, utc_offset_s, _, _) = outcome.slot, event
        state.trip_ids[slot : slot + 1] = [trip_id]
        forecast = self.predictor.predict(state, slot, event)
        destinations, other, new_place, area, has_durations = forecast
        if not has_durations:
            add_etas(state, slot, destinations)
        source_id, seen, is_latest = complete_forecast(
            state.buffer, slot, outcome.is_late, destinations, other, new_place, area
        )
        if is_latest:
            state.latest_trip_id = trip_id
        return outcome, Predicted(forecast, trip_id, time_us, utc_offset_s, source_id, seen)

    def end(self, state: State, event: Event) -> tuple[Outcome, Learned | None]:
        rows, changes = state.history_and_next_row(), np.empty(self._most_changes, Change.DTYPE)
        outcome, ending = close_trip(self.params, state.buffer, rows, event, changes)  # type: ignore[arg-type]
        if outcome.is_cramped:
            state.grow(self.params)
        if ending is None:
            return outcome, None
        state.history = rows
        self.predictor.learn(state, outcome.slot)
        ending, curve = self._refit(state, ending) if ending.is_refit_due else (ending, None)
        logged = changes[: ending.changes].tolist() if ending.changes else []
        return outcome, Learned(ending, logged, curve)

    def place_ids(self, state: State, lats: Floats, lons: Floats) -> list[int]:
        ids = np.full(len(lats), NO_ID, np.int64)
        if len(state.history):
            find_place_ids(workspace.scratch, state.buffer, state.history, lats, lons, ids)
        found: list[int] = ids.tolist()
        return found

    def call_every_kernel(self) -> None:
        """Take a made-up vehicle through all that a real one can do."""
        state, params = self.new_state(), self.params
        state.grow(params)
        # Far apart in time and space, so that no setting makes these trips too short.
        step_us = params[0].min_trip_us + SECOND_US
        for trip in range(4):
            start_us, lon = (2 * trip + 1) * step_us, trip % 2 * 180.0
            self.start(state, (ledger.NO_KEY, start_us, 0, 0.0, lon), "")
            self.end(state, (ledger.NO_KEY, start_us + step_us, 0, 0.0, 180 - lon))
        ledger.is_stale(params, state.buffer, state.history, ledger.END, ledger.NO_KEY, 0)
        ledger.has_partner(params, state.buffer, ledger.END, ledger.NO_KEY, 0)
        self.place_ids(state, np.zeros(1), np.zeros(1))
        patches.between(bytearray(8), bytearray(8))

    def _refit(self, state: State, ending: Ending) -> tuple[Ending, list[CurvePoint] | None]:
        scores = refit(self.params, state, ending.trip_number)
        if scores is None:
            return ending._replace(oracle_trips=len(state.history)), None
        totals, distributions = scores["total"], scores["distribution"]
        curve = learning_curve(totals, distributions)
        return ending._replace(
            oracle_trips=len(state.history),
            step_total=totals.item(-1),
            step_distribution=distributions.item(-1),
            cumulative_total=curve[-1]["total"],
            cumulative_distribution=curve[-1]["distribution"],
        ), curve
