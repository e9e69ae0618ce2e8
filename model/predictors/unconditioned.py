"""A baseline: the Bayesian model with no regard to the source."""

from tripcast.model.compiling import inner
from tripcast.model.predictors.row import Row, best_place
from tripcast.model.records import Floats


@inner
def weigh(row: Row, weights: Floats) -> int:
    for state in range(len(weights)):
        weights[state] = row.overall[state] + row.prior
    return best_place(row.overall, row)
