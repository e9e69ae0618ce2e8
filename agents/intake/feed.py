"""Rounds of fetching: keep each running partition's inbox filled, and no fuller than it needs."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np
from aiokafka import TopicPartition
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    IllegalStateError,
    KafkaError,
    NoOffsetForPartitionError,
    OffsetOutOfRangeError,
    TopicAuthorizationFailedError,
)

from ...schemas.errors import TripcastError
from ...streams.engine.engine import Engine
from ...streams.engine.inbox import Inbox
from ...streams.kafka.transactions import TransactionError
from ..group.faust_internals import BatchApp
from .fetching import POLL_S, Fetched, Reading, Stretch, fetch
from .input_offsets import Answer, InputOffsets
from .stalls import Stalls

log = logging.getLogger(__name__)

_END_OFFSETS_EVERY_S = 0.25
# How long a round waits for end offsets. Later ones are handed over with a later round.
_END_OFFSETS_WAIT_S = 0.1
_LANE_BYTES = 4 * 2**20
# A partition that is further behind than this has a backlog, and nothing to gain by waiting.
_LIVE_RECORDS = 500
# A first reading gives what the client fetched ahead, a second the rest, and a third covers that
# in the other topics, if there are any.
_FURTHER_READINGS = 2
# How long events gather, by how many fixes come in a second. A transaction costs as much as ten,
# which matters only on a busy worker. On a very busy one, the work itself adds to the wait. Starts
# and ends do not count: each costs so much more that they would gain little by waiting.
_GATHER_S = {500: 0.08, 1900: 0.34, 2500: 0.34, 5000: 0.22}


class FedPartition(Protocol):
    """What the feed needs of a partition that the worker owns."""

    number: int

    @property
    def engine(self) -> Engine | None: ...

    @property
    def needs_waking(self) -> bool: ...

    def fail(self, error: TransactionError) -> None: ...


class _Question(NamedTuple):
    """A request for one partition's end offsets."""

    inbox: Inbox
    answer: Answer
    # As of before the request, or it could vouch for end offsets that are too old.
    more_is_coming: bool


