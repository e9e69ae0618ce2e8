"""Work out what the lists and the fleet's charts need to know of one vehicle."""

from sqlite3 import Connection

import orjson

from .database import select
from .flags import (
    TRIPS_COMPARED,
    hit_rate_trend,
    leading_flag,
    regret_trend,
)
from .rows import BAND_ENDS, Row, partition_of

NEWEST_FIRST = "WHERE vehicle_id = ? ORDER BY time_us DESC, event_id DESC LIMIT ?"
# Where workers stop publishing curves, by default.
_LONGEST_HISTORY = 2000


def summarise_vehicle(db: Connection, vehicle_id: str) -> None:
    newest = select(
        db,
        f"""SELECT position, time_us, time, trip_number, lat, lon, hit, step, place_changes,
        cumulative_distribution, cumulative_state_space FROM trips {NEWEST_FIRST}""",
        vehicle_id,
        TRIPS_COMPARED,
    )
    starts = select(db, f"SELECT time_us, time FROM predictions {NEWEST_FIRST}", vehicle_id, 1)
    _note_history(db, vehicle_id)
    seen = max(newest[:1] + starts, key=lambda event: event["time_us"], default=None)
    if seen is None:
        db.execute("DELETE FROM vehicles WHERE vehicle_id = ?", [vehicle_id])
        return
    trips = as_learned(newest)
    last = trips[-1] if trips else {}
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
        "cause": "new_places" if flag and flag.has_new_places else None,
    }
    columns = ", ".join(f"{name} = ?" for name in summary)
    db.execute(
        f"UPDATE vehicles SET {columns} WHERE vehicle_id = ?", (*summary.values(), vehicle_id)
    )


def as_learned(newest_first: list[Row]) -> list[Row]:
    """A vehicle's trips in the order of learning, from when the worker last began it afresh."""
    # A vehicle has two partitions only if the topic gained some, and then time orders the two.
    reached_us = {partition_of(trip["position"]): trip["time_us"] for trip in newest_first}
    trips = sorted(
        newest_first,
        key=lambda trip: (reached_us[partition_of(trip["position"])], trip["position"]),
    )
    first = shift = 0
    for n in range(len(trips) - 1, 0, -1):
        if (fall := trips[n - 1]["trip_number"] - shift - trips[n]["trip_number"] + 1) > 0:
            # One that was learned again from its later trips says what became of its places.
            if not trips[n]["place_changes"]:
                first = n
                break
            shift += fall
        trips[n - 1] = trips[n - 1] | {"trip_number": trips[n - 1]["trip_number"] - shift}
    return [trip for trip in trips[first:] if trip["trip_number"] > 0]


def _note_history(db: Connection, vehicle_id: str) -> None:
    """Count the vehicle's hits in each band of trip numbers, as far as no trip is missing."""
    bands = db.execute(
        """SELECT count(DISTINCT trip_number), band,
        count(hit), sum(hit IS 1), count(regret_model_hit), sum(regret_model_hit IS 1)
        FROM (SELECT * FROM trips WHERE vehicle_id = ? ORDER BY time_us LIMIT ?)
        GROUP BY band ORDER BY band""",
        (vehicle_id, _LONGEST_HISTORY),
    ).fetchall()
    reach, whole = 0, []
    for trips, band, *counts in bands:
        if reach + trips != BAND_ENDS[band]:
            break
        reach += trips
        whole.append([band, *counts])
    history = vehicle_id, reach, orjson.dumps(whole).decode()
    db.execute("DELETE FROM histories WHERE vehicle_id = ? AND (reach, bands) != (?, ?)", history)
    if whole:
        db.execute("INSERT OR IGNORE INTO histories VALUES (?, ?, ?)", history)
