"""How far one vehicle's cutting has come, and what it still owes to consumers."""

from dataclasses import dataclass, field, fields
from itertools import pairwise
from operator import attrgetter

from ...schemas.outputs import Regret, event_id
from ...trips.cutting.clock_jumps import JUMP_US, LONGEST_STRETCH_US
from .recutting import CutTrip


@dataclass(slots=True)
class CutProgress:
    """Stored as a list in this order, so add to its end. A time of 0 means none."""

    newest_us: int = 0
    open_us: int = 0
    latest_start_us: int = 0
    latest_bound_us: int = 0
    # A fix from before this time shows that the silence which ended a trip was none.
    silent_until_us: int = 0
    # The two sides of the latest leap ahead in time, until a later fix has settled it.
    leap_from_us: int = 0
    leap_to_us: int = 0
    # The newest time that was known when a fix came long after its turn.
    late_until_us: int = 0
    # The cutter takes nothing from after this time before a review.
    held_up_after_us: int = 0
    expired_us: int = 0
    refused_us: int = 0
    revisions: int = 0
    revised_until_us: int = 0
    # Each disproved regret event that no later one has named yet, after its trip's start.
    replaced: list[tuple[int, str]] = field(default_factory=list)

    def hold_up(self, after_us: int) -> None:
        self.held_up_after_us = self.held_up_after_us or max(after_us, 1)

    def note_leaps(self, times_us: list[int]) -> None:
        """Of fixes that follow the newest."""
        for from_us, to_us in pairwise([self.newest_us, *times_us]):
            if to_us - from_us >= JUMP_US:
                self.leap_from_us, self.leap_to_us = from_us, to_us

    def is_leap_back(self, time_us: int) -> bool:
        """Whether a fix falls in the hole that the latest leap left, and well before its end."""
        return (
            self.leap_from_us < time_us <= self.leap_to_us - JUMP_US
            and self.newest_us - self.leap_to_us <= LONGEST_STRETCH_US
        )

    def note_replaced(self, disproved: list[CutTrip], latest_us: int) -> None:
        """A false trip is named by the first true one that ends after it began, or by the last."""
        self.replaced = [(0, each) for _, each in self.replaced]
        for trip in disproved:
            if trip.last and trip.last.event_id:
                self.replaced.append((min(trip.start_us, latest_us), trip.last.event_id))
                self.revised_until_us = max(self.revised_until_us, trip.last.time_us)
                self.revisions += 1

    def complete(self, regret: Regret, end_us: int) -> None:
        """Let a trip's regret event name the events that it replaces."""
        if end_us <= self.revised_until_us:  # It may well end at the same time as one of them.
            regret["event_id"] = event_id(f"{regret['event_id']} {self.revisions}")
        regret["replaces"] = [each for from_us, each in self.replaced if from_us <= end_us]
        self.replaced = self.replaced[len(regret["replaces"]) :]


values_of = attrgetter(*(each.name for each in fields(CutProgress)))
