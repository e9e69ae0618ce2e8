"""Keeps the events of private and erased trips from a vehicle.

One marked event hides its whole trip. What came before it is unlearned, and what comes after it is
known by its time and trip id. An event in an erased time counts as marked.
"""

from collections import Counter
from dataclasses import dataclass, field

from ...schemas.erasures import NO_ERASURE, Erasure
from ...schemas.events import Fix, Kind, TripEvent
from ..state.sections import Section
from ..steps.ledger import NO_KEY
from ..tracking import FleetModel, TrackedVehicle
from ..vehicle import Vehicle, extra_sections, trip_key
from .spans import SLACK_US, HiddenTrips, Span
from .unlearning import next_start_us, open_trip_of, trip_with, without

_SECTION = "hidden"


@dataclass(slots=True)
class Gate:
    """One vehicle's. It sees each start, end and followed fix before the model does."""

    fleet: FleetModel
    hidden: HiddenTrips = field(default_factory=HiddenTrips)
    erasure: Erasure = NO_ERASURE

    @property
    def trip_under_way(self) -> Span | None:
        return next((span for span in self.hidden.spans[-1:] if span.is_under_way), None)

    def is_marked(self, event: TripEvent | Fix) -> bool:
        return event.private or self.erasure.covers(event.time_us, event.time_us)

    def hides(self, first_us: int, last_us: int) -> bool:
        """Whether a trip of these times is a hidden one."""
        return self.erasure.covers(first_us, last_us) or any(
            span.is_mostly(first_us, last_us) for span in self.hidden.spans
        )

    def swallow(
        self, vehicle: TrackedVehicle, event: TripEvent | Fix, tally: Counter[str]
    ) -> TrackedVehicle | None:
        """None if the event is for the model. Otherwise the vehicle to go on with, which is a new
        one if it had known of the trip."""
        old = span = self.span_of(vehicle, event)
        if span is None:
            if not self.is_marked(event) and not self._reaches_into_hiding(vehicle, event):
                if event.kind is Kind.START:
                    self._keep(self.hidden.spans, begun_us=event.time_us)
                return None
            vehicle, span = self.unlearn(vehicle, event)
        span = _with_event(span, event, vehicle)
        if span != old:
            others = [each for each in self.hidden.spans if each != old]
            self._keep([*others, span], begun_us=span.first_us)
        self.count(span.first_us, event.time_us, tally)
        return vehicle

    def unlearn(
        self, vehicle: TrackedVehicle, event: TripEvent | Fix
    ) -> tuple[TrackedVehicle, Span]:
        """The vehicle without the event's trip, and as much of that trip as it knew."""
        key, time_us = trip_key(event.trip_id), event.time_us
        if trip := trip_with(vehicle.model, event.kind, key, time_us):
            return without(vehicle, self.fleet, trip), trip
        return vehicle, Span(time_us, time_us, key, has_start=False, has_end=False)

    def add(self, *spans: Span) -> None:
        self._keep([*self.hidden.spans, *spans])

    def count(self, first_us: int, last_us: int, tally: Counter[str]) -> None:
        tally["erased_events" if self.erasure.covers(first_us, last_us) else "private_events"] += 1

    def span_of(self, vehicle: TrackedVehicle, event: TripEvent | Fix) -> Span | None:
        """The trip that is hidden already, and that the event belongs to."""
        if not self.hidden.spans:
            return None
        key, time_us = trip_key(event.trip_id), event.time_us
        if event.kind is Kind.START:
            return self._span_of_start(vehicle.model, key, time_us)
        earlier = (span for span in reversed(self.hidden.spans) if span.first_us <= time_us)
        if event.kind is Kind.END:
            return _span_of_end(vehicle.model, list(earlier), key, time_us)
        span = next(earlier, None)
        if span is None or (vehicle.trip and span.first_us < vehicle.trip.start_us <= time_us):
            return None
        is_awaited = not span.has_end and not 0 < span.next_start_us <= time_us
        return span if time_us <= span.last_us or is_awaited else None

    def to_bytes(self, vehicle: TrackedVehicle) -> bytes:
        """As `vehicle.to_bytes`, with the hidden trips if there are any."""
        data = vehicle.to_bytes()
        if not self.hidden:
            return data
        extra = extra_sections(data, self.fleet.spec)
        return vehicle.model.to_bytes(extra | {_SECTION: Section(1, self.hidden.to_bytes())})

    def restore(self, vehicle_id: str, data: bytes) -> TrackedVehicle:
        """The reverse of `to_bytes`."""
        spec = self.fleet.spec
        extra = extra_sections(data, spec)
        if _SECTION in extra and extra[_SECTION].version == 1:
            self.hidden = HiddenTrips.from_bytes(extra.pop(_SECTION).data)
            data = Vehicle.from_bytes(vehicle_id, spec, data).to_bytes(extra)
        return TrackedVehicle.from_bytes(vehicle_id, self.fleet, data)

    def _span_of_start(self, model: Vehicle, key: int, time_us: int) -> Span | None:
        for span in reversed(self.hidden.spans):
            # The end of the trip before may be dated a little late.
            if span.first_us <= time_us < span.last_us - SLACK_US:
                return span
            if not span.may_be(key):
                continue
            early_us = span.first_us - time_us
            if span.has_start:
                if abs(early_us) <= SLACK_US and (time_us < span.last_us or not span.has_end):
                    return span
            elif 0 < early_us <= self.fleet.max_trip_us:
                is_followed = 0 < next_start_us(model, time_us) <= span.first_us
                if not is_followed and not trip_with(model, Kind.START, key, time_us):
                    return span  # It was overtaken by the rest of its trip.
        return None

    def _reaches_into_hiding(self, vehicle: TrackedVehicle, event: TripEvent | Fix) -> bool:
        """Whether its trip, from the start until now, has met a hidden time."""
        if event.kind is Kind.END:
            own = open_trip_of(vehicle.model, trip_key(event.trip_id), event.time_us)
            return own is not None and self.hides(own.first_us, event.time_us)
        if event.kind is Kind.POSITION and self.erasure.periods and vehicle.trip:
            return self.erasure.covers(vehicle.trip.start_us, event.time_us)
        return False

    def _keep(self, spans: list[Span], begun_us: int = 0) -> None:
        """A trip began at `begun_us`, so the earlier ones are over."""
        spans = [
            span._replace(next_start_us=begun_us)
            if span.first_us < begun_us and not span.has_end and not span.next_start_us
            else span
            for span in spans
        ]
        self.hidden.update(spans, self.erasure, self.fleet.max_trip_us)


