"""Find the trip that an event belongs to among those that a vehicle knows, and take it away."""

import math

import numpy as np

from ...schemas.events import Kind
from ..relearning.teaching import without_trips
from ..state.records import IS_OPEN
from ..steps.ledger import NO_KEY
from ..tracking import FleetModel, TrackedVehicle
from ..vehicle import Vehicle
from .spans import SLACK_US, Span


def open_trips(model: Vehicle) -> list[Span]:
    """In order of their starts."""
    rows = np.asarray(model.state.table("open_trips"))[["start_us", "trip_key", "traits"]].tolist()
    return sorted(Span(at, at, key, has_end=False) for at, key, traits in rows if traits & IS_OPEN)


def open_trip_of(model: Vehicle, trip_key: int, time_us: int) -> Span | None:
    """The one that an end with this id and time would close."""
    earlier = (each for each in reversed(open_trips(model)) if each.first_us <= time_us)
    return next((each for each in earlier if trip_key in (NO_KEY, each.trip_key)), None)


def next_start_us(model: Vehicle, after_us: int) -> int:
    """Of the first trip that it knows to have begun after then, or 0."""
    learned = np.asarray(model.history)["start_us"]
    starts = learned[learned > after_us].tolist() + [each.first_us for each in open_trips(model)]
    return min((each for each in starts if each > after_us), default=0)


def trip_with(model: Vehicle, kind: Kind, trip_key: int, time_us: int) -> Span | None:
    """The open or learned trip that such an event is part of, or a repeat of."""
    rows = np.asarray(model.history)
    is_near = (rows["start_us"] - SLACK_US <= time_us) & (time_us <= rows["end_us"] + SLACK_US)
    learned = [Span(*row) for row in rows[is_near][["start_us", "end_us", "trip_key"]].tolist()]
    for trip in learned:
        if trip.first_us + SLACK_US < time_us < trip.last_us - SLACK_US:
            return trip
    if kind is Kind.START:
        repeated = (
            trip
            for trip in learned + open_trips(model)
            if abs(time_us - trip.first_us) <= SLACK_US
            and (time_us < trip.last_us or not trip.has_end)
        )
        return next((trip for trip in repeated if trip.may_be(trip_key)), None)
    under_way = open_trip_of(model, trip_key if kind is Kind.END else NO_KEY, time_us)
    # One that a later trip has followed has lost its end. Only its id can tell that it is meant.
    if under_way and (
        not 0 < next_start_us(model, under_way.first_us) <= time_us
        or trip_key == under_way.trip_key != NO_KEY
    ):
        return under_way
    slack_us = SLACK_US if kind is Kind.END else 0
    within = (trip for trip in learned if trip.first_us <= time_us <= trip.last_us + slack_us)
    return next((trip for trip in within if trip.may_be(trip_key)), None)


def without(vehicle: TrackedVehicle, fleet: FleetModel, trip: Span) -> TrackedVehicle:
    """A new vehicle, none of whose parts is stored yet."""
    if trip.has_end:
        kept = without_trips(vehicle, fleet, [(trip.first_us, trip.last_us)])
    else:
        kept = _without_open_trip(vehicle, fleet, trip)
    if kept.round:
        kept.round.forget_trips(trip.first_us, trip.last_us if trip.has_end else math.inf)
    return kept


def _without_open_trip(vehicle: TrackedVehicle, fleet: FleetModel, trip: Span) -> TrackedVehicle:
    """It has taught nothing, so it only takes wiping its rows."""
    copy = TrackedVehicle.from_bytes(vehicle.vehicle_id, fleet, vehicle.to_bytes())
    state = copy.model.state
    slots = np.asarray(state.table("open_trips"))
    for slot in np.flatnonzero(slots["start_us"] == trip.first_us).tolist():
        state.head.open_trips -= bool(slots[slot]["traits"] & IS_OPEN)
        state.trip_ids[slot] = ""
        for name in ("open_trips", *state.layout.per_open_trip):
            np.asarray(state.table(name))[slot : slot + 1].view(np.uint8)[:] = 0
    if state.table("latest")[0].time_us == trip.first_us:
        state.latest_trip_id = None
        for name in ("latest", "destinations"):
            np.asarray(state.table(name)).view(np.uint8)[:] = 0
    followed = copy.trip if copy.trip and copy.trip.start_us != trip.first_us else None
    kept = TrackedVehicle.of(fleet, copy.model, copy.routes(), followed)
    kept.carry_over(copy)
    return kept
