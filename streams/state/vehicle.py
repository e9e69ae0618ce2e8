"""All that a partition keeps of one vehicle: the value of the `vehicles` table."""

import struct
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

from ...model.relearning.place_ids import retired_places
from ...model.state.storage import Read
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.dead_letters import Rejection
from ...schemas.erasures import NO_ERASURE, Erasure
from ...schemas.events import Fix, FixRun, Input, Kind, Silence, TripEvent
from ...schemas.fix_rows import fixes_in, run_of
from ...schemas.outputs import Prediction, Regret
from ...schemas.updates import Update
from ...trips.cutting.live import CutState, LiveCutter, Piece
from ...trips.cutting.settings import CutSettings
from .baggage import BaggageHistory
from .hiding import Hiding, Screened, heard_us, trips_ended_before
from .keys import (
    HELD_PREFIX,
    baggage_key,
    cutter_key,
    metadata_key,
    purge_key,
    retired_places_key,
    vehicle_prefix,
)
from .retired_places import RetiredPlaces
from .store import Store, Writes

_METADATA = struct.Struct("<qqi????h")
_OBJECT_BYTES = 900
_USUAL_CUT = CutSettings()

# A start gives a prediction, an end regret and a fix an update, unless it is refused.
Outcome = tuple[TripEvent | Fix, Prediction | Regret | Update | Rejection]


