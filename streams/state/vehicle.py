"""All that a partition keeps of one vehicle: the value of the `vehicles` table."""

import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

from ...model.state.storage import Read
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.dead_letters import Rejection
from ...schemas.events import Fix, Input, Kind, Silence, TripEvent
from ...schemas.outputs import Prediction, Regret
from ...schemas.updates import Update
from ...trips.cutting.live import CutState, LiveCutter
from .baggage import BaggageHistory
from .keys import baggage_key, cutter_key, metadata_key, retired_places_key, vehicle_prefix
from .retired_places import RetiredPlaces
from .store import Store, Writes

_METADATA = struct.Struct("<qqi??")
_FORMAT_1_BYTES = 20
_OBJECT_BYTES = 900

# A start gives a prediction, an end regret and a fix an update, unless it is refused.
Outcome = tuple[TripEvent | Fix, Prediction | Regret | Update | Rejection]


@dataclass(frozen=True)
class VehicleRules:
    """What decides how every vehicle responds. Only `--positions cut` has a cutter."""

    fleet: FleetModel
    cutter: LiveCutter | None


class Metadata(NamedTuple):
    """What is kept of a vehicle beside its model, and all that outlives its erasure."""

    erased_before_us: int = 0
    first_place_id: int = 0
    # Days since 1970 by the worker's clock, or 0 once the model is erased.
    active_day: int = 0
    # Whether it may have routes or an open trip. Most loads are spared a read by this.
    is_tracked: bool = False
    # Whether its next regret event must tell of `RetiredPlaces`.
    has_retired_places: bool = False

    def to_bytes(self) -> bytes:
        packed = _METADATA.pack(*self)
        return packed[:_FORMAT_1_BYTES] + packed[_FORMAT_1_BYTES:].rstrip(b"\0")

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        return cls(*_METADATA.unpack(stored.ljust(_METADATA.size, b"\0")))

    @classmethod
    def read(cls, store: Store, vehicle_id: str) -> Self:
        (stored,) = store.read([metadata_key(vehicle_id)])
        return cls.from_bytes(stored) if stored else cls()


class VehicleState:
    """A vehicle's model, routes, open trip and cutter. Each is read when it is first needed."""

    __slots__ = (
        *("_baggage", "_cut_state", "_cutter", "_is_cut_changed", "_store"),
        *("_has_told_of_retired", "metadata", "tracked"),
    )

    def __init__(
        self, vehicle_id: str, metadata: Metadata, rules: VehicleRules, store: Store
    ) -> None:
        read = parts_reader(store, vehicle_id)
        self.metadata = metadata
        self.tracked = TrackedVehicle(
            vehicle_id,
            rules.fleet,
            read_model=read if metadata.active_day else None,
            read_track=read if metadata.is_tracked else None,
            first_place_id=metadata.first_place_id,
        )
        self._store = store
        self._cutter = rules.cutter
        self._cut_state: CutState | None = None
        self._is_cut_changed = False
        self._baggage: BaggageHistory | None = None
        self._has_told_of_retired = False

    @property
    def patience_s(self) -> float | None:
        """How much silence would end its trip, or None if none would change anything."""
        return self._cutter.patience_s(self._cutting()) if self._cutter else None

    @property
    def memory_bytes(self) -> int:
        cutting = self._cut_state
        own_bytes = _OBJECT_BYTES + (self._baggage.memory_bytes if self._baggage else 0)
        return own_bytes + self.tracked.memory_bytes + (len(cutting.track) if cutting else 0)

    def apply(self, event: Input, tally: Counter[str]) -> list[Outcome]:
        """What the event gives, in order. `tally` counts why one gives nothing."""
        tracked, outcomes = self.tracked, list[Outcome]()
        for each in self._trip_events(event):
            result = (
                tracked.follow(each, tally) if isinstance(each, Fix) else tracked.apply(each, tally)
            )
            if result is not None:
                outcomes.append((each, result))
        if self.metadata.has_retired_places:
            self._tell_of_retired_places(outcomes)
        return outcomes

    def flush(self, writes: Writes, today: int, erased_before_us: int) -> None:
        """Add what has changed to `writes`."""
        vehicle_id, before = self.tracked.vehicle_id, self.metadata
        prefix, track_parts = vehicle_prefix(vehicle_id), self.tracked.changed_track_parts()
        for parts in (self.tracked.changed_model_parts(), track_parts):
            for name, part in parts.items():
                writes[prefix + name] = part
        if self._is_cut_changed:
            self._is_cut_changed = False
            writes[cutter_key(vehicle_id)] = self._cutting().to_bytes()
        if self._baggage and self._baggage.is_changed:
            self._baggage.is_changed = False
            writes[baggage_key(vehicle_id)] = self._baggage.to_bytes()
        has_told, self._has_told_of_retired = self._has_told_of_retired, False
        if has_told:
            writes[retired_places_key(vehicle_id)] = None
        if before.active_day != today or (track_parts and not before.is_tracked) or has_told:
            self.metadata = Metadata(
                max(before.erased_before_us, erased_before_us),
                before.first_place_id,
                today,
                is_tracked=before.is_tracked or bool(track_parts),
                has_retired_places=before.has_retired_places,
            )
            writes[metadata_key(vehicle_id)] = self.metadata.to_bytes()

    def _tell_of_retired_places(self, outcomes: list[Outcome]) -> None:
        for cause, result in outcomes:
            if cause.kind is Kind.END and not isinstance(result, Rejection):
                stored = self._store.read([retired_places_key(self.tracked.vehicle_id)])
                RetiredPlaces.from_bytes(*stored).add_to(cast(Regret, result))
                self.metadata = self.metadata._replace(has_retired_places=False)
                self._has_told_of_retired = True
                return

    def _trip_events(self, event: Input) -> Sequence[TripEvent | Fix]:
        """A cutter makes starts and ends of fixes and silence. Anything else is as it came."""
        if self._cutter is None or isinstance(event, TripEvent):
            return () if isinstance(event, Silence) else (event,)
        self._is_cut_changed = True
        fix, cutting = event if isinstance(event, Fix) else None, self._cutting()
        events = self._cutter.push(cutting, fix) if fix else self._cutter.fall_silent(cutting)
        if self._baggage or (fix and fix.baggage):
            self._baggage = self._baggage or BaggageHistory()
            self._baggage.hand_on(fix, events)
        return events

    def _cutting(self) -> CutState:
        if self._cut_state is None:
            vehicle_id = self.tracked.vehicle_id
            stored, baggage = self._store.read([cutter_key(vehicle_id), baggage_key(vehicle_id)])
            self._baggage = BaggageHistory.from_bytes(baggage) if baggage else None
            self._cut_state = CutState.from_bytes(stored) if stored else CutState()
        return self._cut_state


def parts_reader(store: Store, vehicle_id: str) -> Read:
    prefix = vehicle_prefix(vehicle_id)
    return lambda names: store.read([prefix + name for name in names])
