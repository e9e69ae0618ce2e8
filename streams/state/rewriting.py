"""Changes to a stored vehicle that no event makes: erasing it, seeding it and relearning it."""

from collections.abc import Sequence

from ...model.relearning.past import PastTrip
from ...model.relearning.place_ids import retired_places
from ...model.relearning.teaching import relearned, with_trips, without_trips_before
from ...model.tracking import FleetModel, TrackedVehicle
from ...schemas.erasures import Erasure
from .keys import (
    baggage_key,
    cutter_key,
    metadata_key,
    retired_places_key,
    timer_key,
    vehicle_prefix,
)
from .retired_places import RetiredPlaces
from .store import Store, Writes
from .vehicle import Metadata, VehicleRules, VehicleState


class StoredVehicle:
    """One vehicle as `store` has it. Call one method, and store the writes that it returns.

    `trips_relearned` then says how much work that took.
    """

    def __init__(self, vehicle_id: str, rules: VehicleRules, store: Store) -> None:
        self.metadata = Metadata.read(store, vehicle_id)
        self.tracked = VehicleState(vehicle_id, self.metadata, rules, store).tracked
        self.trips_relearned = 0
        self._id = vehicle_id
        self._fleet = rules.fleet
        self._store = store

    def expire(self) -> Writes:
        """Delete all but what keeps its place ids unique. A replay can teach it again."""
        return self._deleted(self.metadata.erased_before_us) if self.metadata.active_day else {}

    def erase(self, erasure: Erasure) -> Writes:
        """Nothing is written if all that it knows was learned after this erasure."""
        before_us = erasure.before_us
        if not self.metadata.active_day or self.metadata.erased_before_us >= before_us:
            return {}
        kept = (
            None if erasure.is_whole else without_trips_before(self.tracked, self._fleet, before_us)
        )
        if kept is None:
            return self._deleted(before_us)
        metadata = self.metadata._replace(erased_before_us=before_us)
        if kept is self.tracked:
            return {metadata_key(self._id): metadata.to_bytes()}
        # The cutter has moved on to the trips that are kept. The baggage may be older.
        return self._succeeded_by(kept, metadata, spared=[cutter_key(self._id)])

    def seed(
        self, trips: Sequence[PastTrip], today: int, erased_before_us: int
    ) -> tuple[Writes, int]:
        """Also returns how many trips it has gained."""
        since_us = max(self.metadata.erased_before_us, erased_before_us)
        allowed = [trip for trip in trips if trip.first_us >= since_us]
        taught, gained = with_trips(self.tracked, self._fleet, allowed)
        if not gained:
            return {}, 0
        metadata = self.metadata._replace(active_day=today, erased_before_us=since_us)
        return self._succeeded_by(taught, metadata, spared=self._cutting_keys()), gained

    def relearn(self, fleet: FleetModel) -> Writes:
        """Learn its trips under other settings. Its place ids begin again, as in a new model."""
        if not self.metadata.active_day:
            return {}
        taught = relearned(self.tracked, fleet, self.metadata.first_place_id)
        metadata = self.metadata._replace(has_retired_places=False)
        return self._replaced(taught, metadata, spared=self._cutting_keys())

    def _deleted(self, erased_before_us: int) -> Writes:
        writes = self._deletions(spared=())
        if cutter_key(self._id) in writes:
            writes[timer_key(self._id)] = None
        left = Metadata(erased_before_us, self.tracked.model.next_place_id)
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
        writes[metadata_key(self._id)] = metadata._replace(is_tracked=bool(track_parts)).to_bytes()
        return writes

    def _deletions(self, spared: Sequence[bytes]) -> Writes:
        entries = self._store.scan(vehicle_prefix(self._id))
        return {key: None for key, _ in entries if key not in spared}

    def _cutting_keys(self) -> list[bytes]:
        return [cutter_key(self._id), baggage_key(self._id)]
