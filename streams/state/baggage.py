"""The carried fields and traces of a vehicle's latest fixes, for the trips that are cut of them.

A start or an end is dated back to an earlier fix, and whether a later fix or a timer settles it
depends on timing. So an event takes the baggage of the fix at its own time, never of its trigger.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, Self

import orjson

from ...schemas.events import Baggage, Fix, TripEvent

# Of each of the two. An event that is dated before them all takes the oldest.
MAX_CHANGES = 16

# `[since_us, value]`, in the order of arrival.
_Changes = list[Any]


@dataclass(slots=True)
class BaggageHistory:
    """Kept with the cutter, since a start or an end is dated back to an earlier fix."""

    carried: _Changes = field(default_factory=list)
    traces: _Changes = field(default_factory=list)
    is_changed: bool = False

    def to_bytes(self) -> bytes:
        return orjson.dumps([self.carried, self.traces])

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(*orjson.loads(stored))

    @property
    def memory_bytes(self) -> int:
        return 400 * (len(self.carried) + len(self.traces))

    def at(self, time_us: int) -> Baggage | None:
        carried, trace = _at(self.carried, time_us), _at(self.traces, time_us) or ""
        return Baggage(carried, trace.encode("latin-1")) if carried or trace else None

    def hand_on(self, fix: Fix | None, events: Sequence[TripEvent | Fix]) -> None:
        """Note what `fix` brings, and give each of the `events` that followed its baggage."""
        if fix:
            carried, trace = fix.baggage or (None, b"")
            self._note(self.carried, fix.time_us, carried)
            self._note(self.traces, fix.time_us, trace.decode("latin-1") or None)
        for event in events:
            event.baggage = self.at(event.time_us)
        # Only now, so that a fix after a silence finds just what the timer would have.
        del self.carried[:-MAX_CHANGES], self.traces[:-MAX_CHANGES]

    def _note(self, changes: _Changes, time_us: int, value: object) -> None:
        if value != _at(changes, time_us):
            if not changes:
                changes.append([0, None])  # Earlier fixes had none.
            changes.append([time_us, value])
            self.is_changed = True


def _at(changes: _Changes, time_us: int) -> Any:
    earlier = (change for change in reversed(changes) if change[0] <= time_us)
    latest = max(earlier, key=itemgetter(0), default=changes[0] if changes else (0, None))
    return latest[1]
