"""A partition's commit to Kafka, and the way back from the changelog to a local copy."""

import logging
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Protocol, cast

from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from tripcast.streams.engine.batch import Batch
from tripcast.streams.kafka.reading import OffsetGoneError, reading
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.transactions import TransactionalProducer
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.streams.state.keys import CHECKPOINT_KEY
from tripcast.streams.state.store import Store, Writes

log = logging.getLogger(__name__)


class LocalCopy(Store, Protocol):
    def checkpoint_offset(self) -> int | None:
        """Where in the changelog this copy's checkpoint lies."""

    def write(self, writes: Mapping[bytes, bytes | None], checkpoint_offset: int | None) -> None:
        """Atomically."""

    def wipe(self) -> None: ...


class RestoreCancelledError(Exception):
    pass


class Changelog:
    """The right to write one partition. Making one takes that right from whoever had it."""

    def __init__(self, kafka: KafkaSettings, partition: int, local: LocalCopy) -> None:
        self._kafka = kafka
        self._partition = partition
        self._local = local
        self._producer = TransactionalProducer(kafka, f"{kafka.app_id}-{partition}")
        self._producer.look_up([*kafka.output_topics, kafka.changelog_topic])

    def commit(self, batch: Batch, checkpoint: Checkpoint) -> None:
        """After any failure, the caller drops its state in memory and restores."""
        stored = checkpoint.to_bytes()
        with self._producer.transaction():
            # 1. The input positions. They go first for the sake of `restore`.
            offsets = self._send_checkpoint(stored)
            # 2. The state that those inputs led to.
            self._send_state(batch.writes)
            # 3. Predictions, regret and dead letters.
            self._send_outputs(batch)
        # 4. Kafka has committed all three. RocksDB follows, so it can be behind but never ahead.
        self._local.write(batch.writes | {CHECKPOINT_KEY: stored}, offsets[0])

    def restore(self, cancelled: threading.Event) -> Checkpoint | None:
        """Bring the local copy level with the changelog, and return its checkpoint.

        The copy is kept only if the changelog still holds its very checkpoint. That shows that it
        came from this changelog, and that compaction has removed no tombstone that it has yet to
        see: the checkpoint ahead of that tombstone would have displaced this one.
        """
        offset, (stored,) = self._local.checkpoint_offset(), self._local.read([CHECKPOINT_KEY])
        if stored:
            Checkpoint.from_bytes(stored)  # Leaves a newer format alone.
        is_level = False
        if offset is not None:
            with suppress(OffsetGoneError):
                is_level = self._catch_up(offset, stored, cancelled)
            if not is_level:
                log.warning("Partition %d: the local copy is outdated; rebuilding", self._partition)
        if not is_level:
            self._local.wipe()
            self._catch_up(OFFSET_BEGINNING, None, cancelled)
        (stored,) = self._local.read([CHECKPOINT_KEY])
        return Checkpoint.from_bytes(stored) if stored else None

    def _send_checkpoint(self, stored: bytes) -> list[int | None]:
        """The list holds the record's offset by the time the transaction commits."""
        offsets: list[int | None] = []
        self._producer.produce(
            self._kafka.changelog_topic,
            stored,
            CHECKPOINT_KEY,
            self._partition,
            on_delivery=lambda _, record: offsets.append(record.offset()),
        )
        return offsets

    def _send_state(self, writes: Writes) -> None:
        produce, topic = self._producer.produce, self._kafka.changelog_topic
        for key, value in writes.items():
            produce(topic, value, key, self._partition)

    def _send_outputs(self, batch: Batch) -> None:
        produce = self._producer.produce
        for topic, outgoing in zip(self._kafka.output_topics, batch.outputs, strict=False):
            for key, value in outgoing:
                produce(topic, value, key)

    def _catch_up(self, offset: int, expected: bytes | None, cancelled: threading.Event) -> bool:
        """Copy from `offset` on. False if the record there is not the `expected` one."""
        origin = TopicPartition(self._kafka.changelog_topic, self._partition, offset)
        with reading(self._kafka, [origin]) as reader:
            while not reader.has_reached_end:
                if cancelled.is_set():
                    raise RestoreCancelledError
                records = reader.read(0.1, most=500)
                if not records:
                    continue
                if expected and (records[0].offset(), records[0].value()) != (offset, expected):
                    return False
                expected = checkpoint_offset = None
                writes: Writes = {}
                for record in records:
                    key = cast(bytes, record.key())
                    writes[key] = record.value()
                    if key == CHECKPOINT_KEY:
                        checkpoint_offset = record.offset()
                self._local.write(writes, checkpoint_offset)
        return expected is None
