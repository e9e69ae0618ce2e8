"""Write batches of events into the index, and take out what is erased or too old.

Memory is bounded by SQLite's page cache, however many vehicles and trips there are.
"""

import time
import uuid
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from ...schemas.errors import UnusableInputError
from ...schemas.times import DAY_US, HOUR_US
from ..feeds.batch import Bookmarks, FeedBatch, FeedRecord, Offset, Stream, Topic
from ..settings import DashboardSettings
from . import removals, rows
from .database import open_database, replace
from .rows import Row
from .summaries import summarise_vehicle
from .tracks import Tracks

_TABLES = {
    Stream.REGRET: "trips",
    Stream.SHADOW_REGRET: "shadow_trips",
    Stream.PREDICTIONS: "predictions",
    Stream.STOPS: "stops",
    Stream.DEAD_LETTERS: "dead_letters",
}
# These hold the records of several streams.
_SHARED_TABLES = ("forecasts", "replaced", "unreadable")
_READERS: dict[Stream, Callable[[FeedRecord], Row]] = {
    Stream.PREDICTIONS: rows.forecast_row,
    Stream.UPDATES: rows.forecast_row,
    Stream.REGRET: rows.trip_row,
    Stream.SHADOW_REGRET: rows.trip_row,
    Stream.DEAD_LETTERS: rows.dead_letter_row,
    Stream.STOPS: rows.stop_row,
    Stream.ERASURES: rows.erasure_row,
}
# `approaching` says nothing that the update beside it does not.
_KEPT_STOP_TYPES = ("arrived", "departed", "signal_lost")
# Of each type and vehicle: enough for a long day's round.
_LEAST_STOPS_KEPT = 100


