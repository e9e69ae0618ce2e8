"""The records that make workers, the dashboard and other consumers forget a vehicle's trips."""

from collections.abc import Iterable, Iterator
from datetime import UTC
from typing import Any, NamedTuple

import orjson

from .times import format_time, parse_time

_UNREADABLE = ValueError, KeyError, TypeError, OverflowError


class Period(NamedTuple):
    """The time from `from_us` up to, but not including, `until_us`."""

    from_us: int
    until_us: int

    def touches(self, first_us: int, last_us: int) -> bool:
        """Whether a trip that starts and ends at these times has a moment in it."""
        return first_us < self.until_us and last_us >= self.from_us


class Erasure(NamedTuple):
    """Erases each of a vehicle's trips that began before `before_us` or touches one of `periods`.

    One that `is_whole` also deletes all that had been learned when it came. `requested_us` is when
    a part was last asked for: forecasts from before then can name the places that it erases.
    """

    before_us: int
    is_whole: bool = True
    requested_us: int = 0
    # In order, and apart from each other.
    periods: tuple[Period, ...] = ()

    def covers(self, first_us: int, last_us: int) -> bool:
        """Whether it erases a trip that starts and ends at these times."""
        if first_us < self.before_us:
            return True
        return bool(self.periods) and any(each.touches(first_us, last_us) for each in self.periods)

    def contains(self, first_us: int, last_us: int) -> bool:
        """Whether every moment between these two is erased."""
        return last_us < self.before_us or any(
            since <= max(first_us, self.before_us) and last_us < until
            for since, until in self.periods
        )

    def joined(self, other: "Erasure") -> "Erasure":
        """All that either erases. The order in which erasures are joined makes no difference."""
        before_us, is_whole = max(self[:2], other[:2])
        periods: list[Period] = []
        for period in sorted(self.periods + other.periods):
            if periods and period.from_us <= periods[-1].until_us:
                last = periods.pop()
                periods.append(Period(last.from_us, max(last.until_us, period.until_us)))
            else:
                periods.append(period)
        requested_us = max(self.requested_us, other.requested_us)
        return Erasure(before_us, is_whole, requested_us, tuple(periods))


NO_ERASURE = Erasure(0, is_whole=False)


def erasure_records(vehicle_id: str, erasure: Erasure) -> Iterator[tuple[bytes, bytes]]:
    """The keys and values that say it.

    Compaction keeps the last record of each key. A whole erasure covers all earlier ones, so it
    can have the vehicle's key. Any other has a key of its own, and so displaces nothing.
    """
    before = {"vehicle_id": vehicle_id, "time": format_time(erasure.before_us)}
    partial = {"keep_later_trips": True, "requested_time": format_time(erasure.requested_us)}
    if erasure.is_whole:
        yield vehicle_id.encode(), orjson.dumps(before)
    elif erasure.before_us:
        yield f"{vehicle_id} ../{before['time']}".encode(), orjson.dumps(before | partial)
    for period in erasure.periods:
        since, until = map(format_time, period)
        # A consumer that knows no periods finds nothing to erase before 1970.
        fields = before | partial | {"time": format_time(0), "from": since, "until": until}
        yield f"{vehicle_id} {since}/{until}".encode(), orjson.dumps(fields)


def decode_erasure(value: bytes | None) -> tuple[str, Erasure] | None:
    """The vehicle and its erasure, or None if the record is no erasure."""
    try:
        fields = orjson.loads(value or b"")
        vehicle_id, erasure = fields["vehicle_id"], _erasure_in(fields)
    except _UNREADABLE:
        return None
    return (str(vehicle_id), erasure) if type(vehicle_id) in (str, int) else None


def add_erasures(known: dict[str, Erasure], found: Iterable[tuple[str, Erasure]]) -> list[str]:
    """Join each to its vehicle's, and return the vehicles for which that changed anything."""
    changed = []
    for vehicle_id, erasure in found:
        joined = known.get(vehicle_id, NO_ERASURE).joined(erasure)
        if joined != known.get(vehicle_id):
            known[vehicle_id] = joined
            changed.append(vehicle_id)
    return changed


def _erasure_in(fields: dict[str, Any]) -> Erasure:
    def time_us(name: str) -> int:
        return parse_time(fields[name], UTC)[0]

    periods: tuple[Period, ...] = ()
    if "from" in fields or "until" in fields:
        before_us, periods = 0, (Period(time_us("from"), time_us("until")),)
        if periods[0].until_us <= periods[0].from_us:
            raise ValueError("the period is empty")
    else:
        before_us = time_us("time")
        if fields.get("keep_later_trips") is not True:
            return Erasure(before_us)
    try:
        requested_us = time_us("requested_time")
    except _UNREADABLE:
        requested_us = periods[0].until_us if periods else before_us
    return Erasure(before_us, is_whole=False, requested_us=requested_us, periods=periods)
