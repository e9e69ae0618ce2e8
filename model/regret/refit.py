"""Refit a vehicle's oracle, and recompute its regret while the whole history is still there."""

import numpy as np

from tripcast.model.jit.compiling import kernel
from tripcast.model.regret.curve import learning_curve
from tripcast.model.regret.oracle import Oracle, fit_oracle
from tripcast.model.regret.replay import DISTRIBUTION, TOTAL, replay
from tripcast.model.spec import ModelSpec
from tripcast.model.state.memory import State
from tripcast.model.state.records import IS_OPEN, NOWHERE, TRIP, Floats, Table
from tripcast.model.state.tables import Buffer, Tables, allocate, capacities, carve, table_in
from tripcast.schemas.outputs import CurvePoint

_ORACLE_TABLES = slice(Tables._fields.index("oracle_places"), Tables._fields.index("notes"))


def refit(spec: ModelSpec, state: State, report: Floats) -> list[CurvePoint] | None:
    """Return the curve if the regret is now exact; the first four of `report` are corrected."""
    settings, trips_seen = spec.settings, state.counters().trips_seen
    is_exact = trips_seen <= settings.max_history_trips
    if is_exact:
        trips, began = _with_open_trips(state.buffer, state.history)
    else:
        state.keep_trips(settings.max_history_trips)
        trips = state.history
    ended = len(state.history)
    oracle = fit_oracle(trips, ended, settings.eps_m, settings.min_points, settings.source_ratio)

    sizes = capacities(state.buffer)
    sizes[_ORACLE_TABLES] = len(oracle.places), len(oracle.links)
    state.buffer = allocate(sizes, state.buffer)
    scores = replay(spec.rules, trips, began, oracle).values if is_exact else np.zeros((0, 0))
    next_refit = trips_seen + max(1, ended // settings.refit_divisor)
    _install(state.buffer, oracle, next_refit, scores, report)
    if not is_exact:
        return None
    return learning_curve(scores[:ended, TOTAL], scores[:ended, DISTRIBUTION])


def _with_open_trips(buffer: Buffer, history: Table) -> tuple[Table, Table]:
    """The history and then the trips under way, and how many were learned before each began."""
    began = np.arange(len(history)) - history["overtaken"]
    open_trips = table_in(buffer, "open_trips")
    is_open = open_trips["traits"] & IS_OPEN > 0
    if not is_open.any():
        return history, began
    open_trips = open_trips[is_open]
    trips = np.zeros(len(history) + len(open_trips), TRIP)
    trips[: len(history)] = history
    for name in ("start_x", "start_y", "start_z", "traits"):
        trips[name][len(history) :] = open_trips[name]
    return trips, np.concatenate((began, open_trips["began"]))


@kernel
def _install(
    buffer: Buffer, oracle: Oracle, next_refit: int, scores: Floats, report: Floats
) -> None:
    tables, kept = carve(buffer), len(oracle.ends)
    head = tables.head[0]
    dropped = head.trips_seen - head.first_trip - kept
    for row in range(kept + dropped):
        end = tables.ends[row]
        end.place = tables.ends[row + dropped].place if row < kept else NOWHERE
        end.oracle_place = oracle.ends[row].oracle_place if row < kept else NOWHERE
    for row in range(len(oracle.places)):
        tables.oracle_places[row] = oracle.places[row]
    for row in range(len(oracle.links)):
        tables.oracle_links[row] = oracle.links[row]
    head.oracle_places, head.oracle_links = len(oracle.places) - 1, len(oracle.links)
    head.first_trip += dropped
    head.oracle_trips, head.next_refit = kept, next_refit
    if len(scores) == 0:
        return

    head.total_regret = head.distribution_regret = 0.0
    for row in range(kept):
        head.total_regret += scores[row, TOTAL]
        head.distribution_regret += scores[row, DISTRIBUTION]
    report[0], report[1] = scores[kept - 1, TOTAL], scores[kept - 1, DISTRIBUTION]
    report[2], report[3] = head.total_regret, head.distribution_regret
    row = kept
    for slot in range(len(tables.open_trips)):
        trip = tables.open_trips[slot]
        if trip.traits & IS_OPEN:
            trip.total_regret = scores[row, TOTAL]
            trip.distribution_regret = scores[row, DISTRIBUTION]
            row += 1
