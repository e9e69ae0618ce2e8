"""What a count predictor is given."""

from typing import NamedTuple

from ....jit.compiling import inner
from ....jit.rows import Floats
from ...state.records import NOWHERE


class CountRow(NamedTuple):
    """Counts by state: entry 0 is "a new place", and the places follow in order of id."""

    trips: Floats  # From this trip's source, or from anywhere if it has none.
    overall: Floats  # From anywhere.
    # The row's trips since each state appeared. Zero unless the module sets COUNTS_ROUNDS.
    rounds: Floats
    prior: float


@inner
def best_place(merits: Floats, row: CountRow) -> int:
    """The place with most merit; ties go to the most visited, then to the lowest id."""
    best = NOWHERE
    for place in range(1, len(merits)):
        if (
            best == NOWHERE
            or merits[place] > merits[best]
            or (merits[place] == merits[best] and row.overall[place] > row.overall[best])
        ):
            best = place
    return best
