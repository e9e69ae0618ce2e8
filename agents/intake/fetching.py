"""Fetch both inputs for all running partitions, and learn where each of them ends."""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError

from tripcast.streams.engine.inbox import Inbox, Record
from tripcast.streams.ingest.replay import LINE_HEADER
from tripcast.streams.kafka.clients import connect, ssl_context
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import is_embedded

log = logging.getLogger(__name__)

POLL_S = 0.05


def connection_options(kafka: KafkaSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap_servers": [server.strip() for server in kafka.broker.split(",")],
        "client_id": kafka.app_id,
        "security_protocol": kafka.security_protocol.upper(),
        "ssl_context": ssl_context(kafka),
    }
    if kafka.sasl_password:
        options["sasl_mechanism"] = kafka.sasl_mechanism
        options["sasl_plain_username"] = kafka.sasl_username
        options["sasl_plain_password"] = kafka.sasl_password.get_secret_value()
    return options


def group_options(kafka: KafkaSettings, session_timeout_s: float) -> dict[str, Any]:
    return connection_options(kafka) | {
        "group_id": kafka.app_id,
        "isolation_level": "read_committed",
        # The embedded broker gives its transaction markers no checksum.
        "check_crcs": not is_embedded(connect(kafka)),
        # The positions stored with the state decide what is new, and nothing may skip ahead.
        "enable_auto_commit": False,
        "auto_offset_reset": "none",
        "session_timeout_ms": int(session_timeout_s * 1000),
        "heartbeat_interval_ms": int(min(1, session_timeout_s / 4) * 1000),
        # Long enough for a commit that is under way to finish or time out.
        "rebalance_timeout_ms": 45_000,
        "request_timeout_ms": int(max(50, session_timeout_s + 5) * 1000),
        "metadata_max_age_ms": 30_000,
        "fetch_max_wait_ms": int(POLL_S * 1000),
        "fetch_max_bytes": 4 * 2**20,
        "max_partition_fetch_bytes": 256 * 1024,
    }


@dataclass(frozen=True, repr=False)  # Faust may log a message, and these hold positions.
class Stretch:
    """Consecutive records of one topic's partition."""

    first_offset: int
    next_offset: int
    records: list[Record]

    @property
    def has_moved(self) -> bool:
        return self.next_offset != self.first_offset


class Reading(NamedTuple):
    """One fetch of a partition's starts and ends."""

    stretches: tuple[Stretch | None, Stretch | None]
    # Asked for after the fetch, if at all.
    end_offsets: tuple[int, int] | None
    more_is_coming: bool

    @property
    def has_moved(self) -> bool:
        return any(stretch and stretch.has_moved for stretch in self.stretches)

    @property
    def unfetched(self) -> int:
        """How far the topics that were fetched are known to go on."""
        pairs = zip(self.stretches, self.end_offsets or (0, 0), strict=True)
        return sum(max(0, end - stretch.next_offset) for stretch, end in pairs if stretch)


@dataclass(frozen=True, repr=False)
class Fetched:
    """What one round of fetching has for one partition. This is the agent's event."""

    partition: int
    # Identifies the run of the partition that it was fetched for.
    inbox: Inbox
    readings: list[Reading]


async def fetch(
    consumer: AIOKafkaConsumer,
    cursors: dict[TopicPartition, int],
    sought: set[TopicPartition],
    wait_s: float,
) -> dict[TopicPartition, Stretch]:
    """Read on from each cursor. Those not in `sought` may be anywhere now."""
    for tp, offset in cursors.items():
        if tp not in sought:
            consumer.seek(tp, offset)
    found = await consumer.getmany(*cursors, timeout_ms=int(wait_s * 1000))
    # A position can move with no records, past transaction markers and aborted records. After a
    # rebalance there may be none, and aiokafka would wait for one for ever.
    async with asyncio.timeout(POLL_S):
        positions = {tp: await consumer.position(tp) for tp in cursors}
    return {
        tp: Stretch(offset, positions[tp], [_record(each) for each in found.get(tp, ())])
        for tp, offset in cursors.items()
    }


def _record(fetched: ConsumerRecord) -> Record:
    line = 0
    for name, value in fetched.headers:
        if name == LINE_HEADER and value and value.isdigit() and len(value) < 16:
            line = int(value)
    has_timestamp = fetched.timestamp is not None and 0 < fetched.timestamp < 2**50
    received_us = fetched.timestamp * 1000 if has_timestamp else time.time_ns() // 1000
    return Record(fetched.offset, fetched.key, fetched.value, received_us, line)


class InputOffsets:
    """Where the inputs begin and end, on a connection that no long poll holds up.

    The end includes transactions that are still open. So a worker that has seen one topic's share
    of a transaction waits for the other's.
    """

    def __init__(self, kafka: KafkaSettings) -> None:
        self._topics = kafka.input_topics
        self._client = AIOKafkaConsumer(
            **connection_options(kafka), isolation_level="read_uncommitted", request_timeout_ms=5000
        )

    async def start(self) -> None:
        await self._client.start()

    async def stop(self) -> None:
        await self._client.stop()

    async def ends(self, partitions: Sequence[int]) -> dict[int, tuple[int, int]]:
        """Empty if the broker does not answer."""
        return await self._ask(self._client.end_offsets, partitions)

    async def beginnings(self, partitions: Sequence[int]) -> dict[int, tuple[int, int]]:
        return await self._ask(self._client.beginning_offsets, partitions)

    async def _ask(self, question: Any, partitions: Sequence[int]) -> dict[int, tuple[int, int]]:
        starts, ends = self._topics
        pairs = {n: (TopicPartition(starts, n), TopicPartition(ends, n)) for n in partitions}
        try:
            found = await question([tp for pair in pairs.values() for tp in pair])
        except (KafkaError, OSError) as error:
            log.warning("Cannot ask Kafka for the inputs' offsets: %r", error)
            await asyncio.sleep(POLL_S)
            return {}
        return {n: (found[pair[0]], found[pair[1]]) for n, pair in pairs.items()}
