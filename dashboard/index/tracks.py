"""Keep the forecasts of each vehicle's latest trips, and score the arrival times of all trips.

A trip's prediction, its updates and its end come on three topics, in any order.
"""

import zlib
from collections import defaultdict
from sqlite3 import Connection

from ...schemas.times import DAY_S, DAY_US, SECOND_US
from .database import replace, select
from .rows import Row
from .scoring import score

# A trip with no end is given up this long after its latest update,
_SILENCE_S = 1800
# or, with none, after twice its longest likely duration, within these bounds.
_LEAST_WAIT_S = 3600
_MOST_WAIT_S = DAY_S

_TRIP = "vehicle_id = ? AND prediction_event_id = ?"


class Tracks:
    """Writes the tables `forecasts` and `tracks`, and has the trips scored."""

    def __init__(self, db: Connection, trips_kept: int) -> None:
        self._db = db
        self._trips_kept = trips_kept

    def add(self, forecasts: list[Row], ends: list[Row], disproved: list[Row]) -> None:
        """Call this once `ends` are in `trips`, and the `disproved` trips are not."""
        for end in ends:
            own = end["vehicle_id"], end["prediction_event_id"]
            score(self._db, end, select(self._db, f"SELECT * FROM forecasts WHERE {_TRIP}", *own))
        for end in ends + disproved:
            touched = self._db.execute(
                """SELECT vehicle_id, prediction_event_id, start_us FROM tracks
                WHERE vehicle_id = :vehicle_id AND (prediction_event_id = :prediction_event_id
                OR start_us BETWEEN :start_us - 1000000 AND :time_us)""",
                end,
            )
            for vehicle_id, prediction_id, start_us in touched.fetchall():
                track = vehicle_id, prediction_id, start_us
                self._settle(*track, find_end(self._db, *track))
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

    def _extend(self, by_trip: dict[tuple[str, str], list[Row]]) -> None:
        kept, tracks = [], []
        for trip, forecasts in by_trip.items():
            start_us = forecasts[0]["start_us"]
            if end := find_end(self._db, *trip, start_us):
                score(self._db, end, forecasts)
            if start_us >= self._kept_from_us(trip[0]):
                kept += forecasts
                tracks.append((*trip, start_us, end))
        replace(self._db, "forecasts", map(_stored, kept))
        for track in tracks:
            self._settle(*track)

    def _settle(self, vehicle_id: str, prediction_id: str, start_us: int, end: Row | None) -> None:
        """Work out until when a trip is under way.

        Late fixes can show that it did not end after all. It then goes on under its prediction,
        and the regret event is replaced only at the true end.
        """
        is_void = not end and is_disproved(self._db, vehicle_id, prediction_id, start_us)
        ended = [end and end[name] for name in ("time_us", "lat", "lon")]
        self._db.execute(
            f"""REPLACE INTO tracks SELECT vehicle_id, prediction_event_id, start_us, utc_offset_s,
            end_us, ifnull(end_us, expires_us) FROM (
                SELECT *, CASE WHEN ?1 THEN start_us
                WHEN time_us <= ?2 OR NOT has_driven_on(?3, ?4, lat, lon) THEN ?2 END AS end_us
                FROM forecasts WHERE {_TRIP} ORDER BY time_us DESC LIMIT 1
            )""",
            (is_void, *ended, vehicle_id, prediction_id),
        )

    def _kept_from_us(self, vehicle_id: str) -> int:
        """When the vehicle's newest trip ended that is too old to be played back."""
        found = self._db.execute(
            "SELECT time_us FROM trips WHERE vehicle_id = ? ORDER BY 1 DESC LIMIT 1 OFFSET ?",
            (vehicle_id, self._trips_kept),
        ).fetchone()
        # A start that is worked out from an update's `elapsed_s` may be a second off.
        return int(found[0]) - SECOND_US if found else 0


def find_end(db: Connection, vehicle_id: str, prediction_id: str, start_us: int) -> Row | None:
    found = db.execute(
        f"SELECT * FROM trips WHERE {_TRIP} AND time_us BETWEEN ? AND ? LIMIT 1",
        (vehicle_id, prediction_id, start_us - SECOND_US, start_us + 31 * DAY_US),
    ).fetchone()
    return dict(found) if found else None


def is_disproved(db: Connection, vehicle_id: str, prediction_id: str, start_us: int) -> bool:
    """For a prediction with no end: was its trip replaced, or did it begin inside another?"""
    found = db.execute(
        """SELECT 1 FROM replaced WHERE vehicle_id = ?1 AND prediction_event_id = ?2
        UNION ALL SELECT 1 FROM trips WHERE vehicle_id = ?1 AND start_us <= ?3
        AND time_us > ?3 AND time_us < ?4 AND ifnull(logged_us, time_us) > ?3""",
        (vehicle_id, prediction_id, start_us + SECOND_US, start_us + 3 * DAY_US),
    )
    return found.fetchone() is not None


def _stored(forecast: Row) -> Row:
    event, wait_s = forecast["event"], _SILENCE_S
    if forecast["lat"] is None:
        longest_s = max((each.eta.p90_s for each in event.destinations if each.eta), default=0)
        wait_s = min(max(2 * longest_s, _LEAST_WAIT_S), _MOST_WAIT_S)
    return forecast | {
        "expires_us": forecast["time_us"] + round(wait_s * SECOND_US),
        "event": zlib.compress(event.model_dump_json().encode(), 1),
    }
