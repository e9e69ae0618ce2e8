"""What a vehicle has learned, and the checks that keep it to true, public trips, once each."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import takewhile
from typing import cast

from ...jit.rows import Rows
from ...model.hiding.unlearning import open_trip_of
from ...model.relearning.late_trips import learn_late_trip
from ...model.relearning.overlap import is_in_turn, repeats_known_trip
from ...model.relearning.place_ids import retired_places
from ...model.relearning.teaching import without_trips
from ...model.state.storage import Read
from ...model.tracking import FleetModel, TrackedVehicle
from ...model.vehicle import trip_key
from ...schemas.dead_letters import Rejection
from ...schemas.erasures import NO_ERASURE, Erasure
from ...schemas.events import Fix, Kind, TripEvent
from ...schemas.fix_rows import FixRow
from ...schemas.outputs import Prediction, Regret
from ...schemas.times import DAY_US
from ...trips.cutting.clock_jumps import JUMP_US
from .hiding import Hiding
from .keys import (
    HELD_PREFIX,
    metadata_key,
    purge_key,
    retired_places_key,
    seeded_key,
    vehicle_prefix,
)
from .metadata import Metadata
from .recutting import CutTrip
from .retired_places import RetiredPlaces
from .seeded import SeededTrips
from .store import Store, Writes


class History:
    """A vehicle's model, routes and open trip. Each is read when it is first needed."""

    __slots__ = (
        *("_erasure", "_fleet", "_has_public_events", "_hiding", "_is_relearned"),
        *("_is_retired_changed", "_purges", "_retired", "_seeded", "_store", "_stored_metadata"),
        *("metadata", "tracked"),
    )

    def __init__(
        self, vehicle_id: str, metadata: Metadata, fleet: FleetModel, store: Store, erasure: Erasure
    ) -> None:
        read = parts_reader(store, vehicle_id)
        self.metadata = self._stored_metadata = metadata
        self.tracked = TrackedVehicle(
            vehicle_id,
            fleet,
            read_model=read if metadata.active_day else None,
            read_track=read if metadata.is_tracked else None,
            first_place_id=metadata.first_place_id,
        )
        self._fleet, self._store, self._erasure = fleet, store, erasure
        self._retired: RetiredPlaces | None = None
        self._is_retired_changed = self._is_relearned = False
        self._seeded: SeededTrips | None = None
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
    def seeded(self) -> SeededTrips:
        if self._seeded is None:
            stored = self._store.read([seeded_key(self.tracked.vehicle_id)])
            self._seeded = SeededTrips.from_bytes(*stored)
        return self._seeded

    def adopt(self, relearned: TrackedVehicle) -> None:
        """Go on with a new vehicle, none of whose parts is stored. The next flush replaces all."""
        if heirs := retired_places(self.tracked.model.state, relearned.model.state):
            self._retired_places().add(heirs)
            self.metadata = self.metadata._replace(has_retired_places=True)
            self._is_retired_changed = True
        self.tracked, self._is_relearned = relearned, True

    def unload_learned(self) -> None:
        """Free what a trip under way does not need. Call only while all of it is stored."""
        self.tracked.unload_learned(parts_reader(self._store, self.tracked.vehicle_id))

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
            writes.update(dict.fromkeys(takewhile(lambda key: key < prefix + b"~", stored)))
        for parts in (self.tracked.changed_model_parts(), track_parts):
            for name, part in parts.items():
                writes[prefix + name] = part
        if self._is_retired_changed:
            self._is_retired_changed, retired = False, self._retired_places()
            writes[retired_places_key(vehicle_id)] = retired.to_bytes() if retired.heirs else None
        if self._seeded and self._seeded.is_changed:
            self._seeded.is_changed = False
            writes[seeded_key(vehicle_id)] = self._seeded.to_bytes()
        if before.active_day != today or (track_parts and not before.is_tracked):
            is_tracked = before.is_tracked or bool(track_parts)
            self.metadata = before._replace(active_day=today, is_tracked=is_tracked)

    def _learn(
        self, event: TripEvent, tally: Counter[str]
    ) -> Prediction | Regret | Rejection | None:
        """Predict a public start or learn a public end, unless its trip is known already."""
        if not is_in_turn(self.tracked.model, event) and not self._make_way_for(event, tally):
            tally["repeats"] += 1
            return None
        result = self.tracked.apply(event, tally)
        if self.metadata.has_retired_places and event.kind is Kind.END:
            self._tell_of_retired_places(result)
        return result

    def _learn_late(
        self, start: TripEvent, fixes: Iterable[Rows[FixRow]], end: TripEvent, tally: Counter[str]
    ) -> Regret | Rejection | None:
        if repeats_known_trip(self.tracked.model, start, start.time_us) or repeats_known_trip(
            self.tracked.model, end, start.time_us
        ):
            tally["repeats"] += 2
            return None
        result = learn_late_trip(self.tracked, self._fleet, start, fixes, end, tally)
        if self.metadata.has_retired_places:
            self._tell_of_retired_places(result)
        return result

    def _make_way_for(self, event: TripEvent, tally: Counter[str]) -> bool:
        """False if its trip is known. Trips that only a seed has told of give way to it instead."""
        model, start_us = self.tracked.model, event.time_us
        if event.kind is Kind.END:
            own = open_trip_of(model, trip_key(event.trip_id), event.time_us)
            if own is None:
                return not repeats_known_trip(model, event, None)
            start_us = own.first_us
        seeded_ends_us = [last_us for _, last_us in self.seeded.spans]
        if not repeats_known_trip(model, event, start_us, seeded_ends_us):
            self._relearn(self.seeded.set_aside(self.tracked, self._fleet, start_us), tally)
            if event.kind is Kind.START and self._fleet.follows_trips:
                self._doubt_clock(start_us)
            return True
        if event.kind is Kind.END:  # With no position, it closes its trip and teaches nothing.
            self.tracked.apply(replace(event, lat=math.nan), Counter())
        return False

    def _doubt_clock(self, start_us: int) -> None:
        """If no fix bears out the hours by which the vehicle's clock is ahead, put it back.

        Or else each trip up to that time would be taken for a late one, and get no updates.
        """
        head, trip = self.tracked.model.state.head, self.tracked.trip
        is_borne_out = trip is not None and trip.path.progress.time_ms > 0
        if JUMP_US <= head.clock_us - start_us <= DAY_US and not is_borne_out:
            head.clock_us = start_us

    def _unlearn(self, disproved: Collection[CutTrip], tally: Counter[str]) -> None:
        # Some taught nothing, but their events would still be taken for repeats.
        heard = [trip.span for trip in disproved]
        learned = [trip.span for trip in disproved if not trip.last or trip.last.event_id]
        # The log lacks the start of a trip that was under way when it began, so that stays.
        reopened = [trip.span for trip in disproved if not trip.first]
        self._relearn(without_trips(self.tracked, self._fleet, learned, heard, reopened), tally)

    def _restore_seeded(self, tally: Counter[str]) -> None:
        """Those from after the start of a trip that is under way wait for its end."""
        self._drop_hidden_seeds()
        under_way = self.tracked.model.open_trip()
        until_us = under_way.start_us if under_way else math.inf
        self._relearn(self.seeded.restore(self.tracked, self._fleet, until_us), tally)

    def _drop_hidden_seeds(self) -> None:
        """One that made way for a live trip must not come back once that has turned private."""
        if self.metadata.has_waiting_seeds and self.may_hide:
            seeded, hides = self.seeded, self.hiding.hides
            public = [trip for trip in seeded.waiting if not hides(trip.first_us, trip.last_us)]
            if len(public) < len(seeded.waiting):
                seeded.waiting, seeded.is_changed = public, True
                self.metadata = self.metadata._replace(has_waiting_seeds=bool(public))
                self._go_on_without_a_trip(self.tracked)

    def _relearn(self, relearned: TrackedVehicle, tally: Counter[str]) -> None:
        if relearned is not self.tracked:
            self.adopt(relearned)
            tally["relearned_trips"] += len(relearned.model.history)
        if self._seeded is not None:
            self.metadata = self.metadata._replace(has_waiting_seeds=bool(self._seeded.waiting))

    def _is_public(self, event: TripEvent | Fix, tally: Counter[str]) -> bool:
        if event.private or self.may_hide:
            kept = self.hiding.gate.swallow(self.tracked, event, tally)
            if kept is not None:
                if kept is not self.tracked:
                    self._go_on_without_a_trip(kept)
                elif not event.private:
                    self._purges += () if HELD_PREFIX in self._purges else (HELD_PREFIX,)
                self._drop_hidden_seeds()
                return False
        self._has_public_events = True
        return True

    def _go_on_without_a_trip(self, kept: TrackedVehicle) -> None:
        if kept is not self.tracked:
            self.adopt(kept)
        self._purges = HELD_PREFIX, vehicle_prefix(kept.vehicle_id)

    def _tell_of_retired_places(self, result: object) -> None:
        if isinstance(result, dict):
            self._retired_places().add_to(cast(Regret, result))
            self.metadata = self.metadata._replace(has_retired_places=False)
            self._retired, self._is_retired_changed = RetiredPlaces({}), True

    def _retired_places(self) -> RetiredPlaces:
        if self._retired is None:
            stored = self._store.read([retired_places_key(self.tracked.vehicle_id)])
            self._retired = RetiredPlaces.from_bytes(*stored)
        return self._retired


def parts_reader(store: Store, vehicle_id: str) -> Read:
    prefix = vehicle_prefix(vehicle_id)
    return lambda names: store.read([prefix + name for name in names])
