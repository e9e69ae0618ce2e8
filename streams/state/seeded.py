"""A vehicle's recent trips that only a seed has told of, and that the live feed may yet bring.

Such a trip must be predicted without knowing its answer, published, and counted once. So when the
feed comes to a time that the seed has passed, the seeded trips from then on are unlearned and
wait. Those that the feed does not bring are learned again at the vehicle's next review.
"""

from dataclasses import dataclass, field
from typing import Self

from ...model.relearning.past import PastTrip, past_of
from ...model.relearning.teaching import Span, with_trips, without_trips
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.times import DAY_US
from .fix_log import framed, unframed
from .seeds import Seed


@dataclass(slots=True)
class SeededTrips:
    """`spans` are the times of those that the model has, and `waiting` those that it lacks."""

    spans: list[Span] = field(default_factory=list)
    waiting: list[PastTrip] = field(default_factory=list)
    is_changed: bool = False

    def to_bytes(self) -> bytes | None:
        if not self.spans and not self.waiting:
            return None
        return framed(self.spans, Seed("", self.waiting).to_bytes())

    @classmethod
    def from_bytes(cls, stored: bytes | None) -> Self:
        if stored is None:
            return cls()
        spans, (waiting,) = unframed(stored)
        return cls(list(map(tuple, spans)), Seed.from_bytes(waiting).trips)

    def teach(
        self, vehicle: TrackedVehicle, fleet: FleetModel, trips: list[PastTrip]
    ) -> tuple[TrackedVehicle, int]:
        """As `with_trips`, noting those that are gained."""
        taught, gained = with_trips(vehicle, fleet, trips)
        if gained:
            before, after = _spans_of(vehicle), _spans_of(taught)
            # A trip that was published, if only as an end, is not to be published again.
            published_us = {last_us for _, last_us in before.difference(self.spans)}
            oldest_us = max(after)[1] - fleet.spec.settings.max_age_days * DAY_US
            spans = (after - before).union(after.intersection(self.spans))
            self.spans = sorted(
                span for span in spans if span[1] >= oldest_us and span[1] not in published_us
            )
            self.is_changed = True
        return taught, gained

    def set_aside(self, vehicle: TrackedVehicle, fleet: FleetModel, from_us: int) -> TrackedVehicle:
        """The vehicle without the seeded trips that last beyond this time."""
        later = {span for span in self.spans if span[1] > from_us or span[0] == from_us}
        if not later:
            return vehicle
        self.spans = [span for span in self.spans if span not in later]
        self.waiting += [trip for trip in past_of(vehicle) if _span_of(trip) in later]
        self.waiting.sort(key=_span_of)
        self.is_changed = True
        return without_trips(vehicle, fleet, later)

    def restore(
        self, vehicle: TrackedVehicle, fleet: FleetModel, until_us: float
    ) -> TrackedVehicle:
        """The vehicle with the waiting trips that ended by this time, unless it has their like."""
        due = [trip for trip in self.waiting if trip.last_us <= until_us]
        if not due:
            return vehicle
        self.waiting = [trip for trip in self.waiting if trip.last_us > until_us]
        self.is_changed = True
        return self.teach(vehicle, fleet, [_in_order_of_time(trip) for trip in due])[0]


def _span_of(trip: PastTrip) -> Span:
    return trip.first_us, trip.last_us


def _spans_of(vehicle: TrackedVehicle) -> set[Span]:
    return set(map(_span_of, past_of(vehicle)))


def _in_order_of_time(trip: PastTrip) -> PastTrip:
    """Trips that were set aside at different times have ranks in different histories."""
    start, end = trip.start, trip.end
    return trip._replace(
        start=start and start._replace(rank=trip.first_us),
        end=end and end._replace(rank=max(trip.last_us, trip.first_us + 1)),
    )
