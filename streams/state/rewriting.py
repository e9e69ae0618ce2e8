"""Changes to a stored vehicle that no event makes: erasing it, seeding it and relearning it."""

import math
from collections.abc import Iterable, Sequence
from typing import cast

from ...model.relearning.past import PastTrip
from ...model.relearning.place_ids import retired_places
from ...model.relearning.teaching import relearned, without_trips
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.erasures import NO_ERASURE, Erasure
from ...trips.cutting.settings import CutSettings
from .cutting import CutRules, Cutting
from .erasing import erase_from_round, hide_erased
from .hiding import Hiding
from .journal import Unstored
from .keys import (
    baggage_key,
    cutter_key,
    fix_log_prefix,
    hidden_drive_key,
    hidden_key,
    metadata_key,
    purge_key,
    retired_places_key,
    seeded_key,
    timer_key,
    vehicle_prefix,
)
from .metadata import Metadata
from .retired_places import RetiredPlaces
from .store import Store, Writes
from .vehicle import VehicleRules, VehicleState


class StoredVehicle:
    """One vehicle as `store` has it. Call one method, and store the writes that it returns.

    `trips_relearned` then says how much work that took.
    """

    def __init__(
        self, vehicle_id: str, rules: VehicleRules, store: Store, erasure: Erasure = NO_ERASURE
    ) -> None:
        self.metadata = Metadata.read(store, vehicle_id)
        self._state = VehicleState(vehicle_id, self.metadata, rules, store, erasure)
        self.tracked = self._state.tracked
        if self.metadata.has_waiting_seeds:
            self.tracked = self._state.seeded.restore(self.tracked, rules.fleet, math.inf)
        self.trips_relearned = self.trips_erased = 0
        self._id = vehicle_id
        self._rules = rules
        self._fleet = rules.fleet
        self._store = store

    @property
    def hiding(self) -> Hiding:
        return self._state.hiding

    def expire(self) -> Writes:
        """Delete all but what keeps its place ids unique. A replay can teach it again."""
        if not self.metadata.active_day:
            return {}
        return self._deleted(self.metadata) | {purge_key(vehicle_prefix(self._id)): None}

    def erase(self, erasure: Erasure, *, at_all_costs: bool = False) -> Writes:
        """Nothing is written if it has been done. `at_all_costs` deletes every trip."""
        metadata, gate = self.metadata, self.hiding.gate
        gate.erasure = gate.erasure.joined(erasure)
        is_later = erasure.before_us > metadata.erased_before_us
        if metadata == Metadata() or not (is_later or gate.erasure.periods != gate.hidden.periods):
            return {}
        gate.hidden.periods, gate.hidden.is_changed = gate.erasure.periods, True
        if is_later:
            metadata = metadata._replace(erased_before_us=erasure.before_us)
        is_whole = at_all_costs or (is_later and erasure.is_whole)
        writes = self._without_erased(metadata, is_whole=is_whole)
        return writes | {purge_key(vehicle_prefix(self._id)): None}

    def drop_old_trips(self) -> Writes:
        """Those that the `erasure` it was made with covers. No record of that is left."""
        writes = self._without_erased(self.metadata, is_whole=False)
        return writes and writes | {purge_key(vehicle_prefix(self._id)): None}

    def seed(
        self, trips: Sequence[PastTrip], today: int, erased_before_us: int
    ) -> tuple[Writes, int]:
        """Also returns how many trips it has gained."""
        since_us = max(self.metadata.erased_before_us, erased_before_us)
        allowed = [trip for trip in trips if not self.hiding.hides(trip.first_us, trip.last_us)]
        taught, gained = self._state.seeded.teach(self.tracked, self._fleet, allowed)
        if not gained:
            return {}, 0
        metadata = self.metadata._replace(active_day=today, erased_before_us=since_us)
        writes = self._succeeded_by(taught, metadata, spared=self._cutting_keys())
        return writes | {seeded_key(self._id): self._state.seeded.to_bytes()}, gained

    def relearn(self, fleet: FleetModel) -> Writes:
        """Learn its trips under other settings. Its place ids begin again, as in a new model."""
        if not self.metadata.active_day:
            return {}
        taught = relearned(self.tracked, fleet, self.metadata.first_place_id)
        metadata = self.metadata._replace(has_retired_places=False)
        return self._replaced(taught, metadata, spared=self._cutting_keys())

    def _without_erased(self, metadata: Metadata, *, is_whole: bool) -> Writes:
        hiding, cutting = self.hiding, self._stored_cutting()
        erased = hide_erased(hiding, self.tracked, cutting, is_whole=is_whole)
        log = [cutter_key(self._id), fix_log_prefix(self._id)]
        self.trips_erased, writes = len(erased.spans), Writes()
        if not metadata.active_day or not (erased.has_traces or metadata.has_waiting_seeds):
            pass
        elif not erased.has_other_trips:
            writes = self._deleted(metadata)
            metadata = Metadata.from_bytes(cast(bytes, writes[metadata_key(self._id)]))
        else:
            kept = without_trips(self.tracked, self._fleet, erased.spans | erased.times)
            erase_from_round(kept, erased)
            # The baggage may be older than the cutter's fixes.
            writes = self._succeeded_by(kept, metadata, spared=[*log, *self._hiding_keys()])
            metadata = Metadata.from_bytes(cast(bytes, writes[metadata_key(self._id)]))
        if erased.has_cutter:
            logged = (key for key, _ in self._store.scan(fix_log_prefix(self._id)))
            others = cutter_key(self._id), baggage_key(self._id), timer_key(self._id)
            writes |= dict.fromkeys([*logged, *others])
        elif cutting and metadata.active_day:
            were_logged = [cutting.erase(*span) for span in _joined(erased.spans | erased.times)]
            if any(were_logged):
                cutting.flush(writes)
        hiding.flush(writes)
        if (metadata := metadata._replace(has_hidden=bool(hiding))) != self.metadata or writes:
            writes[metadata_key(self._id)] = metadata.to_bytes()
        return writes

    def _stored_cutting(self) -> Cutting | None:
        """Fixes stay stored if `cut` is turned off, and an erasure must reach them then too."""
        if self._store.read([cutter_key(self._id)]) == [None]:
            return None
        rules = self._rules.cut or CutRules(CutSettings(), self._fleet.spec.settings.max_age_days)
        return Cutting(self._id, rules, self._store, self._state.expectations())

    def _deleted(self, metadata: Metadata) -> Writes:
        writes = self._deletions(spared=self._hiding_keys())
        if cutter_key(self._id) in writes:
            writes[timer_key(self._id)] = None
        left = Metadata(
            metadata.erased_before_us,
            self.tracked.model.next_place_id,
            has_hidden=metadata.has_hidden,
        )
        return writes | {metadata_key(self._id): left.to_bytes()}

    def _succeeded_by(
        self, new: TrackedVehicle, metadata: Metadata, spared: Sequence[bytes]
    ) -> Writes:
        """The next regret event will say what became of the places that `new` lacks."""
        key = retired_places_key(self._id)
        retired = RetiredPlaces.from_bytes(*self._store.read([key]))
        retired.add(retired_places(self.tracked.model.state, new.model.state))
        metadata = metadata._replace(has_retired_places=bool(retired.heirs))
        writes = self._replaced(new, metadata, spared)
        if retired.heirs:
            writes[key] = retired.to_bytes()
        return writes

    def _replaced(self, new: TrackedVehicle, metadata: Metadata, spared: Sequence[bytes]) -> Writes:
        self.trips_relearned = new.model.trips_seen
        writes, prefix = self._deletions(spared), vehicle_prefix(self._id)
        track_parts = new.changed_track_parts()
        for name, part in (new.changed_model_parts() | track_parts).items():
            writes[prefix + name] = part
        metadata = metadata._replace(is_tracked=bool(track_parts), has_waiting_seeds=False)
        writes[metadata_key(self._id)] = metadata.to_bytes()
        return writes

    def _deletions(self, spared: Sequence[bytes]) -> Writes:
        """Of all its keys but those that begin with one of the `spared`."""
        entries = self._store.scan(vehicle_prefix(self._id))
        return {key: None for key, _ in entries if not key.startswith(tuple(spared))}

    def _cutting_keys(self) -> list[bytes]:
        keys = cutter_key, fix_log_prefix, baggage_key
        return [*(key(self._id) for key in keys), *self._hiding_keys()]

    def _hiding_keys(self) -> list[bytes]:
        return [hidden_key(self._id), hidden_drive_key(self._id)]


def caught_up(unstored: Unstored, rules: VehicleRules, store: Store) -> Writes:
    """What `store` needs to have a vehicle's fixes from the journal."""
    vehicle_id, writes = unstored.vehicle_id, Writes()
    metadata = Metadata.read(store, vehicle_id)
    vehicle = VehicleState(vehicle_id, metadata, rules, store)
    vehicle.catch_up(unstored)
    vehicle.flush(writes, metadata.active_day, 0)
    return writes


def _joined(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for first_us, last_us in sorted(span for span in spans if span[0] <= span[1]):
        if joined and first_us <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], last_us)
        else:
            joined.append((first_us, last_us))
    return joined
