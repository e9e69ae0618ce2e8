"""The figures of the whole fleet, and the list of its vehicles."""

from sqlite3 import Connection
from typing import Any

from tripcast.dashboard.rows import BAND_STARTS, UNIT

PAGE_VEHICLES = 20
_MOST_REASONS = 30
_EXAMPLES_A_REASON = 3

# Each order is one or more SQL terms, which share the direction.
ORDERS = {
    "rise": ("cause IS NOT NULL", "recent - past"),
    "vehicle_id": ("folded_id",),
    "trips": ("trips",),
    "hit_rate": ("1.0 * hits / scored",),
    "regret": ("(distribution + state_space) / learned",),
    "last_time": ("last_us",),
}
VEHICLE_COLUMNS = """vehicle_id, synthetic, trips, predictions, scored, hits,
    1.0 * hits / scored AS hit_rate, (distribution + state_space) / learned AS regret,
    past, recent, recent_trips, cause, last_time"""
# SQLite divides by zero to NULL, which is what a mean of nothing should be.
_HITS = """ifnull(sum(trips), 0) AS trips, ifnull(sum(scored), 0) AS scored,
    ifnull(sum(hits), 0) AS hits, 1.0 * sum(hits) / sum(scored) AS hit_rate,
    1.0 * sum(regret_model_hits) / sum(regret_model_scored) AS regret_model_hit_rate"""


def select(db: Connection, query: str, *values: object) -> list[dict[str, Any]]:
    return [dict(row) for row in db.execute(query, values)]


def fleet(db: Connection) -> dict[str, Any]:
    (figures,) = select(db, f"SELECT {_HITS} FROM totals")
    (counts,) = select(
        db,
        """SELECT count(*) AS vehicles, count(cause) AS flagged,
        ifnull(sum(synthetic), 0) AS synthetic, ifnull(sum(predictions), 0) AS predictions,
        total(distribution + state_space) / total(learned) AS regret,
        total(distribution) / total(learned) AS distribution,
        total(state_space) / total(learned) AS state_space,
        (SELECT ifnull(sum(count), 0) FROM reasons) AS dead_letters,
        (SELECT count(*) FROM unreadable) AS unreadable
        FROM vehicles""",
    )
    return {
        **figures,
        **counts,
        "models": select(
            db,
            """SELECT model, regret_model FROM totals WHERE trips > 0 GROUP BY 1, 2
            ORDER BY sum(trips) DESC, 1, 2 LIMIT 5""",
        ),
        "learning": _learning(db),
        "calibration": select(
            db,
            f"""SELECT sum(scored) AS trips, 1.0 * sum(claim) / sum(scored) / {UNIT} AS claimed,
            1.0 * sum(hits) / sum(scored) AS hit_rate
            FROM totals WHERE claim_bin >= 0 AND scored > 0 GROUP BY claim_bin ORDER BY 2""",
        ),
        "reasons": _reasons(db),
    }


def vehicles(
    db: Connection, search: str = "", order: str = "rise", descending: bool = True, page: int = 0
) -> dict[str, Any]:
    """One page of the vehicles whose id holds `search`. One that equals it comes first."""
    matching = "FROM vehicles WHERE instr(folded_id, ?1)"
    folded = search.casefold()
    (count,) = db.execute(f"SELECT count(*) {matching}", [folded]).fetchone()
    pages = max(1, -(-count // PAGE_VEHICLES))
    page = min(max(page, 0), pages - 1)
    direction = "DESC" if descending else "ASC"
    terms = ", ".join(f"{term} {direction} NULLS LAST" for term in ORDERS[order])
    listed = select(
        db,
        f"""SELECT {VEHICLE_COLUMNS} {matching} ORDER BY folded_id != ?1, {terms}, vehicle_id
        LIMIT {PAGE_VEHICLES} OFFSET ?2""",
        folded,
        page * PAGE_VEHICLES,
    )
    return {"count": count, "page": page, "pages": pages, "vehicles": listed}


def _learning(db: Connection) -> list[dict[str, Any]]:
    """Hits over each band of trip numbers, and regret a trip up to the band's first."""
    bands = select(
        db,
        f"""SELECT band, {_HITS}, sum(openers) AS vehicles,
        1.0 * sum(mean_distribution) / sum(openers) / {UNIT} AS distribution,
        1.0 * sum(mean_state_space) / sum(openers) / {UNIT} AS state_space
        FROM totals WHERE trips > 0 GROUP BY band ORDER BY band""",
    )
    for figures in bands:
        band = figures.pop("band")
        figures |= {"first_trip": BAND_STARTS[band], "last_trip": BAND_STARTS[band + 1] - 1}
    return bands


def _reasons(db: Connection) -> list[dict[str, Any]]:
    reasons = select(
        db, "SELECT * FROM reasons WHERE count > 0 ORDER BY count DESC, 1 LIMIT ?", _MOST_REASONS
    )
    for entry in reasons:
        entry["examples"] = select(
            db,
            """SELECT substr(vehicle_id, 1, 256) AS key, message, value, value_encoding, origin
            FROM dead_letters WHERE reason = ? ORDER BY logged_us DESC, position DESC LIMIT ?""",
            entry["reason"],
            _EXAMPLES_A_REASON,
        )
    return reasons
