"""What cutting a vehicle's fixes gives, besides plain starts, ends and the fixes between them."""

from typing import NamedTuple

from ...schemas.dead_letters import Rejection
from ...schemas.events import Fix, Kind, TripEvent
from ...trips.cutting.live import Piece
from .recutting import CutTrip


class Refusal(NamedTuple):
    """The first of a stretch of fixes that cannot be used, and why."""

    fix: Fix
    rejection: Rejection


class Correction(NamedTuple):
    """What a review found. Take back the `disproved` trips, and then learn the others in turn."""

    disproved: list[CutTrip]
    trips: list[CutTrip]
    # Consumers have had the predictions of these starts, and need no update up to that time.
    announced_us: set[int]
    quiet_until_us: int
    fixes_cut: int

    def is_news(self, outcome: tuple[TripEvent | Fix, object]) -> bool:
        cause, _ = outcome
        if cause.kind is Kind.START:
            return cause.time_us not in self.announced_us
        return cause.kind is Kind.END or cause.time_us > self.quiet_until_us


Finding = Piece | Refusal | Correction
