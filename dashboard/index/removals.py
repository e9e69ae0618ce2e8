"""Take trips out of the index: those that are disproved, erased or too old.

Whatever is taken out stays out, in whichever order the records come and however often.
"""

from collections.abc import Iterable
from sqlite3 import Connection

from ...schemas.times import SECOND_US
from ..feeds.batch import Stream
from .database import select
from .rows import Row
from .tables import ERASABLE, WITH_START, is_erased


def follow_replaces(
    db: Connection, stream: Stream, table: str, trips: list[Row]
) -> tuple[list[Row], list[Row]]:
    """Delete what `trips` replace. Returns those of `trips` that stand, and all that do not."""
    named = set()
    standing: list[Row] = []
    disproved: list[Row] = []
    for trip in trips:
        for event_id in trip["replaces"]:
            named.add(key := (trip["vehicle_id"], event_id))
            db.execute(
                """INSERT OR IGNORE INTO replaced
                VALUES (:stream, :position, :vehicle_id, :time_us, :logged_us, :event_id, NULL)""",
                trip | {"event_id": event_id},
            )
            disproved += select(
                db, f"DELETE FROM {table} WHERE vehicle_id = ? AND event_id = ? RETURNING *", *key
            )
    own = f"WHERE vehicle_id = :vehicle_id AND stream = {stream} AND event_id = :event_id"
    for trip in trips:
        is_replaced = (trip["vehicle_id"], trip["event_id"]) in named or db.execute(
            f"SELECT 1 FROM replaced {own}", trip
        ).fetchone()
        (disproved if is_replaced else standing).append(trip)
    if stream is Stream.REGRET:
        note = f"UPDATE replaced SET prediction_event_id = :prediction_event_id {own}"
        db.executemany(note, disproved)
    return standing, disproved


def erase(db: Connection, erasure: Row) -> bool:
    """Keep an erasure and carry it out, and say whether it was new."""
    if not _note_erasure(db, erasure | {"spares_trips": False}):
        return False
    spans = """SELECT vehicle_id, start_us, time_us FROM trips WHERE vehicle_id = ?1
        UNION SELECT vehicle_id, start_us, until_us FROM tracks
        WHERE vehicle_id = ?1 AND end_us IS NULL"""
    erase_whole_trips(db, select(db, spans, erasure["vehicle_id"]))
    _delete_erased(db, erasure["vehicle_id"])
    return True


def erase_whole_trips(db: Connection, trips: Iterable[Row]) -> bool:
    """Erase all events of each of `trips` that lies partly in an erased time, and say if any do."""
    vehicles = set()
    for trip in trips:
        straddled = db.execute(
            """SELECT 1 FROM erasures WHERE vehicle_id = :vehicle_id AND NOT spares_trips
            AND :start_us < until_us AND :time_us >= from_us
            AND (:start_us < from_us OR :time_us > until_us AND from_us > 0)""",
            trip,
        ).fetchone()
        if straddled:
            # A start that is worked out from a duration may be a second off.
            span = {"from_us": trip["start_us"] - SECOND_US, "until_us": trip["time_us"]}
            if _note_erasure(db, trip | span | {"spares_trips": True, "requested_us": 0}):
                vehicles.add(trip["vehicle_id"])
    for vehicle_id in vehicles:
        _delete_erased(db, vehicle_id)
    return bool(vehicles)


def erase_older(db: Connection, before_us: int) -> bool:
    """Erase every vehicle's trips that began before this time, and say whether there were any."""
    changes = db.total_changes
    for table in dict(ERASABLE):
        start = "start_us" if table in WITH_START else "time_us"
        db.execute(f"DELETE FROM {table} WHERE {start} < ?1 OR logged_us < ?1", [before_us])
    return db.total_changes > changes


def _note_erasure(db: Connection, erasure: Row) -> bool:
    noted = db.execute(
        """INSERT INTO erasures
        VALUES (:vehicle_id, :from_us, :until_us, :spares_trips, :requested_us)
        ON CONFLICT DO UPDATE SET requested_us = :requested_us
        WHERE requested_us < :requested_us""",
        erasure,
    )
    return noted.rowcount > 0


def _delete_erased(db: Connection, vehicle_id: str) -> None:
    for table, column in ERASABLE:
        db.execute(
            f"""DELETE FROM {table} WHERE {column} = ?1 AND EXISTS (
                SELECT 1 FROM erasures
                WHERE erasures.vehicle_id = ?1 AND ({is_erased(table, table)})
            )""",
            [vehicle_id],
        )