class IndexStore:
    """The index. Use it from one thread at a time.

    With no `path` it mirrors the topics, and loses what their retention removes. In a file it
    keeps records for `settings.index_days`, whatever Kafka does.
    """

    def __init__(self, settings: DashboardSettings, path: Path | None = None) -> None:
        self.db = open_database(path)
        self.path = path
        self._keep_days = settings.keep_days
        self._stops_kept = max(_LEAST_STOPS_KEPT, settings.playback_trips)
        self._kept_us = settings.index_days * DAY_US
        self._tracks = Tracks(self.db, settings.playback_trips)
        self._summarised_up_to = ""
        self._swept_us = 0
        # Grows whenever trips have been erased or disproved.
        self.removals = 0
        with self.db:
            self.db.execute("INSERT OR IGNORE INTO facts VALUES ('id', ?)", [uuid.uuid4().hex])
            if settings.shadow_topic is None:
                self._drop_stream(Stream.SHADOW_REGRET)

    def fact(self, name: str) -> object:
        found = self.db.execute("SELECT value FROM facts WHERE name = ?", [name]).fetchone()
        return found and found[0]

    def note(self, name: str, value: object) -> None:
        """Keep a fact, as part of the transaction that is open."""
        self.db.execute("REPLACE INTO facts VALUES (?, ?)", (name, value))

    @property
    def needs_rewrite(self) -> bool:
        """Whether bytes of what was erased may still lie in the file."""
        return bool(self.path and self.fact("needs_rewrite"))

    def rewrite(self) -> None:
        """SQLite overwrites a deleted row, but not the copies left when it moved between pages."""
        # A vehicle's summary is all that still names one whose last trip has gone.
        with self.db:
            emptied = "SELECT vehicle_id FROM vehicles WHERE trips + predictions = 0"
            for (vehicle_id,) in self.db.execute(emptied).fetchall():
                summarise_vehicle(self.db, vehicle_id)
        self.db.execute("VACUUM")
        with self.db:
            self.note("needs_rewrite", False)

    @property
    def revision(self) -> int:
        """Grows whenever any figure may have changed."""
        return self.db.total_changes

    def bookmarks(self) -> Bookmarks:
        topics, offsets = (
            self.db.execute(f"SELECT * FROM {t}") for t in ("topics", "next_offsets")
        )
        return Bookmarks(
            [Topic(Stream(stream), *rest) for stream, *rest in topics],
            [Offset(Stream(stream), *rest) for stream, *rest in offsets],
        )

    def apply(self, batch: FeedBatch) -> None:
        """Records and their offsets share a transaction, so a restart misses and repeats none."""
        now_us = time.time_ns() // 1000
        is_sweep_due = now_us - self._swept_us >= HOUR_US
        with self.db:
            for topic in batch.new_topics:
                self._adopt(topic)
            self._insert(batch.records)
            self.db.executemany("REPLACE INTO next_offsets VALUES (?, ?, ?)", batch.next_offsets)
            if is_sweep_due:
                self._sweep(now_us)
            for stream, partition, offset in () if self.path else batch.log_starts:
                self._drop(stream, rows.position(partition, 0), rows.position(partition, offset))
        if is_sweep_due:
            self._swept_us = now_us

    def summarise(self, most_vehicles: int) -> bool:
        """Bring some stale vehicles up to date, and say whether none is left."""
        # In turn, so that busy vehicles early in the alphabet do not starve the others.
        stale = self.db.execute(
            "SELECT vehicle_id FROM vehicles WHERE stale = 1 AND vehicle_id > ? ORDER BY 1 LIMIT ?",
            (self._summarised_up_to, most_vehicles),
        ).fetchall()
        with self.db:
            for (vehicle_id,) in stale:
                summarise_vehicle(self.db, vehicle_id)
        self._summarised_up_to = stale[-1][0] if len(stale) == most_vehicles else ""
        return self.db.execute("SELECT 1 FROM vehicles WHERE stale = 1").fetchone() is None

    def close(self) -> None:
        self.db.close()

    def _insert(self, records: list[FeedRecord]) -> None:
        found = self._read(records)
        for erasure in found[Stream.ERASURES]:
            if removals.erase(self.db, erasure):
                self._note_erased()
                summarise_vehicle(self.db, erasure["vehicle_id"])
        disproved = {}
        for stream in (Stream.REGRET, Stream.SHADOW_REGRET):
            found[stream], disproved[stream] = removals.follow_replaces(
                self.db, stream, _TABLES[stream], found[stream]
            )
        if removals.erase_whole_trips(self.db, found[Stream.REGRET]):
            self._note_erased()
        self.removals += len(disproved[Stream.REGRET])
        found[Stream.STOPS] = [s for s in found[Stream.STOPS] if s["type"] in _KEPT_STOP_TYPES]
        for stream, table in _TABLES.items():
            replace(self.db, table, found[stream])
        self._tracks.add(
            found[Stream.PREDICTIONS] + found[Stream.UPDATES],
            found[Stream.REGRET],
            disproved[Stream.REGRET],
        )
        self.db.executemany(
            """DELETE FROM stops WHERE position IN (SELECT position FROM stops
            WHERE vehicle_id = ? AND type = ? ORDER BY time_us DESC LIMIT -1 OFFSET ?)""",
            {(stop["vehicle_id"], stop["type"], self._stops_kept) for stop in found[Stream.STOPS]},
        )
        for stream in (Stream.PREDICTIONS, Stream.UPDATES, Stream.REGRET, Stream.STOPS):
            if found[stream]:
                self._advance_clock(max(found[stream], key=_believed_us))

    def _note_erased(self) -> None:
        self.note("needs_rewrite", True)
        self.removals += 1

    def _read(self, records: list[FeedRecord]) -> dict[Stream, list[Row]]:
        found: dict[Stream, list[Row]] = defaultdict(list)
        now_us = time.time_ns() // 1000
        too_old_us = self._too_old_us(now_us)
        expired_us = max(too_old_us, now_us - self._kept_us if self.path else 0)
        for record in records:
            is_erasure = record.stream is Stream.ERASURES
            is_expired = record.logged_us is not None and record.logged_us < expired_us
            # An erasure never expires, and a tombstone among them takes none back.
            if record.value is None if is_erasure else is_expired:
                continue
            try:
                row = _READERS[record.stream](record)
            except ValueError:
                self.db.execute(
                    "REPLACE INTO unreadable VALUES (?, ?, ?)",
                    (
                        record.stream,
                        rows.position(record.partition, record.offset),
                        record.logged_us,
                    ),
                )
            else:
                began_us = row.get("start_us", row.get("time_us"))
                if not too_old_us or began_us is None or began_us >= too_old_us:
                    found[record.stream].append(row)
        return found

    def _advance_clock(self, latest: Row) -> None:
        self.db.execute(
            """REPLACE INTO clocks SELECT :stream, :time_us, :logged_us, :utc_offset_s
            WHERE :time_us >= ifnull((SELECT time_us FROM clocks WHERE stream = :stream), 0)""",
            latest | {"time_us": _believed_us(latest)},
        )

    def _adopt(self, topic: Topic) -> None:
        """Drop what the stream's earlier topic held, so that the two are never mixed."""
        before = self.db.execute(
            "SELECT cluster_id, name FROM topics WHERE stream = ?", [topic.stream]
        ).fetchone()
        is_elsewhere = before and tuple(before) != (topic.cluster_id, topic.name)
        # A wrong --broker must not cost the only copy of a year's figures.
        if self.path and is_elsewhere and topic.stream is not Stream.SHADOW_REGRET:
            raise UnusableInputError(
                f"{self.path.parent} holds the index of {before['name']} in the cluster "
                f"{before['cluster_id']}, not of {topic.name} in {topic.cluster_id}; "
                "check --broker and the topics, or choose another --index-dir"
            )
        self._drop_stream(topic.stream)
        self.db.execute("INSERT INTO topics VALUES (?, ?, ?, ?)", topic)

    def _drop_stream(self, stream: Stream) -> None:
        self._drop(stream, 0, 2**63 - 1)
        for table in ("topics", "next_offsets", "clocks"):
            self.db.execute(f"DELETE FROM {table} WHERE stream = ?", [stream])

    def _drop(self, stream: Stream, first_position: int, end_position: int) -> None:
        between, bounds = "position >= ? AND position < ?", (first_position, end_position)
        if stream in _TABLES:
            self.db.execute(f"DELETE FROM {_TABLES[stream]} WHERE {between}", bounds)
        for table in _SHARED_TABLES:
            self.db.execute(
                f"DELETE FROM {table} WHERE stream = ? AND {between}", (stream, *bounds)
            )

    def _too_old_us(self, now_us: int) -> int:
        """The limit of `keep_days`. It moves once a day, since each move costs a rewrite."""
        return max(0, now_us // DAY_US - self._keep_days) * DAY_US if self._keep_days else 0

    def _sweep(self, now_us: int) -> None:
        if self._keep_days and removals.erase_older(self.db, self._too_old_us(now_us)):
            self._note_erased()
        for table in (*_TABLES.values(), *_SHARED_TABLES) if self.path else ():
            self.db.execute(f"DELETE FROM {table} WHERE logged_us < ?", [now_us - self._kept_us])


def _believed_us(row: Row) -> int:
    """An event cannot have happened after it was logged, whatever its vehicle's clock says."""
    return int(min(row["time_us"], row["logged_us"] or row["time_us"]))
