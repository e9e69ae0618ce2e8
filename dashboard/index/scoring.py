"""Score the arrival times that a trip was given, once its end is known.

Each score rests on the one forecast that suits it best, so forecasts may come in any order and
any number of times.
"""

from bisect import bisect_right
from collections.abc import Sequence
from sqlite3 import Connection
from typing import NamedTuple

from . import events
from .rows import Row, unpacked
from .sphere import is_near

QUARTERS = ("hit", "hit_at_quarter", "hit_at_half", "hit_at_three_quarters")
NO_ARRIVAL_TIME = -1
# Larger errors share one row of the totals, which a median does not notice.
_LARGEST_ERROR_S = 7200


class Bucket(NamedTuple):
    """Forecasts made this long before the true arrival, which may come so much early or late."""

    from_s: int
    middle_s: int
    early_s: int
    late_s: int


# Those of the ETA Accuracy Benchmark. It scores nothing earlier, so the last is for the band alone.
BUCKETS = (
    Bucket(0, 90, 30, 90),
    Bucket(180, 270, 60, 150),
    Bucket(360, 480, 60, 210),
    Bucket(600, 750, 90, 270),
    Bucket(900, 1200, 0, 0),
)
SCORED_BUCKETS = len(BUCKETS) - 1
_BUCKET_STARTS = [bucket.from_s for bucket in BUCKETS]


def score(db: Connection, end: Row, forecasts: Sequence[Row]) -> None:
    if end["duration_s"] is None or end["hit"] is None:
        return
    if end["hit_at_half"] is not None:
        _score_quarters(db, end, forecasts)
    _score_buckets(db, end, forecasts)


def _score_quarters(db: Connection, end: Row, forecasts: Sequence[Row]) -> None:
    """The pick that stood at each quarter, unless a later one is scored already."""
    duration_s = end["duration_s"]
    for quarter, column in enumerate(QUARTERS):
        made = [each for each in forecasts if 4 * each["elapsed_s"] <= quarter * duration_s]
        if not made:
            continue
        standing = max(made, key=lambda forecast: forecast["elapsed_s"])
        error_s = NO_ARRIVAL_TIME
        if standing["eta_s"] is not None:
            error_s = min(round(abs(standing["eta_s"] - duration_s)), _LARGEST_ERROR_S)
        db.execute(
            """REPLACE INTO arrival_errors SELECT ?1, ?2, ?3, ?4, ?5
            FROM trips WHERE position = ?1 AND NOT EXISTS (
            SELECT 1 FROM arrival_errors WHERE trip = ?1 AND quarter = ?2 AND elapsed_s > ?3
            )""",
            (end["position"], quarter, standing["elapsed_s"], end[column], error_s),
        )


def _score_buckets(db: Connection, end: Row, forecasts: Sequence[Row]) -> None:
    """Of each bucket's forecasts that list the true end, the one nearest to its middle."""
    duration_s, ranked = end["duration_s"], []
    for forecast in forecasts:
        if (left_s := duration_s - forecast["elapsed_s"]) > 0:
            number = bisect_right(_BUCKET_STARTS, left_s) - 1
            # The quarter breaks a tie between the two sides.
            ranked.append((abs(left_s - BUCKETS[number].middle_s - 0.25), number, forecast))
    scored = set()
    for off_middle_s, number, forecast in sorted(ranked, key=lambda each: each[0]):
        if number in scored:
            continue
        event = _event_of(forecast)
        etas = (d.eta for d in event.destinations if d.eta and is_near(d.lat, d.lon, end))
        if eta := next(etas, None):
            scored.add(number)
            bucket = BUCKETS[number]
            is_on_time = -bucket.early_s <= duration_s - eta.p50_s <= bucket.late_s
            outcome = bool(event.planned), is_on_time, eta.p10_s <= duration_s <= eta.p90_s
            db.execute(
                """REPLACE INTO arrival_scores SELECT ?1, ?2, ?3, time_us, ?4, ?5, ?6
                FROM trips WHERE position = ?1 AND NOT EXISTS (
                SELECT 1 FROM arrival_scores WHERE trip = ?1 AND bucket = ?2 AND off_middle_s < ?3
                )""",
                (end["position"], number, off_middle_s, *outcome),
            )


def _event_of(forecast: Row) -> events.PredictionFields:
    """A forecast that has just been read holds its event, and a stored one the packed JSON."""
    event: events.PredictionFields | bytes = forecast["event"]
    return (
        events.PredictionFields.model_validate(unpacked(event))
        if isinstance(event, bytes)
        else event
    )
