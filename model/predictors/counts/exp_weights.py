"""A baseline: exponential weights, with the learning rate that bounds their regret."""

import math

from ....jit.compiling import inner
from ....jit.rows import Floats
from .row import CountRow, best_place


@inner
def weigh(row: CountRow, weights: Floats) -> int:
    trips = most = 0.0
    for count in row.trips:
        trips, most = trips + count, max(most, count)
    rate = math.sqrt(8 * math.log(len(weights)) / max(1.0, trips))
    for state in range(len(weights)):
        weights[state] = math.exp(rate * (row.trips[state] - most))
    return best_place(row.trips, row)
