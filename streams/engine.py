"""One partition's work with no broker in sight: decode, order, apply, and hand back a batch.

A worker commits each batch to Kafka and RocksDB, and a direct run to files and memory. Both run
this same engine, which is why they cannot disagree.
"""

import logging
import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import cast

from tripcast.schemas.dead_letters import Origin, Reason, Rejection, dead_letter
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.outputs import Prediction, Regret
from tripcast.streams.batch import Batch
from tripcast.streams.held import HeldEvents
from tripcast.streams.inbox import Inbox, Record
from tripcast.streams.keying import KeyingCheck
from tripcast.streams.ordering import Waiting, earlier_head, next_kind
from tripcast.streams.rules import Rules
from tripcast.streams.state import HELD_PREFIX, Store, held_key, unpack_held
from tripcast.streams.vehicles import ModelError, Vehicles

log = logging.getLogger(__name__)

_DAY_S = 86_400
_ERASURES_A_BATCH = 500
# What a batch's vehicles may take however small the cache is, so that it is worth a transaction.
_BATCH_VEHICLE_BYTES = 32 * 2**20
# Taken before any is applied. A vehicle's events then go together, while the CPU has it cached.
_RUN_EVENTS = 1500
# A longer key is not worth a guess.
_KEY_BYTES = 1024


@dataclass(frozen=True)
class Source:
    """The Kafka partition that an engine reads. A direct run has none."""

    topics: tuple[str, str]
    partition: int
    keying: KeyingCheck