@dataclass(frozen=True)
class VehicleRules:
    """What decides how every vehicle responds. Only `--positions cut` has a cutter."""

    fleet: FleetModel
    cutter: LiveCutter | None

    @property
    def cut_settings(self) -> CutSettings:
        return self.cutter._settings if self.cutter else _USUAL_CUT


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
    # Whether it has private or erased trips to keep hidden.
    has_hidden: bool = False
    has_waiting_seeds: bool = False
    clock_error_min: int = 0

    def to_bytes(self) -> bytes:
        return _METADATA.pack(*self)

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
        *("_is_relearned", "_is_retired_changed", "_retired", "_stored_metadata"),
        *("_cut_settings", "_erasure", "_fleet", "_has_public_events", "_hiding", "_purges"),
        *("metadata", "tracked"),
    )

    def __init__(
        self,
        vehicle_id: str,
        metadata: Metadata,
        rules: VehicleRules,
        store: Store,
        erasure: Erasure = NO_ERASURE,
    ) -> None:
        read = parts_reader(store, vehicle_id)
        self.metadata = self._stored_metadata = metadata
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
        self._retired: RetiredPlaces | None = None
        self._is_retired_changed = self._is_relearned = False
        self._fleet, self._cut_settings, self._erasure = rules.fleet, rules.cut_settings, erasure
        self._hiding: Hiding | None = None
        # Until it has some, a vehicle that is new or erased stays so.
        self._has_public_events = False
        # Where the store has, or may have, positions that have since turned out to be hidden.
        self._purges: tuple[bytes, ...] = ()

    @property
    def hiding(self) -> Hiding:
        if self._hiding is None:
            # The vehicle's own record of an erasure counts too, should the topic ever lose it.
            erasure = self._erasure.joined(Erasure(self.metadata.erased_before_us, is_whole=False))
            store = self._store if self.metadata.has_hidden else None
            self._hiding = Hiding(self.tracked.vehicle_id, self._fleet, erasure, store)
        return self._hiding

    @property
    def may_hide(self) -> bool:
        """If not, which is usual, only a private event needs `hiding`."""
        metadata = self.metadata
        has_record = metadata.has_hidden or metadata.erased_before_us > 0
        return has_record or self._hiding is not None or self._erasure is not NO_ERASURE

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
        if isinstance(event, TripEvent):
            outcomes = self._apply_pieces([event], tally)
        elif self._cutter:
            outcomes = self._cut_public(self._cutter, event, tally)
        elif isinstance(event, Fix) and self._is_public(event, tally):
            update = self.tracked.follow(event, tally)
            outcomes = [(event, update)] if update else []
        else:
            outcomes = []
        if self.metadata.has_retired_places:
            self._tell_of_retired_places(outcomes)
        return outcomes

    def adopt(self, relearned: TrackedVehicle) -> None:
        """Go on with a new vehicle, none of whose parts is stored. The next flush replaces all."""
        if heirs := retired_places(self.tracked.model.state, relearned.model.state):
            self._retired_places().add(heirs)
            self.metadata = self.metadata._replace(has_retired_places=True)
            self._is_retired_changed = True
        self.tracked, self._is_relearned = relearned, True

    def flush(self, writes: Writes, today: int, erased_before_us: int) -> None:
        """Add what has changed to `writes`."""
        vehicle_id = self.tracked.vehicle_id
        if self._hiding is not None:
            self._hiding.flush(writes)
            self.metadata = self.metadata._replace(has_hidden=bool(self._hiding))
            writes.update(dict.fromkeys(map(purge_key, self._purges)))
            self._purges = ()
        if self._has_public_events or self.metadata.active_day:
            self._flush_parts(writes, today)
        if self.metadata != self._stored_metadata:
            since_us = max(self.metadata.erased_before_us, erased_before_us)
            self.metadata = self.metadata._replace(erased_before_us=since_us)
            self._stored_metadata = self.metadata
            writes[metadata_key(vehicle_id)] = self.metadata.to_bytes()

    def _flush_parts(self, writes: Writes, today: int) -> None:
        vehicle_id, before = self.tracked.vehicle_id, self.metadata
        prefix, track_parts = vehicle_prefix(vehicle_id), self.tracked.changed_track_parts()
        if self._is_relearned:
            self._is_relearned = False
            stored = (key for key, _ in self._store.scan(prefix))
            writes.update({key: None for key in stored if not key.startswith(prefix + b"~")})
        for parts in (self.tracked.changed_model_parts(), track_parts):
            for name, part in parts.items():
                writes[prefix + name] = part
        if self._is_cut_changed:
            self._is_cut_changed = False
            writes[cutter_key(vehicle_id)] = self._cutting().to_bytes()
        if self._baggage and self._baggage.is_changed:
            self._baggage.is_changed = False
            writes[baggage_key(vehicle_id)] = self._baggage.to_bytes()
        if self._is_retired_changed:
            self._is_retired_changed, retired = False, self._retired_places()
            writes[retired_places_key(vehicle_id)] = retired.to_bytes() if retired.heirs else None
        if before.active_day != today or (track_parts and not before.is_tracked):
            is_tracked = before.is_tracked or bool(track_parts)
            self.metadata = before._replace(active_day=today, is_tracked=is_tracked)

    def _is_public(self, event: TripEvent | Fix, tally: Counter[str]) -> bool:
        if event.private or self.may_hide:
            kept = self.hiding.gate.swallow(self.tracked, event, tally)
            if kept is not None:
                if kept is not self.tracked:
                    self._go_on_without_a_trip(kept)
                elif not event.private:
                    self._purges += () if HELD_PREFIX in self._purges else (HELD_PREFIX,)
                return False
        self._has_public_events = True
        return True

    def _go_on_without_a_trip(self, kept: TrackedVehicle) -> None:
        if kept is not self.tracked:
            self.adopt(kept)
        self._purges = HELD_PREFIX, vehicle_prefix(kept.vehicle_id)

    def _cut_public(
        self, cutter: LiveCutter, event: Fix | FixRun | Silence, tally: Counter[str]
    ) -> list[Outcome]:
        """The fixes of hidden trips never reach the cutter."""
        if isinstance(event, Fix) and (event.private or self.may_hide):
            fixes = [event]
        elif isinstance(event, FixRun) and self.may_hide and self.hiding.may_hide(event):
            fixes = fixes_in(event)
        else:
            self._has_public_events |= not isinstance(event, Silence)
            return self._cut(cutter, event, tally)
        outcomes: list[Outcome] = []
        for fix in fixes:
            screened = self.hiding.screen(fix, self._cut_settings, tally)
            if screened is Screened.PUBLIC:
                self._has_public_events = True
                outcomes += self._cut(cutter, fix, tally)
            elif screened is Screened.FIRST_HIDDEN:
                outcomes += self._begin_hiding(cutter, fix, tally)
        return outcomes

    def _begin_hiding(self, cutter: LiveCutter, fix: Fix, tally: Counter[str]) -> list[Outcome]:
        outcomes, cutting = list[Outcome](), self._cutting()
        drive, under_way = self.hiding.drive, self.tracked.trip
        reached_us = max(heard_us(cutting), drive.heard_us if drive else 0)
        is_current = fix.time_us >= (under_way.start_us if under_way else reached_us)
        if is_cut := is_current and cutting != CutState():
            ended = trips_ended_before(fix, cutter, cutting, self._cut_settings)
            outcomes = self._with_baggage(None, self._apply_pieces(ended, tally))
            self._cut_state, self._is_cut_changed = CutState(), True
            self._baggage = self._baggage and BaggageHistory(is_changed=True)
        kept, _ = self.hiding.begin(self.tracked, fix, reached_us, self._cut_settings)
        if is_cut or kept is not self.tracked:
            self._go_on_without_a_trip(kept)
        return outcomes

    def _tell_of_retired_places(self, outcomes: list[Outcome]) -> None:
        for cause, result in outcomes:
            if cause.kind is Kind.END and not isinstance(result, Rejection):
                self._retired_places().add_to(cast(Regret, result))
                self.metadata = self.metadata._replace(has_retired_places=False)
                self._retired, self._is_retired_changed = RetiredPlaces({}), True
                return

    def _retired_places(self) -> RetiredPlaces:
        if self._retired is None:
            stored = self._store.read([retired_places_key(self.tracked.vehicle_id)])
            self._retired = RetiredPlaces.from_bytes(*stored)
        return self._retired

    def _cut(
        self, cutter: LiveCutter, event: Fix | FixRun | Silence, tally: Counter[str]
    ) -> list[Outcome]:
        """The cutter makes starts and ends of fixes and silence."""
        self._is_cut_changed, cutting = True, self._cutting()
        if isinstance(event, Silence):
            return self._with_baggage(None, self._apply_pieces(cutter.fall_silent(cutting), tally))
        if isinstance(event, Fix):
            if event.baggage and not self._baggage:
                self._baggage = BaggageHistory()
            pieces = cutter.push(cutting, run_of(event))
            return self._with_baggage(event, self._apply_pieces(pieces, tally))
        if not self._baggage:
            return self._apply_pieces(cutter.push(cutting, event), tally)
        # Few changes of baggage are remembered, so each fix hands its own on at once.
        return [outcome for fix in fixes_in(event) for outcome in self._cut(cutter, fix, tally)]

    def _apply_pieces(self, pieces: list[Piece], tally: Counter[str]) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for piece in pieces:
            if not isinstance(piece, TripEvent):
                outcomes += self.tracked.follow_all(piece, tally)
            elif not self._is_public(piece, tally):
                continue
            elif (result := self.tracked.apply(piece, tally)) is not None:
                outcomes.append((piece, result))
        return outcomes

    def _with_baggage(self, fix: Fix | None, outcomes: list[Outcome]) -> list[Outcome]:
        if self._baggage:
            self._baggage.hand_on(fix, [cause for cause, _ in outcomes])
        return outcomes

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
