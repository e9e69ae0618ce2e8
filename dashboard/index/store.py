"""Write batches of events into the index, and take out what is erased or too old.

Memory is bounded by SQLite's page cache, however many vehicles and trips there are.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from ...schemas.errors import UnusableInputError
from ...schemas.times import DAY_US, HOUR_US
from ..feeds.batch import Batch, Bookmarks, Offset, Record, Stream, Topic
from ..settings import DashboardSettings
from . import rows
from .database import open_database, replace
from .rows import Row
from .summaries import summarise_vehicle
from .tables import ERASABLE, is_erased
from .tracks import Tracks

_TABLES = {
    Stream.REGRET: "trips",
    Stream.SHADOW_REGRET: "shadow_trips",
    Stream.PREDICTIONS: "predictions",
    Stream.DEAD_LETTERS: "dead_letters",
}
# These hold the records of several streams.
_SHARED_TABLES = ("forecasts", "unreadable")
_READERS: dict[Stream, Callable[[Record], Row]] = {
    Stream.PREDICTIONS: rows.forecast_row,
    Stream.UPDATES: rows.forecast_row,
    Stream.REGRET: rows.trip_row,
    Stream.SHADOW_REGRET: rows.trip_row,
    Stream.DEAD_LETTERS: rows.dead_letter_row,
    Stream.ERASURES: rows.erasure_row,
}


class Store:
    """The index. Use it from one thread at a time.

    With no `folder` it mirrors the topics, and loses what their retention removes. In a folder it
    keeps records for `settings.index_days`, whatever Kafka does.
    """

    def __init__(self, settings: DashboardSettings, folder: Path | None = None) -> None:
        self.db = open_database(folder)
        self._folder = folder
        self._kept_us = settings.index_days * DAY_US
        self._tracks = Tracks(self.db, settings.playback_trips)
        self._summarised_up_to = ""
        self._swept_us = 0
        if settings.shadow_topic is None:
            with self.db:
                self._drop_stream(Stream.SHADOW_REGRET)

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

    def apply(self, batch: Batch) -> None:
        """Records and their offsets share a transaction, so a restart misses and repeats none."""
        with self.db:
            for topic in batch.new_topics:
                self._adopt(topic)
            self._insert(batch.records)
            self.db.executemany("REPLACE INTO next_offsets VALUES (?, ?, ?)", batch.next_offsets)
            if self._folder:
                self._drop_expired()
            else:
                for stream, partition, offset in batch.log_starts:
                    self._drop(
                        stream, rows.position(partition, 0), rows.position(partition, offset)
                    )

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

    def _insert(self, records: list[Record]) -> None:
        found = self._read(records)
        for erasure in found.pop(Stream.ERASURES, ()):
            self._erase(erasure)
        for stream, table in _TABLES.items():
            replace(self.db, table, found[stream])
        self._tracks.add(found[Stream.PREDICTIONS] + found[Stream.UPDATES], found[Stream.REGRET])
        for stream in (Stream.PREDICTIONS, Stream.UPDATES, Stream.REGRET):
            if found[stream]:
                self._advance_clock(max(found[stream], key=_believed_us))

    def _read(self, records: list[Record]) -> dict[Stream, list[Row]]:
        found: dict[Stream, list[Row]] = defaultdict(list)
        expired_us = time.time_ns() // 1000 - self._kept_us if self._folder else 0
        for record in records:
            is_erasure = record.stream is Stream.ERASURES
            is_expired = record.logged_us is not None and record.logged_us < expired_us
            # An erasure never expires, and a tombstone among them takes none back.
            if record.value is None if is_erasure else is_expired:
                continue
            try:
                found[record.stream].append(_READERS[record.stream](record))
            except ValueError:
                self.db.execute(
                    "REPLACE INTO unreadable VALUES (?, ?, ?)",
                    (
                        record.stream,
                        rows.position(record.partition, record.offset),
                        record.logged_us,
                    ),
                )
        return found

    def _advance_clock(self, latest: Row) -> None:
        self.db.execute(
            """REPLACE INTO clocks SELECT :stream, :time_us, :logged_us, :utc_offset_s
            WHERE :time_us >= ifnull((SELECT time_us FROM clocks WHERE stream = :stream), 0)""",
            latest | {"time_us": _believed_us(latest)},
        )

    def _erase(self, erasure: Row) -> None:
        self.db.execute(
            """INSERT INTO erasures
            VALUES (:vehicle_id, :before_us, :began_before_us, :requested_us)
            ON CONFLICT (vehicle_id) DO UPDATE SET before_us = max(before_us, :before_us),
            began_before_us = max(began_before_us, :began_before_us),
            requested_us = max(requested_us, :requested_us)""",
            erasure,
        )
        for table, column in ERASABLE:
            self.db.execute(
                f"""DELETE FROM {table} WHERE {column} = :vehicle_id AND EXISTS (
                    SELECT 1 FROM erasures
                    WHERE erasures.vehicle_id = :vehicle_id AND ({is_erased(table, table)})
                )""",
                erasure,
            )
        summarise_vehicle(self.db, erasure["vehicle_id"])

    def _adopt(self, topic: Topic) -> None:
        """Drop what the stream's earlier topic held, so that the two are never mixed."""
        before = self.db.execute(
            "SELECT cluster_id, name FROM topics WHERE stream = ?", [topic.stream]
        ).fetchone()
        is_elsewhere = before and tuple(before) != (topic.cluster_id, topic.name)
        # A wrong --broker must not cost the only copy of a year's figures.
        if self._folder and is_elsewhere and topic.stream is not Stream.SHADOW_REGRET:
            raise UnusableInputError(
                f"{self._folder} holds the index of {before['name']} in the cluster "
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

    def _drop_expired(self) -> None:
        now_us = time.time_ns() // 1000
        if now_us - self._swept_us >= HOUR_US:
            self._swept_us = now_us
            for table in (*_TABLES.values(), *_SHARED_TABLES):
                self.db.execute(
                    f"DELETE FROM {table} WHERE logged_us < ?", [now_us - self._kept_us]
                )


def _believed_us(row: Row) -> int:
    """An event cannot have happened after it was logged, whatever its vehicle's clock says."""
    return int(min(row["time_us"], row["logged_us"] or row["time_us"]))
