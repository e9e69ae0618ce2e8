"""Merge the input topics into one order for each vehicle, holding events until their turn."""

from collections.abc import Callable, Iterator
from itertools import islice

from ...schemas.events import Fix, Kind, TripEvent
from ..state.cache import VehicleCache
from .held import HeldEvents, HeldFix, HeldTripEvent, Queues
from .held_privacy import end_of
from .inbox import Inbox, Record
from .ordering import (
    LOOKAHEAD,
    blocks_a_start,
    earlier_head,
    fix_precedes,
    next_kind,
    overdue_fix,
)
from .settings import EngineSettings

_WAVE_VEHICLES = 32
# Which queue, and where in it.
_Turn = tuple[Kind, int]


class Sequencer:
    """Applies the rules of ordering.py, and knows which vehicles are worth examining again."""

    def __init__(self, inbox: Inbox, vehicles: VehicleCache, settings: EngineSettings) -> None:
        self.held = HeldEvents()
        self._inbox = inbox
        self._lanes = inbox.by_kind
        self._vehicles = vehicles
        self._grace_s = settings.grace_s
        self._max_held_events = settings.max_held_events
        self._follows_fixes = settings.positions == "follow"
        # A dict with no values is an ordered set.
        self._to_examine: dict[str, None] = {}

    def add(self, event: TripEvent | Fix, record: Record, *, is_stored: bool = False) -> None:
        self.held.add(event, record, is_stored=is_stored)
        self._to_examine[event.vehicle_id] = None

    def has_work(self, now_s: float) -> bool:
        return bool(self._to_examine) or self._inbox.can_advance(now_s, self._grace_s)

    def advance_watermarks(self, now_s: float) -> None:
        if self._inbox.advance(now_s, self._grace_s):
            for lane in self._inbox.lanes:
                waiting = self.held.vehicles_below(lane.kind, lane.covered)
                self._to_examine.update(dict.fromkeys(waiting))

    def release(self, room: Callable[[], int]) -> Iterator[list[HeldTripEvent | HeldFix]]:
        """The events whose turn has come, in waves that have at most one of each vehicle.

        Apply each wave before asking for the next. `room` says how many more events there may be.
        """
        waiting = iter(list(islice(self._to_examine, max(0, room()))))
        # A few vehicles go on until they must wait, while the processor has them cached.
        vehicle_ids = list(islice(waiting, _WAVE_VEHICLES))
        while vehicle_ids:
            wave: list[HeldTripEvent | HeldFix] = []
            for vehicle_id in vehicle_ids:
                if len(wave) >= room():
                    yield wave
                    return
                queues = self.held.queues.get(vehicle_id)
                if turn := queues and self._next_turn(vehicle_id, queues):
                    wave.append(self.held.pop(vehicle_id, *turn))
                if not turn or vehicle_id not in self.held.queues:
                    del self._to_examine[vehicle_id]
            yield wave
            vehicle_ids = [each for each in vehicle_ids if each in self._to_examine]
            vehicle_ids = vehicle_ids or list(islice(waiting, _WAVE_VEHICLES))

    def likely_to_need_model(self, most: int) -> Iterator[str]:
        """The vehicles whose start or end `release` will probably give next."""
        for vehicle_id in islice(self._to_examine, most):
            queues = self.held.queues.get(vehicle_id)
            if queues and (head := earlier_head(queues)):
                event, record = head
                is_covered = record.offset < self._lanes[event.kind].covered
                if is_covered or (queues.starts and queues.ends):
                    yield vehicle_id

    def _next_turn(self, vehicle_id: str, queues: Queues) -> _Turn | None:
        """None until it is known which event goes next."""
        starts, ends, fixes = queues
        is_overfull = len(starts) + len(ends) + len(fixes) > self._max_held_events
        if fixes and blocks_a_start(starts, fixes[0][0]):
            return Kind.START, 0
        head = earlier_head(queues)
        if head is None or (fixes and fix_precedes(fixes[0][0], head[0])):
            may_go = is_overfull or self._is_first_fix_due(vehicle_id, queues)
            return (Kind.POSITION, 0) if may_go else None

        event, record = head
        if event.kind is Kind.START and ends and self._runs_into_erasure(event, queues):
            event.private = True
        lane, others = self._lanes[event.kind], ends if event.kind is Kind.START else starts
        covered = is_overfull or record.offset < lane.covered
        if not (others or covered):
            return None
        if self._follows_fixes and len(fixes) < LOOKAHEAD and not covered:
            return None
        if fixes and (index := overdue_fix(fixes, event)) is not None:
            return Kind.POSITION, index
        if self._is_hidden(event):
            return event.kind, 0
        graced = is_overfull or record.offset < lane.graced
        model = self._vehicles.model_of(vehicle_id)
        kind = next_kind(event, others, model, covered=covered, graced=graced)
        return None if kind is None else (kind, 0)

    def _is_first_fix_due(self, vehicle_id: str, queues: Queues) -> bool:
        """Whether no start or end that precedes it can still come."""
        if queues.starts and queues.ends:
            return True
        lane, offset = self._lanes[Kind.POSITION], queues.fixes[0][1].offset
        if offset >= lane.covered:
            return False
        # A fix of a parked vehicle may have overtaken the start of its trip.
        if queues.starts or offset < lane.graced:
            return True
        vehicle = self._vehicles.glance_at(vehicle_id)
        is_hidden_trip = vehicle.may_hide and vehicle.hiding.gate.trip_under_way is not None
        return is_hidden_trip or vehicle.tracked.trip is not None

    def _runs_into_erasure(self, start: TripEvent, queues: Queues) -> bool:
        """In a replay its end can tell, before the start is published."""
        erasure = self._vehicles.erasure_of(start.vehicle_id)
        end = end_of(start, queues) if erasure.periods else None
        return end is not None and erasure.covers(start.time_us, end.time_us)

    def _is_hidden(self, event: TripEvent) -> bool:
        """The model has no partner for such a start or end, so there is none to wait for."""
        if event.kind is Kind.START:
            return event.private
        vehicle = self._vehicles[event.vehicle_id]
        return vehicle.may_hide and vehicle.hiding.gate.span_of(vehicle.tracked, event) is not None
