"""A baseline: complete confidence in the Bayesian model's pick."""

from tripcast.model.jit.compiling import inner
from tripcast.model.jit.rows import Floats
from tripcast.model.predictors.counts.row import Row, best_place


@inner
def weigh(row: Row, weights: Floats) -> int:
    pick = best_place(row.trips, row)
    for state in range(len(weights)):
        weights[state] = 1.0 if state == pick else 0.0
    return pick
