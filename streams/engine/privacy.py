"""What the engine may store and quote of an event before its vehicle has judged it."""

import re

from ...schemas.events import Fix, TripEvent
from ...schemas.validation import is_private
from ..state.cache import VehicleCache
from ..state.keys import HELD_PREFIX, purge_key
from .batch import Batch
from .forgetting import Erasures
from .held import HeldEvents
from .held_privacy import blanked, hide_followers, is_long_erased
from .inbox import Record
from .rules import Rules

_MARK = re.compile(rb'"private"\s*:\s*"?([\w.]*)')


class Privacy:
    """One partition's."""

    def __init__(
        self, rules: Rules, vehicles: VehicleCache, held: HeldEvents, erasures: Erasures
    ) -> None:
        self._max_trip_us = rules.vehicles.fleet.max_trip_us
        self._is_mark_mapped = any(
            "private" in rule.partition("=")[0] for rule in rules.events.field
        )
        self._vehicles = vehicles
        self._held = held
        self._erasures = erasures
        # The vehicles that have sent a private or erased event since the engine began.
        self._wary_of: set[str] = set()
        self._heard_from: set[str] = set()

    def fit_to_hold(
        self, event: TripEvent | Fix, record: Record
    ) -> tuple[TripEvent | Fix, Record] | None:
        """As it is, or blanked if it is private or erased. None if it can be dropped at once."""
        vehicle_id, time_us = event.vehicle_id, event.time_us
        erasure = self._erasures.known.of(vehicle_id)
        if is_long_erased(event, erasure.before_us, self._max_trip_us):
            return None
        came_before = record.received_us < self._erasures.before_us(vehicle_id)
        if event.private or came_before or erasure.covers(time_us, time_us):
            self._wary_of.add(vehicle_id)
            event, record = blanked(event, record)
        if vehicle_id in self._wary_of:
            self._heard_from.add(vehicle_id)
        return event, record

    def hide_held(self, batch: Batch) -> None:
        """Call before the held events are stored."""
        for vehicle_id in self._heard_from & self._held.queues.keys():
            gate = self._vehicles[vehicle_id].hiding.gate
            if hide_followers(self._held, vehicle_id, gate, batch.tally, in_doubt=False):
                batch.writes[purge_key(HELD_PREFIX)] = None
        self._heard_from.clear()

    def came_before_erasure(self, record: Record) -> bool:
        """For a record that cannot be read. Its key is all that tells whose it is."""
        return record.received_us < self._erasures.before_us(_vehicle_of(record))

    def may_quote(self, record: Record) -> bool:
        """A refused record may not tell its trip, so none of a vehicle with hidden trips is."""
        if record.fields is not None:
            is_marked = is_private(record.fields.get("private"))
        else:
            words = _MARK.findall(record.value or b"")
            is_marked = self._is_mark_mapped or any(is_private(each.decode()) for each in words)
        vehicle_id = _vehicle_of(record)
        if is_marked or vehicle_id in self._wary_of or vehicle_id in self._erasures.latest:
            return False
        return not (vehicle_id and self._vehicles.has_hidden(vehicle_id))


def _vehicle_of(record: Record) -> str:
    try:
        return (record.key or b"").decode()
    except UnicodeDecodeError:
        return ""
