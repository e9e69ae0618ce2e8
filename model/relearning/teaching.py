"""Teach a blank vehicle a past, so that it ends up as if it had lived through those trips."""

import heapq
import math
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...schemas.events import Kind, TripEvent
from ..en_route.open_trip import OpenTrip
from ..en_route.routes import ROUTE, Routes
from ..outputs import derived_trip_id
from ..state.memory import State
from ..tracking import FleetModel, TrackedVehicle
from ..vehicle import Vehicle
from .past import Moment, PastTrip, not_among, past_of
from .place_ids import keep_place_ids

_NO_POSITION = math.nan, math.nan

# A trip's first and last time.
Span = tuple[int, int]


class _Step(NamedTuple):
    # When it falls among the steps of another past. On a tie an end goes first.
    due: tuple[int, bool]
    moment: Moment
    trip: PastTrip


def relearned(vehicle: TrackedVehicle, fleet: FleetModel, first_place_id: int) -> TrackedVehicle:
    """The vehicle as `fleet`, which may have other settings, would have learned it."""
    return _taught([past_of(vehicle)], vehicle, fleet, first_place_id=first_place_id)


def without_trips(
    vehicle: TrackedVehicle,
    fleet: FleetModel,
    spans: Collection[Span],
    unnoted: Collection[Span] = (),
    reopened: Collection[Span] = (),
) -> TrackedVehicle:
    """The vehicle as if it had never heard of the trips with these very times.

    An open trip's span is its start, twice. Events in the `unnoted` spans are no longer repeats,
    and the `reopened` trips lose only their ends.
    """
    kept, follows_a_gap = [], False
    for trip in past_of(vehicle):
        if (trip.first_us, trip.last_us) in reopened and trip.start:
            trip = trip._replace(end=None, route=None)
        elif (trip.first_us, trip.last_us) in spans:
            follows_a_gap = True
            continue
        # With no position of its own, its route begins where the trip before it ended.
        is_telling = follows_a_gap and not (trip.start and trip.start.position)
        kept.append(trip._replace(route=None) if is_telling else trip)
        follows_a_gap = False
    return _taught([kept], vehicle, fleet, unnoted=[*spans, *unnoted])


def with_trips(
    vehicle: TrackedVehicle, fleet: FleetModel, trips: Sequence[PastTrip]
) -> tuple[TrackedVehicle, int]:
    """The vehicle as if these trips had come in their turn, and how many of them it has gained.

    If it gains none, it is the very vehicle that was given.
    """
    past = past_of(vehicle)
    if vehicle.model.state.first_trip:  # Older trips may be the ones that it has forgotten.
        oldest_us = min(trip.last_us for trip in past if trip.end)
        trips = [trip for trip in trips if trip.last_us > oldest_us]
    if not (new := not_among(trips, past, fleet.max_trip_us)):
        return vehicle, 0
    completed = {trip.last_us for trip in new if trip.end}
    own = [trip for trip in past if trip.start or trip.last_us not in completed]
    taught = _taught([new, own], vehicle, fleet)
    gained = len(_spans(past_of(taught)) - _spans(past))
    if not gained:
        return vehicle, 0
    return taught, max(gained, taught.model.trips_seen - len(vehicle.model.history))


def _taught(
    pasts: list[list[PastTrip]],
    old: TrackedVehicle,
    fleet: FleetModel,
    *,
    first_place_id: int | None = None,
    unnoted: Collection[Span] = (),
) -> TrackedVehicle:
    """`old` gives what no trip holds: the way that it has come on its open trip, its notes but for
    those in the `unnoted` spans, and its place ids, unless they are to begin again."""
    model, learner = Vehicle(old.vehicle_id, fleet.spec, first_place_id or 0), fleet.spec.learner
    routes, starts = [], {}
    for (_, is_start), moment, trip in heapq.merge(*map(_steps, pasts), key=lambda step: step.due):
        position = moment.position or _NO_POSITION
        event = moment.trip_key, moment.time_us, trip.utc_offset_s, *position
        if is_start:
            start = starts[moment.time_us] = TripEvent(Kind.START, old.vehicle_id, None, *event[1:])
            learner.start(model.state, event, trip.trip_id or derived_trip_id(start))
        elif learner.end(model.state, event)[1] and trip.route:
            routes.append(trip.route)
    if first_place_id is None:
        keep_place_ids(old.model.state, model.state)
    _copy_notes(old.model.state, model.state, unnoted, 2 * fleet.spec.settings.max_history_trips)
    new_routes, open_trip = _routes_of(routes, old.routes()), None
    if old.trip and (latest := model.open_trip()) and latest.start_us == old.trip.start_us:
        open_trip = _resumed(old.trip, starts[latest.start_us], model, new_routes, fleet)
    new = TrackedVehicle.of(fleet, model, new_routes, open_trip)
    new.carry_over(old)
    return new


def _steps(past: list[PastTrip]) -> Iterator[_Step]:
    moments = [(trip.start, True, trip) for trip in past if trip.start]
    moments += [(trip.end, False, trip) for trip in past if trip.end]
    moments.sort(key=lambda each: each[0][:2])
    # No later than any step after it, so that one clock which ran ahead holds up none of them.
    dues_us = list(accumulate((moment.time_us for moment, _, _ in reversed(moments)), min))
    for due_us, (moment, is_start, trip) in zip(reversed(dues_us), moments, strict=True):
        yield _Step((due_us, is_start), moment, trip)


def _spans(past: list[PastTrip]) -> set[Span]:
    return {(trip.first_us, trip.last_us) for trip in past}


def _copy_notes(old: State, new: State, unnoted: Collection[Span], most: int) -> None:
    """So that the repeat of an event that taught nothing is still known for one."""
    noted = {row for each in (old, new) for row in each.table("notes").tolist()}
    notes = np.array(sorted(noted), new.table("notes").dtype)
    for first_us, last_us in [(0, 0), *unnoted]:  # Unused rows are zero.
        notes = notes[(notes["time_us"] < first_us) | (notes["time_us"] > last_us)]
    notes = notes[-most:]
    if len(notes):
        new.resize({"notes": max(len(notes) + 2, len(new.table("notes")))})
        new.table("notes")[: len(notes)] = notes
        new.head.notes_made = len(notes)
        new.head.newest_us = max(new.head.newest_us, int(notes["time_us"].max()))


def _routes_of(records: list[bytes], old: Routes) -> Routes:
    if b"".join(records) == old.rows.tobytes():
        return Routes.from_bytes(old.to_bytes())
    routes = Routes()
    for record in records:
        routes.add(np.frombuffer(record, ROUTE))
    routes.hit_bias = old.hit_bias
    return routes


def _resumed(
    old: OpenTrip, start: TripEvent, model: Vehicle, routes: Routes, fleet: FleetModel
) -> OpenTrip | None:
    """The trip under way, with the new model's candidates."""
    if (prediction := model.latest_prediction()) is None:
        return None
    fleet.en_route.annotate(prediction, model, routes, start)
    trip = fleet.en_route.begin(start, prediction, model, routes)
    trip.row["published_ms"] = old.row["published_ms"]
    ours, theirs = trip.start.origin, old.start.origin
    # A path is measured from its origin, which for a start with no position was the previous end.
    if ours and theirs and math.dist(ours, theirs) < 1e-9:
        trip.path.copy_from(old.path)
    return trip
