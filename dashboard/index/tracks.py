"""Keep the forecasts of each vehicle's latest trips, and score the arrival times of all trips.

A trip's prediction, its updates and its end come on three topics, in any order.
"""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from sqlite3 import Connection

import orjson

from ...schemas.times import DAY_S, DAY_US, SECOND_US
from .database import replace, select
from .rows import Row

QUARTERS = ("hit", "hit_at_quarter", "hit_at_half", "hit_at_three_quarters")
NO_ARRIVAL_TIME = -1
# Larger errors share one row of the totals, which a median does not notice.
_LARGEST_ERROR_S = 7200

# A trip with no end is given up this long after its latest update,
_SILENCE_S = 1800
# or, with none, after twice its longest likely duration, within these bounds.
_LEAST_WAIT_S = 3600
_MOST_WAIT_S = DAY_S

_TRIP = "vehicle_id = ? AND prediction_event_id = ?"


class Tracks:
    """Writes the tables `forecasts`, `tracks` and `arrival_errors`."""

    def __init__(self, db: Connection, trips_kept: int) -> None:
        self._db = db
        self._trips_kept = trips_kept

    def add(self, forecasts: list[Row], ends: list[Row]) -> None:
        """Call this once `ends` are in `trips`."""
        for end in ends:
            self._end(end)
        for vehicle_id in {end["vehicle_id"] for end in ends}:
            self._db.execute(
                """DELETE FROM forecasts WHERE vehicle_id = ?1 AND prediction_event_id IN (
                SELECT prediction_event_id FROM tracks WHERE vehicle_id = ?1 AND start_us < ?2)""",
                (vehicle_id, self._kept_from_us(vehicle_id)),
            )
        by_trip = defaultdict(list)
        for forecast in forecasts:
            by_trip[forecast["vehicle_id"], forecast["prediction_event_id"]].append(forecast)
        self._extend(by_trip)

    def _end(self, end: Row) -> None:
        trip = end["vehicle_id"], end["prediction_event_id"]
        ended = self._db.execute(
            f"UPDATE tracks SET end_us = ?1, until_us = ?1 WHERE {_TRIP}", (end["time_us"], *trip)
        )
        if ended.rowcount and end["hit_at_half"] is not None:
            self._score(
                end,
                select(self._db, f"SELECT elapsed_s, eta_s FROM forecasts WHERE {_TRIP}", *trip),
            )

    def _extend(self, by_trip: dict[tuple[str, str], list[Row]]) -> None:
        kept, tracks = [], []
        for trip, forecasts in by_trip.items():
            end = find_end(self._db, *trip, forecasts[0]["start_us"])
            if end and end["hit_at_half"] is not None:
                self._score(end, forecasts)
            if forecasts[0]["start_us"] >= self._kept_from_us(trip[0]):
                kept += forecasts
                tracks.append((end and end["time_us"], *trip))
        replace(self._db, "forecasts", map(_stored, kept))
        self._db.executemany(
            f"""REPLACE INTO tracks SELECT vehicle_id, prediction_event_id, start_us, utc_offset_s,
            ?1, ifnull(?1, expires_us) FROM forecasts WHERE {_TRIP}
            ORDER BY time_us DESC LIMIT 1""",
            tracks,
        )

    def _kept_from_us(self, vehicle_id: str) -> int:
        """When the vehicle's newest trip ended that is too old to be played back."""
        found = self._db.execute(
            "SELECT time_us FROM trips WHERE vehicle_id = ? ORDER BY 1 DESC LIMIT 1 OFFSET ?",
            (vehicle_id, self._trips_kept),
        ).fetchone()
        # A start that is worked out from an update's `elapsed_s` may be a second off.
        return int(found[0]) - SECOND_US if found else 0

    def _score(self, end: Row, forecasts: Sequence[Row]) -> None:
        """Score the forecast that stood at each quarter, unless a later one is scored already."""
        duration_s = end["duration_s"]
        if duration_s is None or end["hit"] is None:
            return
        for quarter, column in enumerate(QUARTERS):
            made = [each for each in forecasts if 4 * each["elapsed_s"] <= quarter * duration_s]
            if not made:
                continue
            standing = max(made, key=lambda forecast: forecast["elapsed_s"])
            error_s = NO_ARRIVAL_TIME
            if standing["eta_s"] is not None:
                error_s = min(round(abs(standing["eta_s"] - duration_s)), _LARGEST_ERROR_S)
            self._db.execute(
                """REPLACE INTO arrival_errors SELECT ?1, ?2, ?3, ?4, ?5
                FROM trips WHERE position = ?1 AND NOT EXISTS (
                SELECT 1 FROM arrival_errors WHERE trip = ?1 AND quarter = ?2 AND elapsed_s > ?3
                )""",
                (end["position"], quarter, standing["elapsed_s"], end[column], error_s),
            )


def find_end(db: Connection, vehicle_id: str, prediction_id: str, start_us: int) -> Row | None:
    found = db.execute(
        f"SELECT * FROM trips WHERE {_TRIP} AND time_us BETWEEN ? AND ? LIMIT 1",
        (vehicle_id, prediction_id, start_us - SECOND_US, start_us + 31 * DAY_US),
    ).fetchone()
    return dict(found) if found else None


def stored_event(forecast: Row) -> Row:
    event: Row = orjson.loads(zlib.decompress(forecast["event"]))
    return event


def _stored(forecast: Row) -> Row:
    event, wait_s = forecast["event"], _SILENCE_S
    if forecast["lat"] is None:
        longest_s = max((each.eta.p90_s for each in event.destinations if each.eta), default=0)
        wait_s = min(max(2 * longest_s, _LEAST_WAIT_S), _MOST_WAIT_S)
    return forecast | {
        "expires_us": forecast["time_us"] + round(wait_s * SECOND_US),
        "event": zlib.compress(event.model_dump_json().encode(), 1),
    }
