"""Writing a partition's changelog: the commit that gives exactly-once its meaning."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Protocol

from ..kafka.headers import TRACE_HEADER
from ..kafka.settings import KafkaSettings
from ..kafka.transactions import Delivery, TransactionalProducer, TransactionError
from .changelog_reader import ChangelogReader
from .checkpoint import Checkpoint
from .keys import CHECKPOINT_KEY
from .rocksdb import PartitionDb
from .store import Writes

# No state has this key.
_PROBE_KEY = b"probe"
_OVERWRITE_BYTES = 8 * 2**20


class Committable(Protocol):
    """What goes into one transaction. The engine's `Batch` is one."""

    @property
    def writes(self) -> Writes: ...

    @property
    def outputs(self) -> Sequence[Sequence[tuple[bytes | None, bytes]]]:
        """Keys and values, indexed as `KafkaSettings.outputs` is."""

    @property
    def traces(self) -> Mapping[tuple[int, int], bytes]:
        """The `traceparent` headers, by index in `outputs` and place in that list."""


class Changelog:
    """The right to write one partition. Making one takes that right from whoever had it.

    Setting `cancelled`, from another thread, ends any wait for Kafka with a `TransactionError`.
    """

    def __init__(
        self,
        kafka: KafkaSettings,
        partition: int,
        local: PartitionDb,
        cancelled: threading.Event | None = None,
    ) -> None:
        self._kafka = kafka
        self._partition = partition
        self._local = local
        self._latest_offset = -1
        self._producer = TransactionalProducer(kafka, f"{kafka.app_id}-{partition}", cancelled)
        self._producer.look_up([kafka.changelog_topic, *kafka.output_topics])

    def commit(self, batch: Committable, checkpoint: Checkpoint) -> None:
        """After any failure, the caller drops its state in memory and restores."""
        stored = checkpoint.to_bytes()
        with self._producer.transaction():
            # 1. The input positions. They go first for the sake of `ChangelogReader.restore`.
            receipt = self._send_checkpoint(stored)
            # 2. The state that those inputs led to.
            self._send_state(batch.writes)
            # 3. Predictions, regret and dead letters.
            self._send_outputs(batch)
            self._producer.deliver()
            self._check_continuity(receipt.offset)
        # 4. Kafka has committed all three. RocksDB follows, so it can be behind but never ahead.
        self._local.write(batch.writes | {CHECKPOINT_KEY: stored}, receipt.offset)

    def probe(self) -> int:
        """Append a record that no reader sees, and return its offset.

        All that was ever committed lies before it, whatever end a leader may show. It also keeps
        an idle partition alive: Kafka forgets a transactional id that goes unused, and compacts a
        segment only after an append has closed it.
        """
        offset = self._producer.probe(self._kafka.changelog_topic, self._partition, _PROBE_KEY)
        self._check_continuity(offset)
        return offset

    def reader(self, cancelled: threading.Event | None = None) -> ChangelogReader:
        """A reader of all that was committed so far."""
        return ChangelogReader(self._kafka, self._partition, self.probe(), cancelled)

    def overwrite(self) -> None:
        """Make the changelog hold just what the local copy does.

        That takes many transactions. The checkpoint is deleted in the first and written in the
        last, so no worker accepts a job that was cut short, and running it again completes it.
        """
        (stored,) = self._local.read([CHECKPOINT_KEY])
        keys = self.reader().keys() - {CHECKPOINT_KEY}
        surplus = ((key, None) for key in keys if self._local.read([key]) == [None])
        state = (entry for entry in self._local.scan(b"") if entry[0] != CHECKPOINT_KEY)
        for writes in _in_portions(chain([(CHECKPOINT_KEY, None)], surplus, state)):
            with self._producer.transaction():
                self._send_state(writes)
        if stored:
            with self._producer.transaction():
                receipt = self._send_checkpoint(stored)
            self._local.write({}, receipt.offset)

    def _check_continuity(self, offset: int | None) -> None:
        """A producer carries on into a topic that was recreated, which lacks the earlier state."""
        if offset is None:
            return  # The record was refused, and the commit will say why.
        if offset <= self._latest_offset:
            raise TransactionError(f"{self._kafka.changelog_topic} was recreated or truncated")
        self._latest_offset = offset

    def _send_checkpoint(self, stored: bytes) -> Delivery:
        receipt, topic = Delivery(), self._kafka.changelog_topic
        self._producer.produce(topic, stored, CHECKPOINT_KEY, self._partition, on_delivery=receipt)
        return receipt

    def _send_state(self, writes: Writes) -> None:
        produce, topic = self._producer.produce, self._kafka.changelog_topic
        for key, value in writes.items():
            produce(topic, value, key, self._partition)

    def _send_outputs(self, batch: Committable) -> None:
        produce = self._producer.produce
        for output, topic in self._kafka.outputs.items():
            for index, (key, value) in enumerate(batch.outputs[output]):
                if batch.traces and (trace := batch.traces.get((output, index))):
                    produce(topic, value, key, headers={TRACE_HEADER: trace})
                else:
                    produce(topic, value, key)


def _in_portions(entries: Iterable[tuple[bytes, bytes | None]]) -> Iterator[Writes]:
    writes: Writes = {}
    size = 0
    for key, value in entries:
        if size >= _OVERWRITE_BYTES:
            yield writes
            writes, size = {}, 0
        writes[key] = value
        size += len(key) + len(value or b"")
    yield writes
