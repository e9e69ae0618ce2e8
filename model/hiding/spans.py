"""What a vehicle remembers of its hidden trips: when they were, and never where."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import orjson

from ...schemas.erasures import Erasure, Period
from ...schemas.times import SECOND_US
from ..steps.ledger import NO_KEY

# Past this, an old trip is hidden only by its own events' marks, or by its erasure's record.
MOST_SPANS = 200
# Two records of one start or end may differ by this much.
SLACK_US = 60 * SECOND_US


class Span(NamedTuple):
    """One trip, from the first to the last that is known of it."""

    first_us: int
    last_us: int
    trip_key: int = NO_KEY
    has_start: bool = True
    has_end: bool = True
    # For one with no end, when the trip after it began, or 0 if none has.
    next_start_us: int = 0

    @property
    def is_under_way(self) -> bool:
        return self.has_start and not self.has_end and not self.next_start_us

    def may_be(self, trip_key: int) -> bool:
        return NO_KEY in (trip_key, self.trip_key) or trip_key == self.trip_key

    def is_mostly(self, first_us: int, last_us: int) -> bool:
        """Whether it shares most of the shorter with a trip of these times, and so is that trip."""
        if self.first_us == self.last_us or first_us == last_us:
            is_inside = self.first_us < last_us and first_us < self.last_us
            return is_inside or (self.first_us, self.last_us) == (first_us, last_us)
        shared_us = min(last_us, self.last_us) - max(first_us, self.first_us)
        return 2 * shared_us > min(last_us - first_us, self.last_us - self.first_us)


@dataclass(slots=True)
class HiddenTrips:
    """`spans` are in order. False if it holds nothing."""

    spans: list[Span] = field(default_factory=list)
    # The periods that have been erased from this vehicle.
    periods: tuple[Period, ...] = ()
    is_changed: bool = False

    def __bool__(self) -> bool:
        return bool(self.spans or self.periods)

    def to_bytes(self) -> bytes:
        return orjson.dumps([self.spans, self.periods], default=tuple)

    @classmethod
    def from_bytes(cls, stored: bytes | None) -> Self:
        spans, periods = orjson.loads(stored or b"[[],[]]")
        return cls([Span(*each) for each in spans], tuple(Period(*each) for each in periods))

    def update(self, spans: list[Span], erasure: Erasure, max_trip_us: int) -> None:
        """Keep these, but for those of which `erasure` by itself hides every event."""
        spans = sorted(set(spans))

        def is_needed(span: Span) -> bool:
            last_us = span.last_us
            if not span.has_end:
                last_us = span.next_start_us or span.first_us + max_trip_us
            return not erasure.contains(span.first_us, last_us)

        kept = list(filter(is_needed, spans))[-MOST_SPANS:]
        self.is_changed |= kept != self.spans
        self.spans = kept
