"""The mean of a Dirichlet posterior over where trips from this source go."""

from ....jit.compiling import inner
from ....jit.rows import Floats
from .row import Row, best_place


@inner
def weigh(row: Row, weights: Floats) -> int:
    for state in range(len(weights)):
        weights[state] = row.trips[state] + row.prior
    return best_place(row.trips, row)
