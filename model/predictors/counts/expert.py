"""Follow the awake leader: a place is judged only on the trips made since it appeared."""

from ....jit.compiling import inner
from ....jit.rows import Floats
from .row import CountRow, best_place

COUNTS_ROUNDS = True


@inner
def weigh(row: CountRow, weights: Floats) -> int:
    for state in range(len(weights)):
        has_played = row.rounds[state] > 0
        weights[state] = row.trips[state] / row.rounds[state] if has_played else -1.0
    pick = best_place(weights, row)
    for state in range(len(weights)):
        weights[state] = (row.trips[state] + row.prior) / (row.rounds[state] + 1)
    return pick
