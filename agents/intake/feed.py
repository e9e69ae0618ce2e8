"""Rounds of fetching: keep each running partition's inbox filled, and no fuller than it needs."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from aiokafka import TopicPartition
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    IllegalStateError,
    KafkaError,
    NoOffsetForPartitionError,
    TopicAuthorizationFailedError,
)

from tripcast.agents.faust_internals import BatchApp
from tripcast.agents.intake.fetching import POLL_S, Fetched, InputOffsets, Reading, Stretch, fetch
from tripcast.agents.partition import Partition
from tripcast.schemas.errors import TripcastError
from tripcast.streams.engine.inbox import Inbox

log = logging.getLogger(__name__)

_END_OFFSETS_EVERY_S = 0.25
_GROUP_OFFSETS_EVERY_S = 2.0
_LANE_BYTES = 4 * 2**20
# A partition that is further behind than this has a backlog, and nothing to gain by waiting.
_LIVE_RECORDS = 500
# A first reading gives what the client fetched ahead, a second the rest, and a third covers that.
_FURTHER_READINGS = 2


class Feed:
    def __init__(
        self,
        topics: tuple[str, str],
        offsets: InputOffsets,
        most_buffered: int,
        gather_s: float,
        more_is_coming: Callable[[], bool],
    ) -> None:
        self._topics = topics
        self._offsets = offsets
        self._most_buffered = most_buffered
        self._gather_s = gather_s
        self._more_is_coming = more_is_coming
        # Where the consumer stands in each input, and for which run of its partition.
        self._cursors: dict[TopicPartition, tuple[Inbox, int]] = {}
        self._asked_s = self._next_round_s = 0.0
        self._reported: dict[TopicPartition, int] = {}

    async def round(self, app: BatchApp, partitions: list[Partition]) -> list[Fetched]:
        running = [(each, each.engine.inbox) for each in partitions if each.engine]
        if not running:
            await asyncio.sleep(POLL_S)
            await self._raise_group_errors(app)
            return []
        inboxes = {each.number: inbox for each, inbox in running}
        readings = await self._catch_up(app, inboxes)
        return [
            Fetched(each.number, inbox, readings[each.number])
            for each, inbox in running
            if each.needs_waking
            or any(reading.has_moved or reading.end_offsets for reading in readings[each.number])
        ]

    async def keep_reporting(self, app: BatchApp, partitions: dict[int, Partition]) -> None:
        while True:
            await asyncio.sleep(_GROUP_OFFSETS_EVERY_S)
            await self.report(app, list(partitions.values()))

    async def report(self, app: BatchApp, partitions: list[Partition]) -> None:
        """Commit the group's offsets. They only show the lag to the usual tools."""
        offsets = {
            tp: position
            for each in partitions
            if each.committed_positions
            for tp, position in zip(
                self._inputs_of(each.number), each.committed_positions, strict=True
            )
        }
        if offsets and offsets != self._reported:
            with suppress(KafkaError, TimeoutError):
                async with asyncio.timeout(2):
                    await app.with_consumer(lambda consumer: consumer.commit(offsets))
                self._reported = offsets

    async def _catch_up(self, app: BatchApp, inboxes: dict[int, Inbox]) -> dict[int, list[Reading]]:
        """Live, let events gather, and then read on until the engine need not hold them."""
        await asyncio.sleep(self._next_round_s - time.monotonic())
        latest = await self._read(app, inboxes, POLL_S)
        readings = {number: [reading] for number, reading in latest.items()}
        has_backlog = any(each.unfetched > _LIVE_RECORDS for each in latest.values())
        if has_backlog or not any(each.has_moved for each in latest.values()):
            return readings
        self._next_round_s = time.monotonic() + self._gather_s
        for _ in range(_FURTHER_READINGS):
            if not any(each.unfetched for each in latest.values()):
                break
            latest = await self._read(app, inboxes, POLL_S / 5)
            for number, reading in latest.items():
                readings[number].append(reading)
        return readings

    async def _read(
        self, app: BatchApp, inboxes: dict[int, Inbox], wait_s: float
    ) -> dict[int, Reading]:
        stretches = await self._fetch(app, inboxes, wait_s)
        # Read before the end offsets are asked for, or it could vouch for ones that are too old.
        more_is_coming = self._more_is_coming()
        end_offsets = {}
        has_moved = any(stretch.has_moved for stretch in stretches.values())
        if has_moved or time.monotonic() - self._asked_s > _END_OFFSETS_EVERY_S:
            self._asked_s = time.monotonic()
            end_offsets = await self._offsets.ends(list(inboxes))
        readings = {}
        for number in inboxes:
            starts, ends = (stretches.get(tp) for tp in self._inputs_of(number))
            readings[number] = Reading((starts, ends), end_offsets.get(number), more_is_coming)
        return readings

    async def _fetch(
        self, app: BatchApp, inboxes: dict[int, Inbox], wait_s: float
    ) -> dict[TopicPartition, Stretch]:
        wanted, sought = {}, set()
        for number, inbox in inboxes.items():
            for tp, lane in zip(self._inputs_of(number), inbox.lanes, strict=True):
                if len(lane.records) < self._most_buffered and lane.buffered_bytes < _LANE_BYTES:
                    owner, offset = self._cursors.get(tp, (None, 0))
                    wanted[tp] = offset if owner is inbox else lane.fetched_to
                    if owner is inbox:
                        sought.add(tp)
        if not wanted:
            await asyncio.sleep(POLL_S / 5)
            return {}
        try:
            stretches = await app.with_consumer(
                lambda consumer: fetch(consumer, wanted, sought, wait_s)
            )
        except (KafkaError, TimeoutError) as error:
            _raise_if_lasting(error)
            # These only mean that a rebalance overtook the fetch. Recovery sorts out the rest,
            # such as an offset that is gone.
            if not isinstance(error, IllegalStateError | NoOffsetForPartitionError | TimeoutError):
                log.warning("Fetching failed, so the partitions are recovered: %r", error)
                app.rejoin()
            self._cursors.clear()
            await asyncio.sleep(POLL_S)
            return {}
        for tp, stretch in stretches.items():
            self._cursors[tp] = inboxes[tp.partition], stretch.next_offset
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
