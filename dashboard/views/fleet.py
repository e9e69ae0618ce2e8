"""The figures of the whole fleet, and the list of its vehicles."""

from sqlite3 import Connection

from ...trips.table import SYNTHETIC_PREFIX
from ..index.database import select
from ..index.rows import UNIT, Row

PAGE_VEHICLES = 20
# The other count predictors are only what the paper compares these two with.
_PAPERS_PREDICTORS = ("bayes", "expert")
_MOST_REASONS = 30
_EXAMPLES_A_REASON = 3

# Each order is one or more SQL terms, which share the direction.
ORDERS = {
    "flags": ("hit_rate_fell", "regret_rose", "past_hit_rate - recent_hit_rate"),
    "fall": ("past_hit_rate - recent_hit_rate",),
    "rise": ("recent_regret - past_regret",),
    "vehicle_id": ("folded_id",),
    "trips": ("trips",),
    "hit_rate": ("1.0 * hits / scored",),
    "regret": ("(distribution + state_space) / learned",),
    "last_time": ("last_us",),
}
VEHICLE_COLUMNS = """vehicle_id, trips, predictions, scored, hits,
    1.0 * hits / scored AS hit_rate, (distribution + state_space) / learned AS regret,
    past_hit_rate, recent_hit_rate, hit_rate_fell, past_regret, recent_regret, regret_rose,
    cause, last_time"""
# SQLite divides by zero to NULL, which is what a mean of nothing should be.
HIT_RATES = """ifnull(sum(scored), 0) AS scored, ifnull(sum(hits), 0) AS hits,
    1.0 * sum(hits) / sum(scored) AS hit_rate,
    1.0 * sum(regret_model_hits) / sum(regret_model_scored) AS regret_model_hit_rate"""


def totals(db: Connection) -> Row:
    (hits,) = select(db, f"SELECT ifnull(sum(count), 0) AS trips, {HIT_RATES} FROM by_model")
    (counts,) = select(
        db,
        """SELECT count(*) AS vehicles, ifnull(sum(hit_rate_fell OR regret_rose), 0) AS flagged,
        ifnull(sum(hit_rate_fell), 0) AS hit_rate_fell, ifnull(sum(regret_rose), 0) AS regret_rose,
        count(recent_hit_rate) AS checked,
        ifnull(sum(predictions), 0) AS predictions,
        total(distribution + state_space) / total(learned) AS regret,
        total(distribution) / total(learned) AS distribution,
        total(state_space) / total(learned) AS state_space,
        (SELECT ifnull(sum(count), 0) FROM reasons) AS dead_letters,
        (SELECT count(*) FROM unreadable) AS unreadable
        FROM vehicles""",
    )
    models = select(
        db,
        "SELECT model, regret_model FROM by_model WHERE count ORDER BY count DESC, 1, 2 LIMIT 5",
    )
    return hits | counts | {"models": models}


def overview(db: Connection) -> Row:
    """How many vehicles there are, how many the simulator made up, and what regret rests on."""
    models = db.execute("SELECT regret_model FROM by_model WHERE count")
    is_papers = all(name.rpartition("+")[2] in _PAPERS_PREDICTORS for (name,) in models)
    return select(
        db,
        """SELECT (SELECT count(*) FROM vehicles) AS vehicles, count(*) AS synthetic
        FROM vehicles WHERE vehicle_id >= ?1 AND vehicle_id < ?1 || char(0x10FFFF)""",
        SYNTHETIC_PREFIX,
    )[0] | {"is_papers_model": is_papers}


def calibration(db: Connection) -> list[Row]:
    return select(
        db,
        f"""SELECT count AS trips, 1.0 * claim / count / {UNIT} AS claimed,
        1.0 * hit / count AS hit_rate FROM by_claim WHERE count > 0 ORDER BY claim_bin""",
    )


def dead_letters(db: Connection) -> list[Row]:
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


def vehicles(
    db: Connection, search: str = "", order: str = "flags", descending: bool = True, page: int = 0
) -> Row:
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


def vehicles_by_id(
    db: Connection, after: str, limit: int, search: str = "", only_flagged: bool = False
) -> tuple[int, list[Row]]:
    """How many vehicles match, and the next `limit` of them. Paging by id skips none."""
    matching = "FROM vehicles WHERE instr(folded_id, ?) AND (hit_rate_fell OR regret_rose) >= ?"
    values = search.casefold(), only_flagged
    (count,) = db.execute(f"SELECT count(*) {matching}", values).fetchone()
    page = f"SELECT {VEHICLE_COLUMNS} {matching} AND vehicle_id > ? ORDER BY vehicle_id LIMIT ?"
    return count, select(db, page, *values, after, limit)
