"""A baseline: complete confidence in the Bayesian model's pick."""

from ....jit.compiling import inner
from ....jit.rows import Floats
from .row import CountRow, best_place


@inner
def weigh(row: CountRow, weights: Floats) -> int:
    pick = best_place(row.trips, row)
    for state in range(len(weights)):
        weights[state] = 1.0 if state == pick else 0.0
    return pick
