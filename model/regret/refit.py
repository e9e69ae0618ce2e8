"""Refit a vehicle's oracle, and recompute its regret while the whole history is still there."""

import numpy as np

from ...jit.compiling import kernel
from ...jit.rows import Integers, Rows
from ..state.memory import State
from ..state.params import Params
from ..state.records import IS_OPEN, NOWHERE, Trip
from ..state.tables import Buffer, tables_in
from .oracle import Oracle, fit_oracle
from .replay import Replayed, copy_oracle, replay


def refit(params_row: Rows[Params], state: State, trips_seen: int) -> Rows[Replayed] | None:
    """Return each trip's regret against the new oracle, or None if some trips are forgotten."""
    params = params_row[0]
    is_exact = trips_seen <= params.max_history_trips
    if is_exact:
        trips, began = _with_open_trips(state)
    else:
        state.keep_trips(params.max_history_trips)
        trips = state.history
    ended = len(state.history)
    oracle = fit_oracle(trips, ended, params.eps_m, params.min_points, params.source_ratio)
    state.resize({"oracle_places": len(oracle.places), "oracle_links": len(oracle.links)})
    scores = replay(params_row, trips, began, oracle).trips if is_exact else Replayed.zeros(0)
    _install(state.buffer, oracle, trips_seen + max(1, ended // params.refit_divisor), scores)
    return scores[:ended] if is_exact else None


def _with_open_trips(state: State) -> tuple[Rows[Trip], Integers]:
    """The history and then the trips under way, and how many were learned before each began."""
    history = state.history
    began = np.arange(len(history)) - history["overtaken"]
    if state.head.open_trips == 0:
        return history, began
    open_trips = state.table("open_trips")
    open_trips = open_trips[open_trips["traits"] & IS_OPEN > 0]
    trips = Trip.zeros(len(history) + len(open_trips))
    trips[: len(history)] = history
    for name in ("start_x", "start_y", "start_z", "traits"):
        trips[name][len(history) :] = open_trips[name]
    return trips, np.concatenate((began, open_trips["began"]))


@kernel
def _install(buffer: Buffer, oracle: Oracle, next_refit: int, scores: Rows[Replayed]) -> None:
    tables, kept = tables_in(buffer), len(oracle.ends)
    head = tables.head[0]
    dropped = head.trips_seen - head.first_trip - kept
    for row in range(kept + dropped):
        end = tables.ends[row]
        end.place = tables.ends[row + dropped].place if row < kept else NOWHERE
        end.oracle_place = NOWHERE
    copy_oracle(tables, oracle)
    head.first_trip += dropped
    head.next_refit = next_refit
    if len(scores) == 0:
        return

    head.total_regret = head.distribution_regret = 0.0
    for row in range(kept):
        head.total_regret += scores[row].total
        head.distribution_regret += scores[row].distribution
    row = kept
    for slot in range(len(tables.open_trips)):
        trip = tables.open_trips[slot]
        if trip.traits & IS_OPEN:
            trip.total_regret = scores[row].total
            trip.distribution_regret = scores[row].distribution
            row += 1
