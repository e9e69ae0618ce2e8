"""Taking a partition over, and giving copies up, without ever deleting the last one."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing, suppress
from typing import TypeVar

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from ...streams.kafka.transactions import TransactionError
from ...streams.state.changelog import Changelog
from ...streams.state.changelog_reader import (
    ChangelogLostError,
    ChangelogReader,
    changelog_readers,
    stored_checkpoint,
)
from ...streams.state.checkpoint import Checkpoint
from ...streams.state.rocksdb import PartitionDb
from ...streams.state.store import StoreError
from ..group.faust_internals import BatchApp
from ..settings import WorkerSettings

log = logging.getLogger(__name__)

T = TypeVar("T")

# A local failure is met by a restore, then by a rebuild. A third in a row stops an owner.
STORE_FAILURES_TO_WIPE = 2
# Each holds a consumer's buffers. Waiting for a broker to let one begin takes no such slot.
_RESTORES_UNDER_WAY = 4
_ASK_AGAIN_S = 0.2
_GROUP_ANSWER_S = 5
# A copy can be ahead of what readers see, for as long as a transaction is open.
_PATIENCE_S = 30
_LONGEST_PAUSE_S = 900


def restore_copy(
    reader: ChangelogReader, db: PartitionDb, *, is_damaged: bool, accepts_loss: bool
) -> Checkpoint | None:
    """As `reader.restore`. A copy that may be the last is deleted only if `accepts_loss`."""
    db.close()  # RocksDB refuses all writes after a failed one, until reopened.
    if is_damaged and (accepts_loss or any(reader.checkpoints())):
        db.wipe()
    try:
        return reader.restore(db)
    except ChangelogLostError:
        if not accepts_loss:
            raise
    log.warning("Deleting %s, although the changelog lacks its state", db.folder)
    db.wipe()
    return reader.restore(db)


class Recovery:
    """The steps by which a worker comes to own a partition's state."""

    def __init__(self, app: BatchApp, settings: WorkerSettings, threads: Executor) -> None:
        self._app = app
        self._kafka = app.kafka
        self._accepts_loss = settings.accept_lost_state
        self._threads = threads
        self._restores = asyncio.Semaphore(_RESTORES_UNDER_WAY)

    async def fence(self, partition: int, db: PartitionDb, revoked: threading.Event) -> Changelog:
        """Take the right to write the partition, once the group confirms that it is ours.

        Without that, a worker that was fenced would unseat the rightful owner. A heartbeat asks
        the question without disturbing any other partition, as a rejoin would.
        """
        while not revoked.is_set():
            if await self._app.is_member() and not revoked.is_set():
                return await self._on_thread(lambda: Changelog(self._kafka, partition, db, revoked))
            await asyncio.sleep(_ASK_AGAIN_S)
        raise TransactionError("the group is rebalancing")

    async def restore(
        self,
        partition: int,
        db: PartitionDb,
        changelog: Changelog,
        cancelled: threading.Event,
        *,
        is_damaged: bool,
    ) -> Checkpoint | None:
        """Bring `db` level with the changelog. None means that the partition has never run."""
        reader = await self._on_thread(lambda: changelog.reader(cancelled))
        async with self._restores:
            stored = await self._on_thread(
                lambda: restore_copy(
                    reader, db, is_damaged=is_damaged, accepts_loss=self._accepts_loss
                )
            )
        if stored is None and (evidence := await self._signs_of_life(partition, db)):
            if not self._accepts_loss:
                raise ChangelogLostError(self._kafka, partition, evidence)
            log.warning("Partition %d has lost its state, and starts afresh", partition)
            await self._on_thread(db.wipe)
            await self._on_thread(changelog.overwrite)
        return stored

    async def discard(self, copies: dict[int, PartitionDb]) -> None:
        """Delete copies of others' partitions, which no erasure would ever reach.

        Each stays until the changelog is seen to replace it. Cancel this before any is used again.
        """
        cancelled = threading.Event()
        try:
            pause_s = 1
            while copies:
                with suppress(TransactionError, StoreError):
                    await self._discard_replaceable(copies, cancelled)
                if copies and pause_s > _PATIENCE_S:
                    folders = ", ".join(str(copy.folder) for copy in copies.values())
                    log.warning("Keeping %s, since the changelog may lack that state", folders)
                await asyncio.sleep(pause_s if copies else 0)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
        finally:
            cancelled.set()

    async def _signs_of_life(self, partition: int, db: PartitionDb) -> str | None:
        """What shows that a partition has run before, although it has no checkpoint."""
        if any(db.scan(b"")):
            return "it holds vehicles but no checkpoint"
        inputs = [TopicPartition(topic, partition) for topic in self._kafka.input_topics]
        try:
            async with asyncio.timeout(_GROUP_ANSWER_S):
                has_read = await self._app.group_offsets(inputs)
        except (KafkaError, TimeoutError):
            raise TransactionError("the group's coordinator does not give its offsets") from None
        return f"it is empty, but the group {self._kafka.app_id} has run" if has_read else None

    async def _discard_replaceable(
        self, copies: dict[int, PartitionDb], cancelled: threading.Event
    ) -> None:
        readers = await self._on_thread(lambda: changelog_readers(self._kafka, cancelled))
        for number in copies.keys() & readers.keys():
            if self._accepts_loss or await self._can_replace(readers[number], copies[number]):
                copies[number].wipe()
                del copies[number]

    async def _can_replace(self, reader: ChangelogReader, copy: PartitionDb) -> bool:
        # Only this thread touches the copy, so that it is closed whenever the job is cancelled.
        try:
            with closing(copy):
                checkpoint, offset = stored_checkpoint(copy), copy.checkpoint_offset()
        except StoreError:
            checkpoint = None
        if checkpoint:
            return await self._on_thread(lambda: reader.can_replace(checkpoint, offset))
        return await self._on_thread(lambda: any(reader.checkpoints()))

    async def _on_thread(self, job: Callable[[], T]) -> T:
        """If cancelled, waits for the job, so that no database is closed under it."""
        running = asyncio.get_running_loop().run_in_executor(self._threads, job)
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            with suppress(Exception):
                await running
            raise
