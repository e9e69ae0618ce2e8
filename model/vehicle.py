"""One vehicle's model, as the worker, `run --direct`, `evaluate` and the Python API all use it."""

import math
from collections import Counter
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from xxhash import xxh3_64_intdigest

from tripcast.model.geo import to_degrees
from tripcast.model.places.lookup import find_place_ids
from tripcast.model.predictors.context.arrays import workspace
from tripcast.model.predictors.eta import add_etas
from tripcast.model.regret.refit import refit
from tripcast.model.spec import ModelSpec
from tripcast.model.state import storage
from tripcast.model.state.memory import State
from tripcast.model.state.records import IS_OPEN, NO_ID, Table
from tripcast.model.state.tables import table_in
from tripcast.model.steps import ledger, outputs
from tripcast.model.steps.kernels import Event, Outcome, end_trip, start_trip
from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.outputs import Place, Prediction, Regret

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
_OBJECT_BYTES = 1200


class TripUnderWay(NamedTuple):
    trip_id: str
    start_us: int
    utc_offset_s: int


class Vehicle:
    __slots__ = ("_is_changed", "_spec", "_state", "_stored", "vehicle_id")
    _is_changed: bool

    def __init__(self, vehicle_id: str, spec: ModelSpec, first_place_id: int = 0) -> None:
        state = State.new(spec.rules, spec.predictor_state_size, first_place_id)
        self._adopt(vehicle_id, spec, state, storage.Stored(), is_changed=True)

    def apply(
        self, event: TripEvent, tally: Counter[str]
    ) -> Prediction | Regret | Rejection | None:
        """Predict a start or learn an end. None means that it was dropped, and `tally` says why."""
        if event.kind == Kind.END:
            return self._end(event, tally)
        state = self._state
        outcome = start_trip(self._spec.rules, state.buffer, state.history, _packed(event), True)
        if not self._is_accepted(outcome, tally):
            return _REFUSED.get(outcome[0])
        return self._predict(state, event, outcome[1])

    def is_stale(self, event: TripEvent) -> bool:
        """Whether it is a repeat or too old, so that `apply` would change nothing."""
        state, kind, key = self._state, int(event.kind), _trip_key(event.trip_id)
        return ledger.is_stale(
            self._spec.rules, state.buffer, state.history, kind, key, event.time_us
        )

    def awaits_end(self, start: TripEvent) -> bool:
        """Whether the latest start is still open, or another within a trip's length of this one."""
        return self._has_partner(ledger.START, start)

    def has_start_for(self, end: TripEvent) -> bool:
        """Whether it would close an open trip; if it has no trip id, only an awaited one counts."""
        return self._has_partner(ledger.END, end)

    @property
    def next_place_id(self) -> int:
        return int(table_in(self._state.buffer, "head")["next_place_id"][0])

    @property
    def trips_seen(self) -> int:
        return self._state.counters().trips_seen

    @property
    def history(self) -> Table:
        """The remembered trips as `TRIP` rows, oldest first. Read them only."""
        return self._state.history

    @property
    def memory_bytes(self) -> int:
        state = self._state
        return state.buffer.nbytes + state.rows.nbytes + self._stored.memory_bytes + _OBJECT_BYTES

    def places(self) -> list[Place]:
        buffer, found = self._state.buffer, list[Place]()
        count = table_in(buffer, "head")["places"][0]
        for x, y, z, place_id, visits, _ in table_in(buffer, "places")[1:count].tolist():
            lat, lon = map(float, to_degrees((x, y, z)))
            found.append({"place_id": place_id, "lat": lat, "lon": lon, "visits": visits})
        return found

    def place_ids_at(self, lats: ArrayLike, lons: ArrayLike) -> list[int | None]:
        """The `place_id` that a destination at each position is published with."""
        lats, lons = np.array(lats, np.float64), np.array(lons, np.float64)
        if lats.shape != lons.shape or lats.ndim != 1:
            raise ValueError("lats and lons must be flat, and of one length")
        ids = np.empty(len(lats), np.int64)
        find_place_ids(self._state.buffer, self._state.history, lats, lons, ids)
        return [None if place_id == NO_ID else place_id for place_id in ids.tolist()]

    @property
    def utc_offset_s(self) -> int | None:
        """The vehicle's offset from UTC on its latest trip. None if it has made none."""
        state, known = self._state, list[tuple[int, int]]()
        if state.trip_ids:
            known += table_in(state.buffer, "forecast")[["time_us", "utc_offset_s"]].tolist()
        known += state.history[-1:][["start_us", "utc_offset_s"]].tolist()
        return max(known)[1] if known else None

    def open_trip(self) -> TripUnderWay | None:
        """The trip of `latest_prediction`, unless it has ended."""
        state = self._state
        forecast = table_in(state.buffer, "forecast")[0]
        if not table_in(state.buffer, "open_trips")[forecast.slot].traits & IS_OPEN:
            return None
        trip_id = state.trip_ids[forecast.slot]
        return TripUnderWay(trip_id, int(forecast.time_us), int(forecast.utc_offset_s))

    def latest_prediction(self) -> Prediction | None:
        if not self._state.trip_ids:
            return None
        return outputs.prediction(self._spec, self.vehicle_id, self._state)

    def what_if(self, start: TripEvent) -> Prediction:
        """The prediction that this start would get. Nothing is remembered of it."""
        state = self._state.copy()
        outcome = start_trip(self._spec.rules, state.buffer, state.history, _packed(start), False)
        return self._predict(state, start, outcome[1])

    def changed_parts(self) -> dict[bytes, bytes | None]:
        """What to write since the last call or the load. None deletes a part."""
        if not self._is_changed:
            return {}
        self._is_changed = False
        return self._stored.update(self._state, self._spec.state_digest)

    def part_names(self) -> list[bytes]:
        return self._stored.part_names()

    @classmethod
    def load(cls, vehicle_id: str, spec: ModelSpec, read: storage.Read) -> Self | None:
        """None if it was never stored. `read` gives the named parts, or None for a missing one."""
        found = storage.load_parts(read, spec.state_digest)
        if found is None:
            return None
        return cls.__new__(cls)._adopt(vehicle_id, spec, *found, is_changed=False)

    def to_bytes(self) -> bytes:
        """The same events give the same bytes, however often the vehicle was saved and loaded."""
        return storage.to_bytes(self._state, self._spec.state_digest)

    @classmethod
    def from_bytes(cls, vehicle_id: str, spec: ModelSpec, data: bytes) -> Self:
        state = storage.from_bytes(data, spec.state_digest)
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

    def _predict(self, state: State, start: TripEvent, slot: int) -> Prediction:
        state.trip_ids[slot : slot + 1] = [start.trip_id or outputs.derived_trip_id(start)]
        if predictor := self._spec.history_predictor:
            predictor.predict(state.buffer, state.history, slot)
        else:
            add_etas(workspace.scratch, state.buffer, state.history)
        return outputs.prediction(self._spec, self.vehicle_id, state)

    def _end(self, end: TripEvent, tally: Counter[str]) -> Regret | Rejection | None:
        spec, state = self._spec, self._state
        rows, report = state.history_and_next_row(), np.empty(7)
        changes = np.empty((spec.change_log_rows, 2), np.int64)
        outcome, ids = end_trip(spec.rules, state.buffer, rows, _packed(end), report, changes)
        verdict, slot = outcome[:2]
        if not self._is_accepted(outcome, tally):
            return (verdict == ledger.NO_POSITION and end.fault) or _REFUSED.get(verdict)

        state.history = rows
        if spec.history_predictor:
            spec.history_predictor.learn(state.buffer, rows, slot)
        counters, curve = state.counters(), None
        if counters.trips_seen >= counters.next_refit:
            curve = refit(spec, state, report)
            counters = state.counters()
        has_start = slot != ledger.NO_SLOT
        trip_id = state.trip_ids[slot] if has_start else end.trip_id or outputs.derived_trip_id(end)
        offset_s = rows["utc_offset_s"].item(-1)
        ending = outputs.Ending(trip_id, has_start, curve, offset_s, *ids, *report.tolist())
        return outputs.regret(spec, end, ending, counters, changes)

    def _is_accepted(self, outcome: Outcome, tally: Counter[str]) -> bool:
        """Count what happened, and make room for the next event."""
        verdict, _, is_late, lost, is_cramped = outcome
        if verdict != ledger.REPEAT and verdict != ledger.TOO_OLD:
            self._is_changed = True
        if is_cramped:
            self._state.grow(self._spec.rules)
        if is_late:
            tally["late_events"] += 1
        if lost:
            tally["lost_trips"] += lost
        if verdict in _DROPPED:
            tally[_DROPPED[verdict]] += 1
        return verdict == ledger.ACCEPTED

    def _has_partner(self, kind: int, event: TripEvent) -> bool:
        key = _trip_key(event.trip_id)
        return ledger.has_partner(self._spec.rules, self._state.buffer, kind, key, event.time_us)


def _packed(event: TripEvent) -> Event:
    lat, lon = float(event.lat), float(event.lon)
    if event.fault or not math.isfinite(lat + lon):
        lat = lon = math.nan
    # Exact types, or numba would compile the kernels again for each new mixture.
    return _trip_key(event.trip_id), int(event.time_us), int(event.utc_offset_s), lat, lon


def _trip_key(trip_id: str | None) -> int:
    return xxh3_64_intdigest(trip_id.encode()) >> 1 | 1 if trip_id else ledger.NO_KEY
