"""What time it is, for a fleet that may be live, replayed or read from a folder."""

import time
from sqlite3 import Connection
from typing import Literal, NamedTuple

from ...schemas.times import HOUR_US, format_time

Clock = Literal["wall", "events"]

_MOST_TRACKS_SEARCHED = 50_000


class Moment(NamedTuple):
    """A time at which to look at the fleet."""

    time_us: int
    utc_offset_s: int
    clock: Clock = "events"
    # The past hides the events after it. The present hides none, since a clock may run ahead.
    is_past: bool = False

    @property
    def text(self) -> str:
        return format_time(self.time_us, self.utc_offset_s)


class LatestEvent(NamedTuple):
    """The newest event's own time, and when Kafka logged it."""

    time_us: int
    logged_us: int | None
    utc_offset_s: int


def latest_event(db: Connection) -> LatestEvent:
    """With no event yet, it is as if one had come just now."""
    found = db.execute(
        "SELECT time_us, logged_us, utc_offset_s FROM clocks ORDER BY time_us DESC"
    ).fetchone()
    return LatestEvent(*found) if found else LatestEvent(_wall_us(), _wall_us(), 0)


def present(db: Connection) -> Moment:
    """The wall clock for a live fleet, and else the time of the latest event.

    A replay's clock runs on after its last event, so that its unfinished trips are given up too.
    """
    time_us, logged_us, utc_offset_s = latest_event(db)
    if logged_us is None:
        return Moment(time_us, utc_offset_s)
    if logged_us - time_us < HOUR_US:
        return Moment(_wall_us(), utc_offset_s, "wall")
    return Moment(time_us + max(0, _wall_us() - logged_us) // 10**6 * 10**6, utc_offset_s)


def moment_at(db: Connection, time_us: int | None) -> Moment:
    """That time, in the local time of the trips around it; or with none, the present."""
    now = present(db)
    if time_us is None:
        return now
    near = db.execute(
        "SELECT utc_offset_s FROM tracks WHERE until_us >= ? ORDER BY until_us LIMIT 1", [time_us]
    ).fetchone()
    return Moment(time_us, near[0] if near else now.utc_offset_s, now.clock, is_past=True)


def busiest(db: Connection) -> Moment:
    """When the most trips were under way, of the latest that can be played back."""
    found = db.execute(
        """WITH latest AS (SELECT start_us, until_us FROM tracks ORDER BY until_us DESC LIMIT ?)
        SELECT (time_us + next_us) / 2 FROM (
            SELECT time_us, sum(change) OVER later AS trips, lead(time_us) OVER later AS next_us
            FROM (SELECT start_us AS time_us, 1 AS change FROM latest
                UNION ALL SELECT until_us, -1 FROM latest)
            WINDOW later AS (ORDER BY time_us, change ROWS UNBOUNDED PRECEDING)
        ) ORDER BY trips DESC, time_us DESC LIMIT 1""",
        [_MOST_TRACKS_SEARCHED],
    ).fetchone()
    return moment_at(db, found[0] if found else None)


def _wall_us() -> int:
    return time.time_ns() // 10**9 * 10**6
