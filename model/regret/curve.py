"""The paper's learning curve: regret summed trip by trip, all against one oracle."""

from functools import lru_cache
from itertools import accumulate

from ...jit.rows import Floats
from ...schemas.outputs import CurvePoint

MAX_POINTS = 24


def learning_curve(total: Floats, distribution: Floats) -> list[CurvePoint]:
    """Sample the running sums of each trip's regret, from the first trip to the last."""
    totals, parts = list(accumulate(total.tolist())), list(accumulate(distribution.tolist()))
    return [
        {
            "trip_number": row + 1,
            "total": totals[row],
            "distribution": parts[row],
            "state_space": totals[row] - parts[row],
        }
        for row in _sampled_rows(len(totals))
    ]


@lru_cache(maxsize=256)
def _sampled_rows(trips: int) -> list[int]:
    """The gaps widen steadily, since the curve bends most over the first trips."""
    points, skipped = min(trips, MAX_POINTS), max(trips - MAX_POINTS, 0)
    return [point + skipped * point**2 // (MAX_POINTS - 1) ** 2 for point in range(points)]
