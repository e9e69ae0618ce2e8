"""The mean of a Dirichlet posterior over where trips from this source go."""

from ....jit.compiling import inner
from ....jit.rows import Floats
from .row import CountRow, best_place


@inner
def weigh(row: CountRow, weights: Floats) -> int:
    for state in range(len(weights)):
        weights[state] = row.trips[state] + row.prior
    return best_place(row.trips, row)
