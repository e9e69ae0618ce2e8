"""What time it is, for a fleet that may be live, replayed or read from a folder."""

import time
from datetime import UTC, datetime, timedelta, tzinfo
from sqlite3 import Connection
from typing import Literal, NamedTuple

from ...schemas.times import HOUR_US, SECOND_US

Clock = Literal["wall", "events"]

NEVER_US = 2**62
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_TRACKS_SEARCHED = 50_000


class ViewTime(NamedTuple):
    """A time at which to look at the fleet."""

    time_us: int
    # That of the fleet's latest event. Nothing is known of what happened since.
    heard_us: int
    clock: Clock = "events"
    # The past hides the events after it. The present hides none, since a clock may run ahead.
    is_past: bool = False
    # The same moment by Kafka's timestamps, where those tell how long a vehicle has been quiet.
    logged_us: int | None = None
    # The workers, their feed or Kafka have stopped, so nobody's news is coming.
    is_deaf: bool = False

    @property
    def hidden_after_us(self) -> int:
        return self.time_us if self.is_past else NEVER_US

    def age_s(self, time_us: int) -> int:
        return max(0, round((self.time_us - time_us) / SECOND_US))


def present(db: Connection) -> ViewTime:
    """The wall clock for a live fleet, and else the time of the latest event.

    A replay's clock runs on after its last event, so that its unfinished trips are given up too.
    """
    wall_us = time.time_ns() // 10**9 * SECOND_US
    latest = db.execute("SELECT time_us, logged_us FROM clocks ORDER BY time_us DESC").fetchone()
    time_us, logged_us = latest or (wall_us, wall_us)
    if logged_us is None:
        return ViewTime(time_us, time_us)
    if logged_us - time_us < HOUR_US:
        return ViewTime(wall_us, time_us, "wall", logged_us=wall_us)
    since_us = max(0, wall_us - logged_us) // SECOND_US * SECOND_US
    return ViewTime(time_us + since_us, time_us, logged_us=wall_us)


def moment_at(db: Connection, time_us: int | None, is_deaf: bool = False) -> ViewTime:
    """That time; or with none, or one that is still to come, the present."""
    now = present(db)
    if time_us is None or time_us > now.time_us:
        return now._replace(is_deaf=is_deaf)
    return ViewTime(time_us, min(time_us, now.heard_us), now.clock, is_past=True)


def time_in(zone: tzinfo, time_us: int) -> str:
    return (_EPOCH + timedelta(microseconds=time_us)).astimezone(zone).isoformat()


def busiest(db: Connection) -> ViewTime:
    """When the most trips were under way, of the latest that can be played back."""
    found = db.execute(
        """WITH latest AS (SELECT start_us, until_us FROM tracks
        WHERE until_us > start_us ORDER BY until_us DESC LIMIT ?)
        SELECT (time_us + next_us) / 2 FROM (
            SELECT time_us, sum(change) OVER later AS trips, lead(time_us) OVER later AS next_us
            FROM (SELECT start_us AS time_us, 1 AS change FROM latest
                UNION ALL SELECT until_us, -1 FROM latest)
            WINDOW later AS (ORDER BY time_us, change ROWS UNBOUNDED PRECEDING)
        ) ORDER BY trips DESC, time_us DESC LIMIT 1""",
        [_MOST_TRACKS_SEARCHED],
    ).fetchone()
    return moment_at(db, found[0] if found else None)
