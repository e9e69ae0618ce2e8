"""An index of what the output topics hold now, in a private SQLite file.

Memory is bounded by SQLite's page cache, however many vehicles and trips there are.
"""

import sqlite3
from collections import defaultdict
from typing import Any, TypeVar

from tripcast.dashboard import rows
from tripcast.dashboard.drift import TRIPS_COMPARED, Trip, measure_drift
from tripcast.dashboard.feed import Batch, LogStart, Record, Stream
from tripcast.dashboard.tables import ERASABLE_TABLES, SCHEMA
from tripcast.trips.table import SYNTHETIC_PREFIX

_Trip = TypeVar("_Trip", sqlite3.Row, dict[str, Any])

_PRAGMAS = """
PRAGMA cache_size = -65536;
PRAGMA journal_mode = OFF;
PRAGMA secure_delete = ON;
-- Without this, a row that a repeated event replaces would stay in the totals.
PRAGMA recursive_triggers = ON;
"""
_TABLES = {
    Stream.PREDICTIONS: "predictions",
    Stream.REGRET: "trips",
    Stream.DEAD_LETTERS: "dead_letters",
}
_READERS = {
    Stream.PREDICTIONS: rows.prediction_row,
    Stream.REGRET: rows.trip_row,
    Stream.DEAD_LETTERS: rows.dead_letter_row,
}


class Store:
    """Use it from one thread at a time."""

    def __init__(self) -> None:
        # With no name, SQLite unlinks its file at once, so not even a crash leaves places behind.
        self.db = sqlite3.connect("", check_same_thread=False)
        self.db.row_factory = sqlite3.Row
        self.db.executescript(_PRAGMAS + SCHEMA)
        self._summarised_up_to = ""

    @property
    def revision(self) -> int:
        """Grows whenever any figure may have changed."""
        return self.db.total_changes

    def apply(self, batch: Batch) -> None:
        with self.db:
            self._insert(batch.records)
            for start in batch.log_starts:
                self._drop_before(start)

    def summarise(self, most_vehicles: int) -> bool:
        """Bring some stale vehicles up to date, and say whether none is left."""
        # In turn, so that busy vehicles early in the alphabet do not starve the others.
        stale = self.db.execute(
            "SELECT vehicle_id FROM vehicles WHERE stale = 1 AND vehicle_id > ? ORDER BY 1 LIMIT ?",
            (self._summarised_up_to, most_vehicles),
        ).fetchall()
        with self.db:
            for (vehicle_id,) in stale:
                self._summarise(vehicle_id)
        self._summarised_up_to = stale[-1][0] if len(stale) == most_vehicles else ""
        return self.db.execute("SELECT 1 FROM vehicles WHERE stale = 1").fetchone() is None

    def close(self) -> None:
        self.db.close()

    def _insert(self, records: list[Record]) -> None:
        readable: dict[Stream, list[rows.Row]] = defaultdict(list)
        for record in records:
            try:
                if record.stream is not Stream.ERASURES:
                    row = _READERS[record.stream](record)
                    readable[record.stream].append(row)
                elif record.value is not None:
                    self._erase(*rows.erasure_row(record))
            except ValueError:
                where = rows.position(record.partition, record.offset)
                self.db.execute("REPLACE INTO unreadable VALUES (?, ?)", (record.stream, where))
        for stream, found in readable.items():
            marks = ", ".join("?" * len(found[0]))
            self.db.executemany(f"REPLACE INTO {_TABLES[stream]} VALUES ({marks})", found)

    def _erase(self, vehicle_id: str, time_us: int) -> None:
        erasure = vehicle_id, time_us
        self.db.execute(
            """INSERT INTO erasures VALUES (?, ?)
            ON CONFLICT (vehicle_id) DO UPDATE SET time_us = max(time_us, excluded.time_us)""",
            erasure,
        )
        for table in ERASABLE_TABLES:
            self.db.execute(f"DELETE FROM {table} WHERE vehicle_id = ? AND time_us < ?", erasure)
        self.db.execute(
            "DELETE FROM dead_letters WHERE named_vehicle_id = ? AND time_us < ?", erasure
        )
        self._summarise(vehicle_id)

    def _drop_before(self, start: LogStart) -> None:
        """Follow retention, which bounds the file and keeps the figures those of a restart."""
        gone = rows.position(start.partition, 0), rows.position(start.partition, start.offset)
        between = "position >= ? AND position < ?"
        if start.stream in _TABLES:
            self.db.execute(f"DELETE FROM {_TABLES[start.stream]} WHERE {between}", gone)
        self.db.execute(
            f"DELETE FROM unreadable WHERE stream = ? AND {between}", (start.stream, *gone)
        )

    def _summarise(self, vehicle_id: str) -> None:
        newest_first = "WHERE vehicle_id = ? ORDER BY time_us DESC, event_id DESC LIMIT ?"
        trips = self.db.execute(
            f"""SELECT time_us, time, trip_number, end_place, step_total, step_state_space,
            position, cumulative_distribution, cumulative_state_space FROM trips {newest_first}""",
            (vehicle_id, TRIPS_COMPARED),
        ).fetchall()
        prediction = self.db.execute(
            f"SELECT time_us, time FROM predictions {newest_first}", (vehicle_id, 1)
        ).fetchall()
        seen = max((event[:2] for event in trips[:1] + prediction), default=None)
        if seen is None:
            self.db.execute("DELETE FROM vehicles WHERE vehicle_id = ?", [vehicle_id])
            return
        trips = as_learned(trips)
        so_far = "trip_number", "cumulative_distribution", "cumulative_state_space"
        self.db.execute(
            """UPDATE vehicles SET stale = 0, folded_id = ?, synthetic = ?, last_us = ?,
            last_time = ?, learned = ?, distribution = ?, state_space = ?,
            past = ?, recent = ?, recent_trips = ?, cause = ? WHERE vehicle_id = ?""",
            (
                vehicle_id.casefold(),
                vehicle_id.startswith(SYNTHETIC_PREFIX),
                *seen,
                *(trips[-1][name] if trips else None for name in so_far),
                *measure_drift([Trip(*trip[2:6]) for trip in reversed(trips)]),
                vehicle_id,
            ),
        )


def as_learned(newest_first: list[_Trip]) -> list[_Trip]:
    """A vehicle's trips in the order of learning, from when the worker last began it afresh."""
    # A vehicle has two partitions only if the topic gained some, and then time orders the two.
    reached_us = {rows.partition_of(trip["position"]): trip["time_us"] for trip in newest_first}
    trips = sorted(
        newest_first,
        key=lambda trip: (reached_us[rows.partition_of(trip["position"])], trip["position"]),
    )
    numbers = [trip["trip_number"] for trip in trips]
    restarts = [n for n in range(1, len(trips)) if numbers[n] <= numbers[n - 1]]
    return trips[max(restarts, default=0) :]
