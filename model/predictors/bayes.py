"""The mean of a Dirichlet posterior over where trips from this source go."""

from tripcast.model.compiling import inner
from tripcast.model.predictors.row import Row, best_place
from tripcast.model.records import Floats


@inner
def weigh(row: Row, weights: Floats) -> int:
    for state in range(len(weights)):
        weights[state] = row.trips[state] + row.prior
    return best_place(row.trips, row)
