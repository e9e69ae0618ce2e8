"""One partition's work with no broker in sight: decode, order, apply, and hand back a batch.

A worker commits each batch to Kafka and RocksDB, and a direct run to files and memory. Both run
this same engine, which is why they cannot disagree.
"""

import logging
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from typing import cast

from tripcast.schemas.dead_letters import Origin, Reason, Rejection, dead_letter
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import TRIP_KINDS, Kind, TripEvent
from tripcast.schemas.outputs import Prediction, Regret
from tripcast.schemas.times import DAY_S
from tripcast.streams.engine.batch import Batch
from tripcast.streams.engine.forgetting import Erasures, IdleSweep
from tripcast.streams.engine.held import HeldEvents
from tripcast.streams.engine.inbox import Inbox, Record
from tripcast.streams.engine.keying import KeyingCheck
from tripcast.streams.engine.ordering import Waiting, earlier_head, next_kind
from tripcast.streams.engine.rules import Rules
from tripcast.streams.state.cache import ModelError, Vehicles
from tripcast.streams.state.keys import HELD_PREFIX, Store, held_key, unpack_held

log = logging.getLogger(__name__)

# What a batch's vehicles may take however small the cache is, so that it is worth a transaction.
_BATCH_VEHICLE_BYTES = 8 * 2**20
# The most of the cache's memory that held events take from the vehicles.
_HELD_SHARE = 0.75
# Beyond this many events a vehicle, loading is too rare to be worth more memory.
_GATHERED_A_VEHICLE = 8
# Taken before any is applied. A vehicle's events then go together, while the CPU has it cached.
_RUN_EVENTS = 1500
# A longer key is not worth a guess.
_KEY_BYTES = 1024
_TAKEN = "starts", "ends"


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
        self._most_cached_bytes = self._most_held_bytes = 0
        # A dict with no values is an ordered set.
        self._to_examine: dict[str, None] = {}
        self._erasures = Erasures(self.vehicles)
        self._sweep = IdleSweep(self.vehicles, inbox, rules.engine.expire_idle_days)
        self._unreadable_held: list[tuple[Kind, Record, Rejection]] = []
        self._restore_held(store)

    def forget(self, erasures: Iterable[tuple[str, int]]) -> None:
        """Erase these vehicles, and from now on drop their events from before these times."""
        self._erasures.add(erasures)

    def has_work(self, now_s: float) -> bool:
        return bool(
            self._to_examine
            or self._erasures.are_due
            or self._unreadable_held
            or self._sweep.is_due(now_s)
            or self._kind_to_take() is not None
            or self.inbox.can_advance(now_s, self._settings.grace_s)
        )

    def upcoming_vehicles(self, cache_bytes: int) -> list[str]:
        """What to read ahead for the next step, in order. A wrong guess only costs time."""
        self._share_memory(cache_bytes)
        due = filter(self._may_advance, islice(self._to_examine, _RUN_EVENTS))
        lanes = zip_longest(*(lane.records for lane in self.inbox.lanes))
        keys = (record.key for pair in lanes for record in pair if record)
        untaken = (key.decode(errors="replace") for key in keys if key and len(key) <= _KEY_BYTES)
        return self.vehicles.worth_reading(_distinct(islice(chain(due, untaken), _RUN_EVENTS)))

    def step(self, now_s: float, cache_bytes: int) -> Batch:
        """Do a bounded amount of work. Store the batch's writes before the next step."""
        batch = self._batch = Batch()
        self._share_memory(cache_bytes)
        if self._erasures.are_due:
            self._erasures.erase_some(batch)
        elif self._sweep.is_due(now_s):
            self._sweep.erase_some(batch, now_s, spared=self.held.queues)
        else:
            self._room = self._settings.batch_events
            self._process(now_s)
            self.vehicles.flush(batch.writes, int(now_s // DAY_S), self._erasures.before_us)
            self.held.flush(batch.writes)
        return batch

    def _share_memory(self, cache_bytes: int) -> None:
        self._most_held_bytes = int(_HELD_SHARE * cache_bytes)
        for_vehicles = cache_bytes - min(self.held.memory_bytes, self._most_held_bytes)
        self._most_cached_bytes = max(for_vehicles, _BATCH_VEHICLE_BYTES)
        self.vehicles.keep_within(for_vehicles)

    def _process(self, now_s: float) -> None:
        while self._unreadable_held:
            kind, record, rejection = self._unreadable_held.pop()
            self._refuse(kind, record, rejection, record.received_us)
            self._batch.writes[held_key(kind, record.offset)] = None
        left = self._settings.batch_events
        if self._should_gather():
            left -= self._take_run(left)
        self._examine()
        while self._has_room() and (taken := self._take_run(min(left, _RUN_EVENTS))):
            left -= taken
            self._examine()
        if self.inbox.advance(now_s, self._settings.grace_s):
            for kind in TRIP_KINDS:
                waiting = self.held.vehicles_below(kind, self.inbox.lanes[kind].covered)
                self._to_examine.update(dict.fromkeys(waiting))
            self._examine()

    def _should_gather(self) -> bool:
        """Whether to hold more of a backlog, so that one load of a vehicle serves several trips.

        A vehicle takes the room of a hundred events, so this is the better use of a full cache.
        """
        return (
            self.vehicles.is_full
            and self.held.memory_bytes < self._most_held_bytes
            and len(self.held) <= _GATHERED_A_VEHICLE * len(self.held.queues)
        )

    def _take_run(self, most: int) -> int:
        for taken in range(most):
            if self._batch.is_full or (kind := self._kind_to_take()) is None:
                return taken
            self._batch.tally[_TAKEN[kind]] += 1
            self._take(kind, self.inbox.lanes[kind].take())
        return most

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
        elif _predates(event, record, self._erasures.before_us.get(event.vehicle_id, 0)):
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
        erased_us = max(erased_us, self._erasures.before_us.get(event.vehicle_id, 0))
        if _predates(event, record, erased_us):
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


def _distinct(names: Iterable[str]) -> Iterator[str]:
    seen = set()
    for name in names:
        if name not in seen:
            seen.add(name)
            yield name


def _predates(event: TripEvent, record: Record, erasure_us: int) -> bool:
    """By either clock, since a vehicle's own may run ahead."""
    return event.time_us < erasure_us or record.received_us < erasure_us
