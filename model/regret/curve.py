"""The paper's learning curve: regret summed trip by trip, all against one oracle."""

from tripcast.model.state.records import Floats
from tripcast.schemas.outputs import CurvePoint

MAX_POINTS = 24


def learning_curve(total: Floats, distribution: Floats) -> list[CurvePoint]:
    """Sample the running sums of each trip's regret, from the first trip to the last."""
    rows = _sampled_rows(len(total))
    sums = total.cumsum()[rows].tolist(), distribution.cumsum()[rows].tolist()
    return [
        {"trip_number": row + 1, "total": whole, "distribution": part, "state_space": whole - part}
        for row, whole, part in zip(rows, *sums, strict=True)
    ]


def _sampled_rows(trips: int) -> list[int]:
    """The gaps widen steadily, since the curve bends most over the first trips."""
    points, skipped = min(trips, MAX_POINTS), max(trips - MAX_POINTS, 0)
    return [point + skipped * point**2 // (MAX_POINTS - 1) ** 2 for point in range(points)]
