"""Work out what the lists and the fleet's charts need to know of one vehicle."""

from bisect import bisect_left
from collections import defaultdict
from sqlite3 import Connection

import orjson

from .database import select
from .flags import (
    TRIPS_COMPARED,
    hit_rate_trend,
    leading_flag,
    regret_trend,
)
from .history import as_learned, in_order_of_learning, renumbered
from .rows import BAND_ENDS

NEWEST_FIRST = "WHERE vehicle_id = ? ORDER BY time_us DESC, event_id DESC LIMIT ?"
# Where workers stop publishing curves, by default.
_LONGEST_HISTORY = 2000


def summarise_vehicle(db: Connection, vehicle_id: str) -> None:
    newest = select(
        db,
        f"""SELECT position, time_us, time, trip_number, lat, lon, hit, step, place_changes,
        source_place, end_place, cumulative_distribution, cumulative_state_space
        FROM trips {NEWEST_FIRST}""",
        vehicle_id,
        TRIPS_COMPARED,
    )
    starts = select(db, f"SELECT time_us, time FROM predictions {NEWEST_FIRST}", vehicle_id, 1)
    _note_history(db, vehicle_id)
    _note_curves(db, vehicle_id)
    seen = max(newest[:1] + starts, key=lambda event: event["time_us"], default=None)
    if seen is None:
        db.execute("DELETE FROM vehicles WHERE vehicle_id = ?", [vehicle_id])
        return
    last = in_order_of_learning(newest)[-1] if newest else {}
    trips = as_learned(newest)
    hits, regret = hit_rate_trend(trips), regret_trend(trips)
    flag = leading_flag(hits, regret)
    summary = {
        "stale": 0,
        "folded_id": vehicle_id.casefold(),
        "last_us": seen["time_us"],
        "last_time": seen["time"],
        "learned": last.get("trip_number"),
        "distribution": last.get("cumulative_distribution"),
        "state_space": last.get("cumulative_state_space"),
        "past_hit_rate": hits and hits.past,
        "recent_hit_rate": hits and hits.recent,
        "hit_rate_fell": bool(hits and hits.is_flagged),
        "past_regret": regret and regret.past,
        "recent_regret": regret and regret.recent,
        "regret_rose": bool(regret and regret.is_flagged),
        "cause": flag and flag.cause,
    }
    columns = ", ".join(f"{name} = ?" for name in summary)
    db.execute(
        f"UPDATE vehicles SET {columns} WHERE vehicle_id = ?", (*summary.values(), vehicle_id)
    )


def _note_curves(db: Connection, vehicle_id: str) -> None:
    latest = """SELECT vehicle_id, trip_number, curve FROM (
        SELECT vehicle_id, trip_number, curve, max(position) FROM trips
        WHERE vehicle_id = ?1 AND curve NOT NULL GROUP BY trip_number)"""
    db.execute(
        f"""DELETE FROM vehicle_curves
        WHERE vehicle_id = ?1 AND (vehicle_id, trip_number, curve) NOT IN ({latest})""",
        [vehicle_id],
    )
    db.execute(f"INSERT OR IGNORE INTO vehicle_curves {latest}", [vehicle_id])


def _note_history(db: Connection, vehicle_id: str) -> None:
    """Count the vehicle's hits in each band of trip numbers, as far as no trip is missing."""
    oldest = select(
        db,
        """SELECT position, time_us, trip_number, place_changes, hit, regret_model_hit
        FROM trips WHERE vehicle_id = ? ORDER BY time_us LIMIT ?""",
        vehicle_id,
        _LONGEST_HISTORY,
    )
    bands = defaultdict(list)
    for trip in renumbered(in_order_of_learning(oldest[::-1])):
        bands[bisect_left(BAND_ENDS, trip["trip_number"])].append(trip)
    reach, whole = 0, []
    for band, trips in bands.items():
        if reach + len(trips) != BAND_ENDS[band]:
            break
        reach += len(trips)
        whole.append([band])
        for column in ("hit", "regret_model_hit"):
            hits = [trip[column] for trip in trips if trip[column] is not None]
            whole[-1] += len(hits), sum(hits)
    history = vehicle_id, reach, orjson.dumps(whole).decode()
    db.execute("DELETE FROM histories WHERE vehicle_id = ? AND (reach, bands) != (?, ?)", history)
    if whole:
        db.execute("INSERT OR IGNORE INTO histories VALUES (?, ?, ?)", history)