class Feed:
    """Fetches for all running partitions at once, and lets none of them wait for another.

    End offsets only count for records that were fetched before they were asked for. So a partition
    whose leaders are slow to answer sits out the fetching until they have.
    """

    def __init__(
        self,
        topics: tuple[str, ...],
        offsets: InputOffsets,
        most_buffered: int,
        gather_ms: int | None,
        more_is_coming: Callable[[], bool],
    ) -> None:
        self.stalls = Stalls(topics)
        self._topics = topics
        self._offsets = offsets
        self._most_buffered = most_buffered
        self._gather_ms = gather_ms
        self._more_is_coming = more_is_coming
        # Where the consumer stands in each input, and for which run of its partition.
        self._cursors: dict[TopicPartition, tuple[Inbox, int]] = {}
        # The cursors that the consumer is known to agree with.
        self._sought: set[TopicPartition] = set()
        self._questions: dict[int, _Question] = {}
        self._asked_s = self._next_round_s = self._last_round_s = 0.0

    async def round(self, app: BatchApp, partitions: Iterable[FedPartition]) -> list[Fetched]:
        """What has come for the partitions, if they have anything to do."""
        running = [(each, each.engine.inbox) for each in partitions if each.engine]
        inboxes = {each.number: inbox for each, inbox in running}
        readings: dict[int, list[Reading]] = {number: [] for number in inboxes}
        if running:
            try:
                await self._catch_up(app, inboxes, readings)
            except OffsetOutOfRangeError as error:
                (gone,) = error.args[0]
                for each, _ in running:
                    if each.number == gone.partition:
                        each.fail(TransactionError(f"{gone.topic} no longer has its next offset"))
        else:
            await asyncio.sleep(POLL_S)
            await self._raise_group_errors(app)
        self.stalls.watch(readings)
        return [
            Fetched(each.number, inbox, readings[each.number])
            for each, inbox in running
            if each.needs_waking
            or any(reading.has_moved or reading.end_offsets for reading in readings[each.number])
        ]

    async def _catch_up(
        self, app: BatchApp, inboxes: dict[int, Inbox], readings: dict[int, list[Reading]]
    ) -> None:
        """Live, let events gather, and then read on until the engine need not hold them."""
        await asyncio.sleep(self._next_round_s - time.monotonic())
        latest = await self._read(app, inboxes, readings, POLL_S)
        has_backlog = any(each.unfetched > _LIVE_RECORDS for each in latest)
        if has_backlog or not any(each.has_moved for each in latest):
            return
        began_s = time.monotonic()
        for _ in range(_FURTHER_READINGS if len(self._topics) > 1 else 1):
            if not any(each.unfetched for each in latest):
                break
            latest = await self._read(app, inboxes, readings, POLL_S / 5)
        fixes = sum(each.position_count(inboxes[n]) for n, own in readings.items() for each in own)
        self._next_round_s = began_s + self._gather_s(fixes / (began_s - self._last_round_s))
        self._last_round_s = began_s

    def _gather_s(self, fixes_a_second: float) -> float:
        if self._gather_ms is not None:
            return self._gather_ms / 1000
        return float(np.interp(fixes_a_second, [*_GATHER_S], [*_GATHER_S.values()]))

    async def _read(
        self,
        app: BatchApp,
        inboxes: dict[int, Inbox],
        readings: dict[int, list[Reading]],
        wait_s: float,
    ) -> list[Reading]:
        """Fetch, then ask for the end offsets. Adds to `readings`, and returns this fetch's."""
        for number, reading in self._answered(inboxes, {}).items():
            readings[number].append(reading)
        free = {number: inbox for number, inbox in inboxes.items() if number not in self._questions}
        stretches = await self._fetch(app, free, wait_s)
        has_moved = any(stretch.has_moved for stretch in stretches.values())
        if free and (has_moved or time.monotonic() - self._asked_s > _END_OFFSETS_EVERY_S):
            self._asked_s, more_is_coming = time.monotonic(), self._more_is_coming()
            answers = self._offsets.ends(free)
            for number, answer in answers.items():
                self._questions[number] = _Question(free[number], answer, more_is_coming)
            await asyncio.wait(answers.values(), timeout=_END_OFFSETS_WAIT_S)
        latest = {number: Reading(self._share(stretches, number), None, True) for number in free}
        latest |= self._answered(inboxes, stretches)
        for number, reading in latest.items():
            readings[number].append(reading)
        return list(latest.values())

    def _answered(
        self, inboxes: dict[int, Inbox], stretches: dict[TopicPartition, Stretch]
    ) -> dict[int, Reading]:
        """Take the questions that are answered, and drop those of runs that have ended."""
        readings = {}
        for number, (inbox, answer, more_is_coming) in list(self._questions.items()):
            if inboxes.get(number) is not inbox:
                del self._questions[number]
            elif answer.done():
                del self._questions[number]
                share = self._share(stretches, number)
                readings[number] = Reading(share, answer.result(), more_is_coming)
        return readings

    def _share(
        self, stretches: dict[TopicPartition, Stretch], partition: int
    ) -> tuple[Stretch | None, ...]:
        return tuple(map(stretches.get, self._inputs_of(partition)))

    async def _fetch(
        self, app: BatchApp, inboxes: dict[int, Inbox], wait_s: float
    ) -> dict[TopicPartition, Stretch]:
        wanted = {}
        for number, inbox in inboxes.items():
            for tp, lane in zip(self._inputs_of(number), inbox.lanes, strict=True):
                if len(lane.records) < self._most_buffered and lane.buffered_bytes < _LANE_BYTES:
                    owner, wanted[tp] = self._cursors.get(tp, (None, 0))
                    if owner is not inbox:
                        wanted[tp] = lane.fetched_to
                        self._sought.discard(tp)
        if not wanted:
            await asyncio.sleep(POLL_S / 5)
            return {}
        try:
            stretches = await app.with_consumer(
                lambda consumer: fetch(consumer, wanted, self._sought, wait_s)
            )
        except (KafkaError, TimeoutError) as error:
            self._sought.clear()
            _raise_if_lasting(error)
            if isinstance(error, OffsetOutOfRangeError):
                raise
            # These only mean that a rebalance overtook the fetch.
            if not isinstance(error, IllegalStateError | NoOffsetForPartitionError | TimeoutError):
                log.warning("Fetching failed, and is tried again: %r", error)
            await asyncio.sleep(POLL_S)
            return {}
        for tp, stretch in stretches.items():
            self._cursors[tp] = inboxes[tp.partition], stretch.next_offset
        self._sought.update(stretches)
        return stretches

    async def _raise_group_errors(self, app: BatchApp) -> None:
        """Polling also tells the group that a worker with nothing to fetch is alive."""
        nothing = TopicPartition(self._topics[0], -1)
        try:
            async with asyncio.timeout(1):
                await app.with_consumer(lambda consumer: consumer.getmany(nothing))
        except TimeoutError:
            pass
        except KafkaError as error:
            _raise_if_lasting(error)
            log.warning("The consumer group reports: %r", error)

    def _inputs_of(self, partition: int) -> list[TopicPartition]:
        return [TopicPartition(topic, partition) for topic in self._topics]


def _raise_if_lasting(error: Exception) -> None:
    if isinstance(error, GroupAuthorizationFailedError | TopicAuthorizationFailedError):
        raise TripcastError(f"Kafka refuses: {error}; grant the ACLs in docs/security.md")
    if getattr(error, "message", "") in ("INVALID_SESSION_TIMEOUT", "INCONSISTENT_GROUP_PROTOCOL"):
        raise TripcastError(
            f"the consumer group refuses this worker ({error}); check that the broker allows "
            "--session-timeout-s, and that no other program uses the --app-id as its group"
        )
