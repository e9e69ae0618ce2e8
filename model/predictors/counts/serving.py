"""Ask the configured count predictor for its distribution and its pick."""

from collections.abc import Callable
from importlib import import_module

from tripcast.model.jit.compiling import inner
from tripcast.model.predictors.counts.links import read_row
from tripcast.model.predictors.counts.row import Row
from tripcast.model.predictors.registry import COUNT_PREDICTORS
from tripcast.model.state.records import NOWHERE, Floats, Record
from tripcast.model.state.tables import Tables

MODULES = [import_module(f"{__package__}.{name.replace('-', '_')}") for name in COUNT_PREDICTORS]

# Kernels lend inner functions a work array with these rows, and a column for each place.
SERVED, TRIPS, OVERALL, ROUNDS, SPARE = range(5)
WORK_ROWS = 5


def _chain(number: int) -> Callable[[int, Row, Floats], int]:
    """An if-else over the registered predictors, as compiled code cannot index functions."""
    weigh = MODULES[number].weigh
    later = _chain(number + 1) if number + 1 < len(MODULES) else _no_such_predictor

    def choose(predictor: int, row: Row, weights: Floats) -> int:
        pick: int = weigh(row, weights) if predictor == number else later(predictor, row, weights)
        return pick

    choose.__qualname__ = f"choose_{number}"  # Compiled functions are linked by name.
    return inner(choose)


@inner
def _no_such_predictor(predictor: int, row: Row, weights: Floats) -> int:
    return NOWHERE


_weigh = _chain(0)


@inner
def row_in(rules: Record, work: Floats, states: int) -> Row:
    return Row(work[TRIPS][:states], work[OVERALL][:states], work[ROUNDS][:states], rules.prior)


@inner
def serve(rules: Record, tables: Tables, source: int, work: Floats) -> int:
    """Put each state's probability in `work[SERVED]`, and return the pick."""
    head = tables.head[0]
    row, served = row_in(rules, work, head.places), work[SERVED][: head.places]
    read_row(tables.links, head.links, source, row.trips)
    read_row(tables.links, head.links, NOWHERE, row.overall)
    read_row(tables.rounds, head.rounds, source, row.rounds)
    # A place has played every round in which it, or a later one, was the newest.
    for state in range(head.places - 2, -1, -1):
        row.rounds[state] += row.rounds[state + 1]
    pick = _weigh(rules.predictor, row, served)
    total = 0.0
    for weight in served:
        total += weight
    for state in range(head.places):
        served[state] /= total
    return pick
