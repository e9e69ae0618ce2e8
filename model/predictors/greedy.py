"""A baseline: complete confidence in the Bayesian model's pick."""

from tripcast.model.compiling import inner
from tripcast.model.predictors.row import Row, best_place
from tripcast.model.records import Floats


@inner
def weigh(row: Row, weights: Floats) -> int:
    pick = best_place(row.trips, row)
    for state in range(len(weights)):
        weights[state] = 1.0 if state == pick else 0.0
    return pick
