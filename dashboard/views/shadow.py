"""A shadow application beside the live one, on the trips that both have scored."""

from datetime import UTC, tzinfo
from math import sqrt
from sqlite3 import Connection

from ..index.database import select
from ..index.rows import Row
from ..index.sphere import NEAR_M
from .learning import by_period

# With fewer, the spread between vehicles is itself too uncertain for a normal interval.
_LEAST_VEHICLES = 20
_Z_95 = 1.96
_RATES = """1.0 * sum(hit) / sum(count) AS hit_rate,
    1.0 * sum(shadow_hit) / sum(count) AS shadow_hit_rate"""


def comparison(db: Connection, zone: tzinfo = UTC) -> Row | None:
    (figures,) = select(
        db,
        f"""SELECT count(*) AS vehicles, sum(count) AS trips, {_RATES},
        1.0 * sum(shadow_hit - hit) / sum(count) AS gain,
        sum(hit - both_hit) AS only_live, sum(shadow_hit - both_hit) AS only_shadow,
        1.0 * sum(hit_at_half) / sum(at_half) AS hit_rate_at_half,
        1.0 * sum(shadow_hit_at_half) / sum(at_half) AS shadow_hit_rate_at_half,
        sum(has_other_radius) > 0 AS has_other_radius,
        total(trip_number) / sum(count) AS trips_seen,
        total(shadow_trip_number) / sum(count) AS shadow_trips_seen
        FROM pairs_by_vehicle""",
    )
    if not figures["vehicles"]:
        return None
    if figures["has_other_radius"]:
        # An event gives no distance for halfway, so those hits cannot be brought to one radius.
        figures["hit_rate_at_half"] = figures["shadow_hit_rate_at_half"] = None
    models = (
        "SELECT model FROM pairs_by_model WHERE count GROUP BY 1 ORDER BY sum(count) DESC LIMIT 5"
    )
    return figures | {
        "radius_m": NEAR_M,
        "gain_margin": _margin(db, figures),
        "models": [model for (model,) in db.execute(models)],
        "calendar": by_period(db, zone, "pairs_by_hour", f"sum(count) AS trips, {_RATES}"),
    }


def _margin(db: Connection, figures: Row) -> float | None:
    """Half the 95% interval of the gain. A vehicle's trips are alike, so it counts as one."""
    vehicles = figures["vehicles"]
    if vehicles < _LEAST_VEHICLES:
        return None
    (squares,) = db.execute(
        """SELECT total(excess * excess)
        FROM (SELECT shadow_hit - hit - ? * count AS excess FROM pairs_by_vehicle)""",
        [figures["gain"]],
    ).fetchone()
    return float(_Z_95 * sqrt(squares * vehicles / (vehicles - 1)) / figures["trips"])
