"""A baseline: the Bayesian model with no regard to the source."""

from ....jit.compiling import inner
from ....jit.rows import Floats
from .row import CountRow, best_place


@inner
def weigh(row: CountRow, weights: Floats) -> int:
    for state in range(len(weights)):
        weights[state] = row.overall[state] + row.prior
    return best_place(row.overall, row)
