"""Publish what the configured count predictor serves."""

import math

from ....jit.compiling import inner, kernel
from ....jit.rows import Rows
from ...places.editing import index_of
from ...state.memory import State
from ...state.params import Params
from ...state.records import MAX_LISTED, NOWHERE, DestinationRow, Event, point_of
from ...state.sections import SectionSchema
from ...state.tables import Buffer, Tables, tables_in
from ..protocol import Forecast, fill_destination
from .row import best_place
from .serving import Work, row_in, serve, work_for


class CountPredictor:
    """A `Predictor` with no state of its own: every vehicle keeps counts, for its regret."""

    sections: tuple[SectionSchema, ...] = ()
    fingerprint: str | None = None

    def __init__(self, params: Rows[Params]) -> None:
        self._params = params

    def predict(self, state: State, slot: int, start: Event) -> Forecast:
        destinations = DestinationRow.zeros(MAX_LISTED)
        listed, other, new_place = _list_places(self._params, state.buffer, slot, destinations)
        return Forecast(destinations[:listed], other, new_place)

    def learn(self, state: State, slot: int) -> None:
        pass


@kernel
def _list_places(
    params_row: Rows[Params], buffer: Buffer, slot: int, destinations: Rows[DestinationRow]
) -> tuple[int, float, float]:
    params, tables = params_row[0], tables_in(buffer)
    work = work_for(tables.head[0].places)
    pick = serve(params, tables, index_of(tables, tables.open_trips[slot].source_id), work)
    return _list_served(params, tables, pick, work, destinations)


@inner
def _list_served(
    params: Params, tables: Tables, pick: int, work: Work, destinations: Rows[DestinationRow]
) -> tuple[int, float, float]:
    """List the pick, then the likeliest others. Return their number, and the chances left over."""
    states, unlisted, listed = tables.head[0].places, work.served, 0
    while pick != NOWHERE and unlisted[pick] > 0 and listed < len(destinations):
        place = tables.places[pick]
        fill_destination(destinations[listed], place.id, point_of(place), unlisted[pick], math.nan)
        listed += 1
        unlisted[pick] = 0.0
        pick = best_place(unlisted, row_in(params, work, states))
    other = 0.0
    for state in range(1, states):
        other += unlisted[state]
    return listed, other, unlisted[NOWHERE]