class Engine:
    def __init__(
        self, rules: Rules, store: Store, inbox: Inbox, source: Source | None = None
    ) -> None:
        self.inbox = inbox
        self.held = HeldEvents()
        self.vehicles = Vehicles(rules.model, store)
        self._settings = rules.engine
        self._learn_before_us = rules.engine.learn_before_us or 0
        self._decoder = EventDecoder(rules.events)
        self._source = source
        self._batch = Batch()
        self._room = 0
        self._most_cached_bytes = 0
        # Dicts with no values are ordered sets.
        self._to_examine: dict[str, None] = {}
        self._to_erase: dict[str, None] = {}
        self._erasures: dict[str, int] = {}
        self._swept_day = 0
        self._sweep_after: tuple[int, int] | None = None
        self._sweep_from = b""
        self._unreadable_held: list[tuple[Kind, Record, Rejection]] = []
        self._restore_held(store)

    def forget(self, erasures: Iterable[tuple[str, int]]) -> None:
        """Erase these vehicles, and from now on drop their events from before these times."""
        for vehicle_id, before_us in erasures:
            if before_us > self._erasures.get(vehicle_id, 0):
                self._erasures[vehicle_id] = before_us
                self._to_erase[vehicle_id] = None

    def has_work(self, now_s: float) -> bool:
        return bool(
            self._to_examine
            or self._to_erase
            or self._unreadable_held
            or self._sweep_is_due(now_s)
            or self._kind_to_take() is not None
            or self.inbox.can_advance(now_s, self._settings.grace_s)
        )

    def upcoming_vehicles(self) -> list[str]:
        """A guess at those that the next step will use, in order. A wrong one only costs time."""
        due = filter(self._may_advance, islice(self._to_examine, _RUN_EVENTS))
        lanes = zip_longest(*(lane.records for lane in self.inbox.lanes))
        keys = (record.key for pair in lanes for record in pair if record)
        untaken = (key.decode(errors="replace") for key in keys if key and len(key) <= _KEY_BYTES)
        return list(dict.fromkeys(islice(chain(due, untaken), _RUN_EVENTS)))

    def step(self, now_s: float, cache_bytes: int) -> Batch:
        """Do a bounded amount of work. Store the batch's writes before the next step."""
        batch = self._batch = Batch()
        self.vehicles.keep_within(cache_bytes)
        if self._to_erase:
            self._erase()
        elif self._sweep_is_due(now_s):
            self._expire_idle(now_s)
        else:
            self._room = self._settings.batch_events
            self._most_cached_bytes = max(cache_bytes, _BATCH_VEHICLE_BYTES)
            self._process(now_s)
            self.vehicles.flush(batch.writes, int(now_s // _DAY_S), self._erasures)
            self.held.flush(batch.writes)
        return batch

    def _process(self, now_s: float) -> None:
        while self._unreadable_held:
            kind, record, rejection = self._unreadable_held.pop()
            self._refuse(kind, record, rejection, record.received_us)
            self._batch.writes[held_key(kind, record.offset)] = None
        self._examine()
        left = self._settings.batch_events
        while self._has_room() and (taken := self._take_run(min(left, _RUN_EVENTS))):
            left -= taken
            self._examine()
        if self.inbox.advance(now_s, self._settings.grace_s):
            for kind in Kind:
                waiting = self.held.vehicles_below(kind, self.inbox.lanes[kind].covered)
                self._to_examine.update(dict.fromkeys(waiting))
            self._examine()

    def _take_run(self, most: int) -> int:
        batch, lanes, taken = self._batch, self.inbox.lanes, [0, 0]
        for _ in range(most):
            if batch.is_full or (kind := self._kind_to_take()) is None:
                break
            taken[kind] += 1
            self._take(kind, lanes[kind].take())
        batch.tally.update(starts=taken[Kind.START], ends=taken[Kind.END])
        return sum(taken)

    def _kind_to_take(self) -> Kind | None:
        starts, ends = self.held.by_offset
        return self.inbox.next_kind(len(starts), len(ends))

    def _has_room(self) -> bool:
        return (
            self._room > 0
            and not self._batch.is_full
            and self.vehicles.cached_bytes <= self._most_cached_bytes
        )

    def _take(self, kind: Kind, record: Record) -> None:
        event = self._decoder.decode(kind, record.key, record.value, record.received_us)
        if isinstance(event, Rejection):
            self._refuse(kind, record, event, record.received_us)
        elif _predates(event, record, self._erasures.get(event.vehicle_id, 0)):
            self._batch.tally["erased_events"] += 1
        else:
            if self._source and kind is Kind.START:
                self._source.keying.see_start(cast(bytes, record.key))
            self.held.add(Waiting(event, record))
            self._to_examine[event.vehicle_id] = None

    def _examine(self) -> None:
        for vehicle_id in list(islice(self._to_examine, self._room)):
            if not self._has_room():
                return
            del self._to_examine[vehicle_id]
            self._advance(vehicle_id)

    def _may_advance(self, vehicle_id: str) -> bool:
        if not (queues := self.held.queues.get(vehicle_id)):
            return False
        event, record = earlier_head(queues)
        return all(queues) or record.offset < self.inbox.lanes[event.kind].covered

    def _advance(self, vehicle_id: str) -> None:
        """Apply the vehicle's held events for as long as it is known which goes next."""
        while queues := self.held.queues.get(vehicle_id):
            event, record = earlier_head(queues)
            lane, others = self.inbox.lanes[event.kind], queues[1 - event.kind]
            overfull = len(queues[0]) + len(queues[1]) > self._settings.max_held_events
            covered = overfull or record.offset < lane.covered
            if not (others or covered):
                return
            if not self._has_room():
                self._to_examine[vehicle_id] = None
                return
            graced = overfull or record.offset < lane.graced
            vehicle = self.vehicles.get(vehicle_id)
            kind = next_kind(event, others, vehicle, covered=covered, graced=graced)
            if kind is None:
                return
            self._apply(*self.held.pop(vehicle_id, kind))

    def _apply(self, event: TripEvent, record: Record) -> None:
        self._room -= 1
        batch = self._batch
        # The vehicle's own record of an erasure counts too, should the topic ever lose it.
        erased_us = self.vehicles.erased_before_us(event.vehicle_id)
        if _predates(event, record, max(erased_us, self._erasures.get(event.vehicle_id, 0))):
            batch.tally["erased_events"] += 1
            return
        try:
            outcome = self._misrouted(event, record) or self.vehicles.apply(event, batch.tally)
        except ModelError as error:
            outcome = self._model_failure(error, event.kind, record)
        if isinstance(outcome, Rejection):
            # The time of an event that is refused for its age is not to be trusted.
            is_misdated = outcome.reason is Reason.TOO_OLD
            time_us = record.received_us if is_misdated else event.time_us
            self._refuse(event.kind, record, outcome, time_us)
        elif outcome is None:
            pass
        elif event.time_us < self._learn_before_us:
            batch.tally["unpublished_events"] += 1
        elif event.kind is Kind.START:
            batch.add_prediction(record.key, cast(Prediction, outcome))
        else:
            batch.add_regret(record.key, cast(Regret, outcome))

    def _misrouted(self, event: TripEvent, record: Record) -> Rejection | None:
        if self._source is None or event.kind is Kind.START:
            return None
        if self.vehicles.get(event.vehicle_id).has_start_for(event):
            return None
        return self._source.keying.check_lone_end(cast(bytes, record.key))

    def _model_failure(self, error: ModelError, kind: Kind, record: Record) -> Rejection:
        cause = error.__cause__ or error
        name = type(cause).__name__
        # The exception's own text is left out, since it may quote a position.
        frames = "".join(traceback.format_tb(cause.__traceback__))
        log.error("The model raised %s on %s:\n%s", name, self._origin(kind, record), frames)
        return Rejection(
            Reason.MODEL_ERROR,
            f"the model raised {name} on this event and learned nothing; please report the bug",
        )

    def _refuse(self, kind: Kind, record: Record, rejection: Rejection, time_us: int) -> None:
        if time_us < self._learn_before_us:
            self._batch.tally["unpublished_events"] += 1
        else:
            letter = dead_letter(rejection, record.key, record.value, self._origin(kind, record))
            self._batch.add_dead_letter(record.key, letter)

    def _origin(self, kind: Kind, record: Record) -> Origin:
        origin: Origin = {"line": record.line} if record.line else {}
        if self._source:
            origin["topic"] = self._source.topics[kind]
            origin["partition"] = self._source.partition
            origin["offset"] = record.offset
        return origin

    def _restore_held(self, store: Store) -> None:
        for stored_key, stored in store.scan(HELD_PREFIX):
            kind, record = unpack_held(stored_key, stored)
            event = self._decoder.decode(kind, record.key, record.value, record.received_us)
            if isinstance(event, Rejection):  # A limit was lowered while it waited.
                self._unreadable_held.append((kind, record, event))
            else:
                self.held.add(Waiting(event, record), stored=True)
                self._to_examine[event.vehicle_id] = None

    def _erase(self) -> None:
        batch = self._batch
        for vehicle_id in list(islice(self._to_erase, _ERASURES_A_BATCH)):
            del self._to_erase[vehicle_id]
            if self.vehicles.erase(vehicle_id, batch.writes, self._erasures[vehicle_id]):
                batch.erased.append(vehicle_id)
                batch.tally["erased_vehicles"] += 1

    def _sweep_is_due(self, now_s: float) -> bool:
        """Once a day, after reading all that had come by then: a backlog is not idleness."""
        if self._settings.expire_idle_days is None or now_s // _DAY_S <= self._swept_day:
            return False
        if self._sweep_after is None:
            self._sweep_after = self.inbox.end_offsets
        return self._sweep_after is not None and self.inbox.has_taken(self._sweep_after)

    def _expire_idle(self, now_s: float) -> None:
        today = int(now_s // _DAY_S)
        before_day = today - (self._settings.expire_idle_days or 0)
        idle, self._sweep_from = self.vehicles.idle(before_day, self._sweep_from, _ERASURES_A_BATCH)
        batch = self._batch
        for vehicle_id in idle:
            if vehicle_id not in self.held.queues:
                batch.tally["erased_vehicles"] += self.vehicles.erase(vehicle_id, batch.writes)
        if not self._sweep_from:
            self._swept_day, self._sweep_after = today, None


def _predates(event: TripEvent, record: Record, erasure_us: int) -> bool:
    """By either clock, since a vehicle's own may run ahead."""
    return event.time_us < erasure_us or record.received_us < erasure_us
