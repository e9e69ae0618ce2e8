"""Keep the positions of private and erased trips out of the events that are held, and so stored."""

import math
from bisect import bisect_right
from collections import Counter
from typing import TypeVar

import orjson

from ...model.hiding.gate import Gate
from ...model.hiding.spans import Span
from ...model.steps.ledger import NO_KEY
from ...model.vehicle import trip_key
from ...schemas.events import VEHICLE_KINDS, Fix, Kind, TripEvent
from ...schemas.times import format_time
from .held import HeldEvents, HeldTripEvent, Queues
from .inbox import Record

_Event = TypeVar("_Event", bound=TripEvent | Fix)


def blanked(event: _Event, record: Record) -> tuple[_Event, Record]:
    """A private event with nothing but its ids and time, and a record that gives just that."""
    event.private, event.lat, event.lon, event.baggage = True, math.nan, math.nan, None
    fields = {
        "vehicle_id": event.vehicle_id,
        "trip_id": event.trip_id,
        "time": format_time(event.time_us, event.utc_offset_s),
        "private": True,
    }
    return event, record._replace(value=orjson.dumps(fields), trace=b"", fields=fields)


def is_long_erased(event: TripEvent | Fix, before_us: int, max_trip_us: int) -> bool:
    """Whether the gate can tell all of its trip's other events without it."""
    return event.time_us + (0 if event.kind is Kind.POSITION else max_trip_us) < before_us


def erase_held(held: HeldEvents, vehicle_id: str, gate: Gate, tally: Counter[str]) -> None:
    """Apply a new erasure, which `gate` has, to the events that wait for their turn."""
    erasure, queues = gate.erasure, held.queues.get(vehicle_id, Queues([], [], []))
    for kind in VEHICLE_KINDS:
        for index, (event, record) in reversed(list(enumerate(queues[kind]))):
            last_us = event.time_us
            if kind is Kind.START and (end := end_of(event, queues)):
                last_us = end.time_us
            if is_long_erased(event, erasure.before_us, gate.fleet.max_trip_us):
                held.pop(vehicle_id, kind, index)
                tally["erased_events"] += 1
            elif erasure.covers(event.time_us, last_us) or record.received_us < erasure.before_us:
                held.replace(index, *blanked(event, record))
    hide_followers(held, vehicle_id, gate, tally, in_doubt=True)


def hide_followers(
    held: HeldEvents, vehicle_id: str, gate: Gate, tally: Counter[str], *, in_doubt: bool
) -> bool:
    """Blank the ends of trips whose start was hidden, and drop their fixes, though none is marked.

    A fix with no trip id that is later than all else may be of a trip whose start is still on its
    way. It goes only if `in_doubt`. Returns whether there were any.
    """
    if (queues := held.queues.get(vehicle_id)) is None:
        return False
    has_any = False
    trips = [_span_from(start) for start, _ in queues.starts if start.private]
    if gate.trip_under_way:
        trips.append(gate.trip_under_way)
    for trip in trips:
        last_us = _next_start_us(trip, queues) - 1 if in_doubt else trip.first_us
        if end := _end_of(trip, queues):
            last_us = end[0].time_us
            if not end[0].private:
                held.replace(queues.ends.index(end), *blanked(*end))
                has_any = True
        for index, (fix, _) in reversed(list(enumerate(queues.fixes))):
            is_by_id = trip.trip_key == trip_key(fix.trip_id) != NO_KEY and not end
            if trip.first_us <= fix.time_us and (fix.time_us <= last_us or is_by_id):
                held.pop(vehicle_id, Kind.POSITION, index)
                gate.count(trip.first_us, fix.time_us, tally)
                has_any = True
    return has_any


def end_of(start: TripEvent | Fix, queues: Queues) -> TripEvent | None:
    """That of its trip, if it is held."""
    found = _end_of(_span_from(start), queues)
    return found[0] if found else None


def _span_from(start: TripEvent | Fix) -> Span:
    return Span(start.time_us, start.time_us, trip_key(start.trip_id), has_end=False)


def _next_start_us(trip: Span, queues: Queues) -> float:
    later = (start.time_us for start, _ in queues.starts if start.time_us > trip.first_us)
    return next(later, math.inf)


def _end_of(trip: Span, queues: Queues) -> HeldTripEvent | None:
    at = bisect_right(queues.ends, trip.first_us, key=lambda each: each[0].time_us)
    for end in queues.ends[at : at + 1]:
        is_next = trip.first_us < end[0].time_us <= _next_start_us(trip, queues)
        if is_next and trip.may_be(trip_key(end[0].trip_id)):
            return end
    return None
