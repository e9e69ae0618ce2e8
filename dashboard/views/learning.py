"""How well the fleet is predicted: over trips seen, over the calendar, and along a trip."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from itertools import accumulate, pairwise
from sqlite3 import Connection

from ..index.database import select
from ..index.rows import BAND_ENDS, UNIT, Row
from ..index.scoring import NO_ARRIVAL_TIME, QUARTERS, SCORED_BUCKETS
from .fleet import HIT_RATES

# By default, the charts go as far as this share of the vehicles have come.
_USUAL_COHORT_SHARE = 1 / 3
_PERIOD_HOURS = {"hour": 1, "day": 24, "week": 168}
_MOST_PERIODS = 100
# The score is the mean of the buckets' shares on time. An empty bucket's share is NULL.
_SHARES = [
    f"1.0 * sum(is_on_time * (bucket = {n})) / sum(count * (bucket = {n}))"
    for n in range(SCORED_BUCKETS)
]
_ARRIVAL_SCORE = f"""sum(count) AS forecasts, 1.0 * sum(is_in_band) / sum(count) AS coverage,
    ({" + ".join(f"ifnull({share}, 0)" for share in _SHARES)})
    / ({" + ".join(f"({share} NOT NULL)" for share in _SHARES)}) AS score"""


def over_trips_seen(db: Connection, horizon: int | None = None) -> Row:
    """The first `horizon` trips of the vehicles that have come that far.

    So every point of a chart rests on the same vehicles, and a vehicle's regret on one oracle.
    """
    with_curve = dict(
        db.execute("SELECT horizon, count FROM curves WHERE trip_number = horizon AND count > 0")
    )
    with_hits = {
        BAND_ENDS[band]: count
        for band, count in db.execute("SELECT band, sum(count) FROM cohorts GROUP BY band")
        if count
    }
    sizes = with_curve or with_hits
    if horizon is None or horizon not in sizes:
        least = _USUAL_COHORT_SHARE * max(sizes.values(), default=0)
        horizon = max((trips for trips, size in sizes.items() if size >= least), default=0)
    points = db.execute(
        """SELECT trip_number, 1.0 * distribution / count, 1.0 * state_space / count
        FROM curves WHERE horizon = ? AND count = ? ORDER BY 1""",
        (horizon, with_curve.get(horizon)),
    )
    last_band = bisect_left(BAND_ENDS, horizon + 1) - 1
    hits = select(
        db,
        f"SELECT band, {HIT_RATES} FROM cohorts WHERE reach >= ? AND band <= ? GROUP BY band",
        BAND_ENDS[last_band],
        last_band,
    )
    for row in hits:
        band = row.pop("band")
        row |= {"first_trip": BAND_ENDS[band - 1] + 1 if band else 1, "last_trip": BAND_ENDS[band]}
    return {
        "horizon": horizon,
        "horizons": [{"trips": trips, "vehicles": sizes[trips]} for trips in sorted(sizes)],
        "regret": regret_a_trip(points),
        "regret_vehicles": with_curve.get(horizon, 0),
        "hits": [row for row in hits if row["scored"]],
        "hit_vehicles": with_hits.get(BAND_ENDS[last_band], 0),
    }


def regret_a_trip(curve: Iterable[Sequence[float]]) -> list[Row]:
    """The mean between each two points of a cumulative curve, as it is stored."""
    return [
        {
            "first_trip": before[0] + 1,
            "last_trip": point[0],
            "distribution": (point[1] - before[1]) / (point[0] - before[0]) / UNIT,
            "state_space": (point[2] - before[2]) / (point[0] - before[0]) / UNIT,
        }
        for before, point in pairwise([(0, 0, 0), *curve])
    ]


def over_the_calendar(db: Connection, zone: tzinfo = UTC) -> Row:
    regret = f"1.0 * sum(step) / sum(count) / {UNIT} AS regret"
    return by_period(db, zone, "by_hour", f"sum(count) AS trips, {HIT_RATES}, {regret}")


def arrival_scores(db: Connection) -> list[Row]:
    """Of the forecasts with no plan and with one, if there are any."""
    return select(
        db, f"SELECT has_plan, {_ARRIVAL_SCORE} FROM scores_by_hour WHERE count GROUP BY has_plan"
    )


def arrival_scores_by_period(db: Connection, zone: tzinfo = UTC) -> Row:
    return by_period(db, zone, "scores_by_hour", _ARRIVAL_SCORE, also_by="has_plan")


def by_period(
    db: Connection, zone: tzinfo, hourly_table: str, figures: str, also_by: str | None = None
) -> Row:
    """Group hourly totals into the hours, days or weeks of a time zone."""
    (hours,) = db.execute(
        f"SELECT max(hour) - min(hour) FROM {hourly_table} WHERE count"
    ).fetchone()
    fitting = (name for name, size in _PERIOD_HOURS.items() if (hours or 0) < _MOST_PERIODS * size)
    period = next(fitting, "week")

    @cache
    def start_of(hour: int) -> str:
        start = datetime.fromtimestamp(3600 * hour, zone)
        if period != "hour":
            days_in = timedelta(start.weekday() if period == "week" else 0)
            start = start.replace(hour=0, minute=0, fold=0) - days_in
        return start.isoformat()

    db.create_function("start_of", 1, start_of)
    keys = f"start, {also_by}" if also_by else "start"
    periods = select(
        db,
        f"""SELECT {keys}, {figures} FROM (SELECT *, start_of(hour) AS start FROM {hourly_table})
        WHERE count GROUP BY {keys} ORDER BY min(hour), {keys}""",
    )
    return {"period": period, "periods": periods}


def along_the_trip(db: Connection) -> list[Row]:
    """At the start and after each quarter, over the trips that had updates."""
    outcomes = select(db, "SELECT * FROM en_route_hits")
    trips = sum(outcome["count"] for outcome in outcomes)
    if not trips:
        return []
    return [
        {
            "share": quarter / 4,
            "trips": trips,
            "hit_rate": sum(outcome["count"] for outcome in outcomes if outcome[column]) / trips,
            "arrival_error_s": _median_error_s(db, quarter, only_hits=False),
            "arrival_error_on_hits_s": _median_error_s(db, quarter, only_hits=True),
        }
        for quarter, column in enumerate(QUARTERS)
    ]


def _median_error_s(db: Connection, quarter: int, only_hits: bool) -> int | None:
    errors = db.execute(
        """SELECT error_s, count FROM by_error
        WHERE quarter = ? AND error_s != ? AND hit >= ? AND count ORDER BY error_s""",
        (quarter, NO_ARRIVAL_TIME, only_hits),
    ).fetchall()
    below = list(accumulate(count for _, count in errors))
    return errors[bisect_left(below, below[-1] / 2)][0] if errors else None
