"""Ask the configured count predictor for its distribution and its pick."""

from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, inner, switch
from ....jit.rows import Floats
from ...places.links import read_row
from ...state.params import Params
from ...state.records import NOWHERE
from ...state.tables import Tables
from . import bayes, exp_weights, expert, greedy, unconditioned
from .row import CountRow

MODULES = (bayes, expert, unconditioned, exp_weights, greedy)

_weigh = switch("weigh", *(module.weigh for module in MODULES))


class Work(NamedTuple):
    """Arrays that a kernel lends to inner functions, each with a cell for every place."""

    served: Floats
    trips: Floats
    overall: Floats
    rounds: Floats
    spare: Floats


@allocating
def work_for(places: int) -> Work:
    cells = np.zeros((5, places), np.float64)
    return Work(cells[0], cells[1], cells[2], cells[3], cells[4])


@inner
def row_in(params: Params, work: Work, states: int) -> CountRow:
    return CountRow(work.trips[:states], work.overall[:states], work.rounds[:states], params.prior)


@inner
def serve(params: Params, tables: Tables, source: int, work: Work) -> int:
    """Put each state's probability in `work.served`, and return the pick."""
    head = tables.head[0]
    row, served = row_in(params, work, head.places), work.served[: head.places]
    read_row(tables.links, head.links, source, row.trips)
    read_row(tables.links, head.links, NOWHERE, row.overall)
    read_row(tables.rounds, head.rounds, source, row.rounds)
    # A place has played every round in which it, or a later one, was the newest.
    for state in range(head.places - 2, -1, -1):
        row.rounds[state] += row.rounds[state + 1]
    pick: int = _weigh(params.count_predictor, row, served)
    total = 0.0
    for weight in served:
        total += weight
    for state in range(head.places):
        served[state] /= total
    return pick
