"""One fetch of the inputs, and the form in which its records reach a partition."""

import asyncio
import time
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from ...schemas.events import Kind
from ...streams.engine.inbox import Inbox, Record
from ...streams.ingest.replay import LINE_HEADER
from ...streams.kafka.clients import connect
from ...streams.kafka.headers import value_and_trace
from ...streams.kafka.options import for_aiokafka
from ...streams.kafka.settings import KafkaSettings
from ...streams.kafka.topics import is_embedded
from .input_offsets import Offsets

POLL_S = 0.05


def group_options(kafka: KafkaSettings, session_timeout_s: float) -> dict[str, Any]:
    """For the group's consumer. How it connects is up to its `FailoverClient`."""
    return {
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
        "fetch_max_wait_ms": int(POLL_S * 1000),
        "fetch_max_bytes": 4 * 2**20,
        "max_partition_fetch_bytes": 256 * 1024,
        **for_aiokafka(kafka.client_options),
    }


@dataclass(frozen=True, repr=False)  # Faust may log a message, and these hold positions.
class Stretch:
    """Consecutive records of one topic's partition."""

    first_offset: int
    next_offset: int
    records: list[Record]
    # Whether more is written, but lies behind a transaction that its producer has not ended.
    is_blocked: bool

    @property
    def has_moved(self) -> bool:
        return self.next_offset != self.first_offset


class Reading(NamedTuple):
    """One fetch of a partition's inputs."""

    stretches: tuple[Stretch | None, ...]
    # Asked for after this fetch and before the next. None unless Kafka has vouched for them all.
    end_offsets: Offsets | None
    more_is_coming: bool

    @property
    def has_moved(self) -> bool:
        return any(stretch and stretch.has_moved for stretch in self.stretches)

    def position_count(self, inbox: Inbox) -> int:
        """How many records of positions it has for its partition's `inbox`."""
        pairs = zip(inbox.lanes, self.stretches, strict=True)
        return sum(len(each.records) for lane, each in pairs if each and lane.kind is Kind.POSITION)

    @property
    def unfetched(self) -> int:
        """How far the topics that were fetched are known to go on."""
        pairs = zip(self.stretches, self.end_offsets or (), strict=False)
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
    sought: Container[TopicPartition],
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
        tp: Stretch(
            offset,
            positions[tp],
            [_record(each) for each in found.get(tp, ())],
            _is_blocked(consumer, tp, positions[tp]),
        )
        for tp, offset in cursors.items()
    }


def _is_blocked(consumer: AIOKafkaConsumer, tp: TopicPartition, position: int) -> bool:
    stable = consumer.last_stable_offset(tp)
    return stable is not None and stable <= position < consumer.highwater(tp)


def _record(fetched: ConsumerRecord) -> Record:
    stamp_ms, value, line, trace = fetched.timestamp, fetched.value, 0, b""
    received_us = stamp_ms * 1000 if stamp_ms and 0 < stamp_ms < 2**50 else time.time_ns() // 1000
    if headers := fetched.headers:
        for name, text in headers:
            if name == LINE_HEADER and text and text.isdigit() and len(text) < 16:
                line = int(text)
        value, trace = value_and_trace(value, headers)
    return Record(fetched.offset, fetched.key, value, received_us, line, trace)
