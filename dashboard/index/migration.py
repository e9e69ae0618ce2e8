"""Bring an index of format 1 to the present format, in one transaction."""

from sqlite3 import Connection

from ..feeds.batch import Stream
from .tables import FORMAT, SCHEMA

# The rows go in through the triggers, which work out every total again.
_COPY = f"""
INSERT INTO erasures SELECT vehicle_id, 0, before_us, 0, requested_us FROM old_erasures;
INSERT INTO trips
SELECT *, time_us - CAST(ifnull(duration_s, 0) * 1000000 AS INTEGER), NULL, 0 FROM old_trips;
INSERT INTO shadow_trips SELECT *, time_us, NULL FROM old_shadow_trips;
INSERT INTO predictions SELECT * FROM old_predictions;
INSERT INTO forecasts SELECT *, 0, NULL, 0 FROM old_forecasts ORDER BY rowid;
INSERT INTO tracks SELECT * FROM old_tracks
WHERE (vehicle_id, prediction_event_id) IN (SELECT vehicle_id, prediction_event_id FROM forecasts);
INSERT INTO arrival_errors SELECT * FROM old_arrival_errors
WHERE trip IN (SELECT position FROM trips);
INSERT INTO dead_letters SELECT * FROM old_dead_letters;
INSERT INTO unreadable SELECT * FROM old_unreadable;
INSERT INTO topics SELECT * FROM old_topics;
INSERT INTO clocks SELECT * FROM old_clocks;
-- Format 1 knew no erasure of a period, and kept no distance of a shadow's: those are read again.
INSERT INTO next_offsets SELECT * FROM old_next_offsets
WHERE stream NOT IN ({Stream.ERASURES}, {Stream.SHADOW_REGRET});
DELETE FROM unreadable WHERE stream = {Stream.ERASURES};
INSERT INTO facts VALUES ('needs_rewrite', 1);
"""


def migrate_from_format_1(db: Connection) -> None:
    found = db.execute("SELECT type, name FROM sqlite_schema WHERE sql NOT NULL").fetchall()
    tables = [name for kind, name in found if kind == "table"]
    steps = [
        *(f"DROP {kind} {name};" for kind, name in found if kind != "table"),
        *(f"ALTER TABLE {name} RENAME TO old_{name};" for name in tables),
        SCHEMA,
        _COPY,
        *(f"DROP TABLE old_{name};" for name in tables),
    ]
    db.executescript(f"BEGIN; {''.join(steps)} PRAGMA user_version = {FORMAT}; COMMIT;")
