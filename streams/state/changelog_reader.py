"""Reading a partition's changelog into a local copy. This fences no one."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import cast

from confluent_kafka import OFFSET_BEGINNING, Message, TopicPartition

from ...schemas.errors import TripcastError
from ..kafka.reading import OffsetGoneError, end_offsets, reading
from ..kafka.settings import KafkaSettings
from ..kafka.transactions import TransactionError
from .checkpoint import Checkpoint
from .keys import CHECKPOINT_KEY
from .rocksdb import PartitionDb
from .store import Writes

log = logging.getLogger(__name__)

_SILENCE_S = 15


class ChangelogLostError(TripcastError):
    """The changelog lacks state that it once held. `evidence` says how that is known."""

    def __init__(self, kafka: KafkaSettings, partition: int, evidence: str) -> None:
        super().__init__(
            f"{kafka.changelog_topic} has lost state of partition {partition}: {evidence}. No copy "
            "of it was deleted. Stop the workers, and put it back from each one's data folder with "
            "`tripcast restore --data-dir DIR`; or start once with --accept-lost-state to go on "
            "without it. See 'A lost changelog' in docs/operations.md"
        )


class ChangelogReader:
    """What was committed to one partition below the offset `end`.

    `end` comes from `Changelog.probe` or `changelog_readers`. Methods raise `TransactionError` if
    Kafka falls silent before it, or once `cancelled` is set.
    """

    def __init__(
        self,
        kafka: KafkaSettings,
        partition: int,
        end: int,
        cancelled: threading.Event | None = None,
    ) -> None:
        self._kafka = kafka
        self._partition = partition
        self._end = end
        self._cancelled = cancelled or threading.Event()

    def restore(self, local: PartitionDb) -> Checkpoint | None:
        """Bring the local copy level with the changelog, and return its checkpoint.

        The copy is kept only if the changelog still holds its very checkpoint. That shows that it
        came from this changelog, and that compaction has removed no tombstone that it has yet to
        see: the checkpoint ahead of that tombstone would have displaced this one. Any other copy
        is rebuilt, unless it knows more than the changelog does.
        """
        offset, checkpoint = local.checkpoint_offset(), stored_checkpoint(local)
        if offset is not None and checkpoint:
            with suppress(OffsetGoneError):
                if self._catch_up(local, offset):
                    return stored_checkpoint(local)
            if not self.can_replace(checkpoint, offset):
                raise ChangelogLostError(self._kafka, self._partition, f"{local.folder} is newer")
            log.warning("Partition %d: the local copy is outdated; rebuilding", self._partition)
        local.wipe()
        self._catch_up(local, OFFSET_BEGINNING)
        return stored_checkpoint(local)

    def can_replace(self, copy: Checkpoint, offset: int | None = None) -> bool:
        """Whether the changelog has got as far as this copy. Its `offset` shortens the search."""
        for origin in (OFFSET_BEGINNING,) if offset is None else (offset, OFFSET_BEGINNING):
            with suppress(OffsetGoneError):
                if any(not is_behind(each, positions(copy)) for each in self.checkpoints(origin)):
                    return True
        return False

    def checkpoints(self, offset: int = OFFSET_BEGINNING) -> Iterator[Checkpoint]:
        for records in self._pages(offset):
            for record in records:
                if record.key() == CHECKPOINT_KEY and (stored := record.value()):
                    yield Checkpoint.from_bytes(stored)

    def keys(self) -> set[bytes]:
        """Those that have a value."""
        has_value = {
            cast(bytes, record.key()): record.value() is not None
            for records in self._pages(OFFSET_BEGINNING)
            for record in records
        }
        return {key for key in has_value if has_value[key]}

    def _catch_up(self, local: PartitionDb, offset: int) -> bool:
        """Copy from `offset` on, unless the copy has a checkpoint that is not found there."""
        (expected,) = local.read([CHECKPOINT_KEY])
        for records in self._pages(offset):
            if expected and (records[0].offset(), records[0].value()) != (offset, expected):
                return False
            expected = checkpoint_offset = None
            writes: Writes = {}
            for record in records:
                key = cast(bytes, record.key())
                writes[key] = record.value()
                if key == CHECKPOINT_KEY:
                    checkpoint_offset = record.offset()
            local.set_catching_up(True)
            local.write(writes, checkpoint_offset)
        if expected:
            return False
        local.set_catching_up(False)
        return True

    def _pages(self, offset: int) -> Iterator[list[Message]]:
        if max(offset, 0) >= self._end:
            return
        topic = self._kafka.changelog_topic
        end = TopicPartition(topic, self._partition, self._end)
        with reading(self._kafka, [TopicPartition(topic, self._partition, offset)]) as reader:
            heard_s = time.monotonic()
            while not reader.has_reached([end]):
                if self._cancelled.is_set() or time.monotonic() > heard_s + _SILENCE_S:
                    raise TransactionError(f"Kafka has not given {topic} up to offset {self._end}")
                found = reader.read(0.1, most=500)
                if records := [each for each in found if cast(int, each.offset()) < self._end]:
                    yield records
                    heard_s = time.monotonic()


def changelog_readers(
    kafka: KafkaSettings, cancelled: threading.Event | None = None
) -> dict[int, ChangelogReader]:
    """For each partition, a reader of what is committed now, which leaves its owner at work."""
    ends = end_offsets(kafka, [kafka.changelog_topic])
    return {
        end.partition: ChangelogReader(kafka, end.partition, end.offset, cancelled) for end in ends
    }


def stored_checkpoint(local: PartitionDb) -> Checkpoint | None:
    (stored,) = local.read([CHECKPOINT_KEY])
    return Checkpoint.from_bytes(stored) if stored else None


def positions(checkpoint: Checkpoint) -> dict[str, int]:
    """By input topic."""
    return {topic: at for _, topic, at in checkpoint.all_inputs}


def is_behind(checkpoint: Checkpoint, others: Mapping[str, int]) -> bool:
    """Whether it has read less of any input than `others`, which are by topic."""
    return any(at < others.get(topic, 0) for topic, at in positions(checkpoint).items())
