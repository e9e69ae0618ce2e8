"""Where the inputs begin and end, asked of each leader by itself."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from aiokafka.protocol.offset import OffsetRequest, OffsetResetStrategy

from ...streams.kafka.settings import KafkaSettings
from ...streams.kafka.transactions import TransactionError
from ..group.client import FailoverClient

# One offset for each input, in the order of `KafkaSettings.input_topics`.
Offsets = tuple[int, ...]
# None if any of the partition's leaders is missing, silent or unsure.
Answer = asyncio.Task[Offsets | None]

_FAILOVER_S = 15
_CONSUMER = -1
_READ_UNCOMMITTED = 0


class InputOffsets:
    """Asks for the inputs' first and end offsets, on connections that no long poll holds up.

    An end includes transactions that are still open. So a worker that has seen one topic's share
    of a transaction waits for the others'. It is never too early, unlike the end that a fetch
    shows: a new leader refuses this question until its followers have caught up (KIP-207).
    """

    def __init__(self, kafka: KafkaSettings) -> None:
        self._topics = kafka.input_topics
        self._client = FailoverClient(kafka)

    async def start(self) -> None:
        await self._client.bootstrap()
        await self._client.set_topics(self._topics)

    async def stop(self) -> None:
        self._client.hang_up()
        await self._client.close()

    def ends(self, partitions: Iterable[int]) -> dict[int, Answer]:
        """Each partition's answer comes as soon as its own leaders have given theirs."""
        return self._ask(OffsetResetStrategy.LATEST, partitions)

    async def bounds(self, partition: int) -> tuple[Offsets, Offsets]:
        """Its beginnings and its ends, waiting out a failover if need be."""
        deadline_s = time.monotonic() + _FAILOVER_S
        while time.monotonic() < deadline_s:
            beginnings = await self._ask(OffsetResetStrategy.EARLIEST, [partition])[partition]
            ends = await self.ends([partition])[partition]
            if beginnings and ends:
                return beginnings, ends
            await asyncio.sleep(0.2)
        raise TransactionError("Kafka does not say where its inputs end; one may have no leader")

    def _ask(self, which: int, partitions: Iterable[int]) -> dict[int, Answer]:
        inputs = {n: [TopicPartition(topic, n) for topic in self._topics] for n in partitions}
        by_leader = defaultdict(list)
        for tps in inputs.values():
            for tp in tps:
                by_leader[self._client.cluster.leader_for_partition(tp)].append(tp)
        replies: dict[TopicPartition, asyncio.Task[dict[TopicPartition, int]]] = {}
        for leader, tps in by_leader.items():
            replies |= dict.fromkeys(tps, asyncio.create_task(self._ask_leader(leader, which, tps)))

        async def answer(tps: list[TopicPartition]) -> Offsets | None:
            found = [(await asyncio.shield(replies[tp])).get(tp, -1) for tp in tps]
            return None if min(found) < 0 else tuple(found)

        return {number: asyncio.create_task(answer(tps)) for number, tps in inputs.items()}

    async def _ask_leader(
        self, leader: int | None, which: int, tps: list[TopicPartition]
    ) -> dict[TopicPartition, int]:
        if leader is None or leader < 0:
            return {}
        by_topic = defaultdict(list)
        for topic, partition in tps:
            by_topic[topic].append((partition, which))
        request = OffsetRequest(_CONSUMER, _READ_UNCOMMITTED, list(by_topic.items()))
        try:
            reply = await self._client.send(leader, request)
        except KafkaError:
            return {}
        return {
            TopicPartition(topic, partition): offset
            for topic, answers in reply.topics
            for partition, error, _timestamp, offset, *_ in answers
            if not error
        }
