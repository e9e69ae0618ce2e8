"""Keeping a local copy level with a changelog that another worker writes. This fences no one."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from confluent_kafka import KafkaException, Message, TopicPartition

from ..kafka.reading import reading
from ..kafka.settings import KafkaSettings
from .keys import CHECKPOINT_KEY
from .purging import Purger
from .rocksdb import PartitionDb
from .store import Writes

_ASK_EVERY_S = 10
# Far less than the day for which Kafka keeps a tombstone (delete.retention.ms).
_MOST_BEHIND_S = 3600
# Only a batch of unusual size is written in parts.
_MOST_PENDING_BYTES = 32 * 2**20
# The broker answers as soon as it has records, so this only sets how often an idle one is asked.
_FETCH_WAIT_MS = 250


def committed_end(kafka: KafkaSettings, partition: int) -> int:
    """Where one partition ends for its readers. No other partition needs to have a leader."""
    with reading(kafka, []) as reader:
        return reader.end_of(kafka.changelog_topic, partition).offset


def follow(
    kafka: KafkaSettings,
    partition: int,
    local: PartitionDb,
    purger: Purger,
    offset: int,
    cancelled: threading.Event,
    on_level: Callable[[float], object],
) -> None:
    """Copy what is committed from `offset` on, to which `ChangelogReader.restore` has just read.

    `on_level` is given each time as of which the copy is known to be whole. This returns once
    `cancelled` is set, or when the copy has been behind for so long that compaction could soon
    remove a tombstone that it has yet to see. Only another restore can vouch for it then.
    """
    topic, writer = kafka.changelog_topic, _BatchWriter(local)
    with reading(kafka, [TopicPartition(topic, partition, offset)], _FETCH_WAIT_MS) as reader:
        level_s, asked_s, end = time.time(), 0.0, None
        while not cancelled.is_set():
            if end is None and time.time() > asked_s + _ASK_EVERY_S:
                asked_s = time.time()
                with suppress(KafkaException):  # The reader finds the next leader by itself.
                    end = reader.end_of(topic, partition)
            records = reader.read(0.1, most=500)
            if time.time() > level_s + _MOST_BEHIND_S:
                return
            writer.add(records, is_at_end=reader.is_at_end)
            purger.work()
            if end is not None and reader.has_reached([end]):
                level_s, end = asked_s, None
                on_level(level_s)


class _BatchWriter:
    """Writes whole batches, so that the copy is always one that an owner could have left.

    A batch begins with its checkpoint. It is known to be whole once the next begins, or the
    reader is at the end, which never lies inside a transaction.
    """

    def __init__(self, local: PartitionDb) -> None:
        self._local = local
        self._pending: Writes = {}
        self._pending_bytes = 0
        self._checkpoint_offset: int | None = None
        self._is_partial = False

    def add(self, records: list[Message], *, is_at_end: bool) -> None:
        for record in records:
            key, value = cast(bytes, record.key()), record.value()
            if key == CHECKPOINT_KEY:
                self._write(is_whole=True)
                self._checkpoint_offset = record.offset()
            self._pending[key] = value
            self._pending_bytes += len(value or b"")
        if is_at_end or self._pending_bytes > _MOST_PENDING_BYTES:
            self._write(is_whole=is_at_end)

    def _write(self, *, is_whole: bool) -> None:
        local = self._local
        if not is_whole:
            self._is_partial = True
            local.set_catching_up(True)
        if self._pending:
            local.write(self._pending, self._checkpoint_offset)
            self._pending, self._pending_bytes, self._checkpoint_offset = {}, 0, None
        if is_whole and self._is_partial:
            self._is_partial = False
            local.set_catching_up(False)