def _span_of_end(model: Vehicle, earlier: list[Span], key: int, time_us: int) -> Span | None:
    """`earlier` are the spans that began by then, the latest first."""
    own = open_trip_of(model, key, time_us)
    if own and key != NO_KEY:
        return None
    for span in earlier:
        if own and span.first_us < own.first_us < time_us:
            break
        is_by_id = key == span.trip_key != NO_KEY
        if span.first_us == time_us and not span.has_end and not is_by_id and span.has_start:
            continue  # On a tie, an end belongs to the trip before.
        if time_us <= span.last_us + (SLACK_US if span.may_be(key) else 0):
            return span
        is_last = not 0 < span.next_start_us < time_us
        if not span.has_end and (is_by_id or (is_last and span.may_be(key))):
            return span
    return None


def _with_event(span: Span, event: TripEvent | Fix, vehicle: TrackedVehicle) -> Span:
    """A fix adds nothing, so that a hidden trip's fixes cost no writes."""
    if event.kind is Kind.END:
        last_us = span.last_us if span.has_end else max(span.last_us, event.time_us)
        return span._replace(last_us=last_us, has_end=True, next_start_us=0)
    if event.kind is Kind.START and not span.has_start:
        span = span._replace(first_us=event.time_us, has_start=True)
    if not span.has_end and not span.next_start_us and vehicle.has_loaded_model:
        return span._replace(next_start_us=next_start_us(vehicle.model, span.first_us))
    return span
