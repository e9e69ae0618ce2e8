"""One vehicle's model, as the worker, `run --direct`, `evaluate` and the Python API all use it."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from xxhash import xxh3_64_intdigest

from ..jit.rows import Rows
from ..schemas.dead_letters import Reason, Rejection
from ..schemas.events import Kind, TripEvent
from ..schemas.outputs import Place, Prediction, Regret
from . import outputs
from .geo import to_degrees
from .predictors.protocol import Forecast, LikelyArea
from .spec import ModelSpec
from .state import image, storage
from .state.memory import State
from .state.records import IS_OPEN, NO_ID, Event, LatestPrediction, OpenTripRow, Trip
from .state.sections import Section
from .steps import ledger
from .steps.learner import Predicted
from .steps.outcome import Outcome

_DROPPED = {
    ledger.REPEAT: "repeats",
    ledger.LATE_START: "late_starts",
    ledger.TOO_SHORT: "short_trips",
}
_REFUSED = {
    ledger.TOO_OLD: Rejection(
        Reason.TOO_OLD,
        "time is over max_age_days before the vehicle's latest trips, or before all that it "
        "remembers; check the device's clock, and do not send old trips again",
    ),
    ledger.END_BEFORE_START: Rejection(
        Reason.END_BEFORE_START,
        "time is earlier than the start of this trip_id; check the device's clock",
    ),
    ledger.NO_POSITION: Rejection(
        Reason.BAD_POSITION, "lat and lon are missing; send decimal degrees"
    ),
}
_OBJECT_BYTES = 1800
_latest_start = LatestPrediction.reader("time_us", "slot")
_start_of = OpenTripRow.reader("start_us", "utc_offset_s", "traits")
_open_origin = OpenTripRow.reader(*outputs.ORIGIN_FIELDS)
_learned_origin = Trip.reader(*outputs.ORIGIN_FIELDS)


class TripUnderWay(NamedTuple):
    """The trip that a vehicle started last and has not ended."""

    trip_id: str
    start_us: int
    utc_offset_s: int


class Vehicle:
    """All that is known of one vehicle: it takes decoded events, and gives the events to publish.

    Store it either in parts, with `changed_parts` and `load`, or whole, with `to_bytes` and
    `from_bytes`. Its place ids count up from `first_place_id`.
    """

    __slots__ = ("_is_changed", "_spec", "_state", "_stored", "vehicle_id")
    _is_changed: bool

    def __init__(self, vehicle_id: str, spec: ModelSpec, first_place_id: int = 0) -> None:
        state = spec.learner.new_state(first_place_id)
        self._adopt(vehicle_id, spec, state, storage.Stored(), is_changed=True)

    def apply(
        self, event: TripEvent, tally: Counter[str]
    ) -> Prediction | Regret | Rejection | None:
        """Predict a start or learn an end. None means that it was dropped, and `tally` says why."""
        spec, state = self._spec, self._state
        if event.kind == Kind.END:
            outcome, learned = spec.learner.end(state, packed_event(event))
            self._count(outcome, tally)
            if learned:
                started_as = (
                    None if outcome.slot == ledger.NO_SLOT else state.trip_ids[outcome.slot]
                )
                origin = outputs.origin_of(*_learned_origin(state.history, -1))
                return outputs.regret(spec, event, started_as, learned, origin)
            if outcome.verdict == ledger.NO_POSITION and event.fault:
                return event.fault
        else:
            trip_id = event.trip_id or outputs.derived_trip_id(event)
            outcome, predicted = spec.learner.start(state, packed_event(event), trip_id)
            self._count(outcome, tally)
            if predicted:
                return self._prediction(state, outcome.slot, predicted)
        return _REFUSED.get(outcome.verdict)

    def is_stale(self, event: TripEvent) -> bool:
        """Whether it is a repeat or too old, so that `apply` would change nothing."""
        params, state = self._spec.learner.params, self._state
        kind, key = int(event.kind), trip_key(event.trip_id)
        return ledger.is_stale(params, state.buffer, state.history, kind, key, event.time_us)

    def awaits_end(self, start: TripEvent) -> bool:
        """Whether the latest start is still open, or another within a trip's length of this one."""
        return self._has_partner(ledger.START, start)

    def has_start_for(self, end: TripEvent) -> bool:
        """Whether it would close an open trip; if it has no trip id, only an awaited one counts."""
        return self._has_partner(ledger.END, end)

    @property
    def is_changed(self) -> bool:
        """Since it was loaded, or `changed_parts` was called."""
        return self._is_changed

    @property
    def next_place_id(self) -> int:
        return self._state.head.next_place_id

    @property
    def trips_seen(self) -> int:
        return self._state.head.trips_seen

    @property
    def history(self) -> Rows[Trip]:
        """The remembered trips, oldest first. Read them only."""
        return self._state.history

    @property
    def state(self) -> State:
        """Its tables, for relearning, which has numbers and no events to go by."""
        return self._state

    @property
    def memory_bytes(self) -> int:
        state = self._state
        return state.buffer.nbytes + state.rows.nbytes + self._stored.memory_bytes + _OBJECT_BYTES

    @property
    def utc_offset_s(self) -> int | None:
        """The vehicle's offset from UTC on its latest trip. None if it has made none."""
        known = [(trip.start_us, trip.utc_offset_s) for trip in self.history[-1:]]
        if (latest := self._latest()) is not None:
            known.append((latest.time_us, latest.utc_offset_s))
        return max(known)[1] if known else None

    def places(self) -> list[Place]:
        found = list[Place]()
        for place in self._state.table("places")[1 : self._state.head.places]:
            lat, lon = map(float, to_degrees((place.x, place.y, place.z)))
            found.append({"place_id": place.id, "lat": lat, "lon": lon, "visits": place.visits})
        return found

    def place_ids_at(self, lats: ArrayLike, lons: ArrayLike) -> list[int | None]:
        """The `place_id` that a destination at each position is published with."""
        lats, lons = np.array(lats, np.float64), np.array(lons, np.float64)
        if lats.shape != lons.shape or lats.ndim != 1:
            raise ValueError("lats and lons must be flat, and of one length")
        ids = self._spec.learner.place_ids(self._state, lats, lons)
        return [None if place_id == NO_ID else place_id for place_id in ids]

    def open_trip(self) -> TripUnderWay | None:
        """The trip of `latest_prediction`, unless it has ended."""
        state = self._state
        if state.latest_trip_id is None:
            return None
        latest_us, slot = _latest_start(state.table("latest"), 0)
        start_us, utc_offset_s, traits = _start_of(state.table("open_trips"), slot)
        if not traits & IS_OPEN or start_us != latest_us:
            return None
        return TripUnderWay(state.trip_ids[slot], start_us, utc_offset_s)

    def latest_prediction(self) -> Prediction | None:
        """That of the trip which started last. A start that comes late does not replace it."""
        state, latest = self._state, self._latest()
        if latest is None or state.latest_trip_id is None:
            return None
        forecast = Forecast(
            state.table("destinations")[: latest.listed],
            latest.other_probability,
            latest.new_place_probability,
            LikelyArea(
                latest.area_lat, latest.area_lon, latest.area_radius_m, latest.area_probability
            ),
        )
        start = latest.time_us, latest.utc_offset_s, latest.source_id, latest.trips_seen
        predicted = Predicted(forecast, state.latest_trip_id, *start)
        return self._prediction(state, latest.slot, predicted)

    def what_if(self, start: TripEvent) -> Prediction:
        """The prediction that this start would get. Nothing is remembered of it."""
        state, trip_id = self._state.copy(), start.trip_id or outputs.derived_trip_id(start)
        event = packed_event(start)
        outcome, predicted = self._spec.learner.start(state, event, trip_id, is_real=False)
        return self._prediction(state, outcome.slot, cast(Predicted, predicted))

    def changed_parts(self) -> dict[bytes, bytes | None]:
        """What to write since the last call or the load. None deletes a part."""
        if not self._is_changed:
            return {}
        self._is_changed = False
        return self._stored.update(self._state, self._spec.state_digest)

    def part_names(self) -> list[bytes]:
        """The parts that storage holds."""
        return self._stored.part_names()

    @classmethod
    def load(cls, vehicle_id: str, spec: ModelSpec, read: storage.Read) -> Self | None:
        """None if it was never stored. `read` gives the named parts, or None for a missing one."""
        found = storage.load_parts(read, spec.learner.layout, spec.state_digest)
        if found is None:
            return None
        return cls.__new__(cls)._adopt(vehicle_id, spec, *found, is_changed=False)

    def to_bytes(self, extra: Mapping[str, Section] | None = None) -> bytes:
        """The same events give the same bytes, however often the vehicle was saved and loaded.

        `extra` sections are carried along, and `extra_sections` gives them back.
        """
        return image.to_bytes(self._state, self._spec.state_digest, extra or {})

    @classmethod
    def from_bytes(cls, vehicle_id: str, spec: ModelSpec, data: bytes) -> Self:
        """Go on from `to_bytes`, of this release or an earlier one."""
        state = image.from_bytes(data, spec.learner.layout, spec.state_digest)
        return cls.__new__(cls)._adopt(vehicle_id, spec, state, storage.Stored(), is_changed=True)

    def _adopt(
        self,
        vehicle_id: str,
        spec: ModelSpec,
        state: State,
        stored: storage.Stored,
        is_changed: bool,
    ) -> Self:
        self.vehicle_id, self._spec = vehicle_id, spec
        self._state, self._stored, self._is_changed = state, stored, is_changed
        return self

    def _prediction(self, state: State, slot: int, predicted: Predicted) -> Prediction:
        open_trips, origin = state.table("open_trips"), cast(outputs.Origin, outputs.NO_ORIGIN)
        if _start_of(open_trips, slot)[0] == predicted.time_us:
            origin = outputs.origin_of(*_open_origin(open_trips, slot))
        elif len(rows := np.flatnonzero(state.history["start_us"] == predicted.time_us)):
            # It has ended, and another has its slot.
            origin = outputs.origin_of(*_learned_origin(state.history, rows[-1]))
        return outputs.prediction(self._spec, self.vehicle_id, predicted, origin)

    def _latest(self) -> LatestPrediction | None:
        state = self._state
        return None if state.latest_trip_id is None else state.table("latest")[0]

    def _count(self, outcome: Outcome, tally: Counter[str]) -> None:
        verdict, _, is_late, lost_trips, _ = outcome
        if verdict != ledger.REPEAT and verdict != ledger.TOO_OLD:
            self._is_changed = True
        if is_late:
            tally["late_events"] += 1
        if lost_trips:
            tally["lost_trips"] += lost_trips
        if verdict in _DROPPED:
            tally[_DROPPED[verdict]] += 1

    def _has_partner(self, kind: int, event: TripEvent) -> bool:
        params, key = self._spec.learner.params, trip_key(event.trip_id)
        return ledger.has_partner(params, self._state.buffer, kind, key, event.time_us)


def extra_sections(data: bytes, spec: ModelSpec) -> dict[str, Section]:
    """The sections that `Vehicle.to_bytes` was given. Their versions are the caller's to check."""
    return image.extra_in(data, spec.state_digest)


def packed_event(event: TripEvent) -> Event:
    lat, lon = float(event.lat), float(event.lon)
    if event.fault or not math.isfinite(lat + lon):
        lat = lon = math.nan
    # Exact types, or numba would compile the kernels again for each new mixture.
    return trip_key(event.trip_id), int(event.time_us), int(event.utc_offset_s), lat, lon


def trip_key(trip_id: str | None) -> int:
    """The hash by which the state knows a trip id."""
    return xxh3_64_intdigest(trip_id.encode()) >> 1 | 1 if trip_id else ledger.NO_KEY
