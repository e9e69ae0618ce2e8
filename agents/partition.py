"""One partition in a worker's hands: fence, restore, then step and commit until told to stop."""

import asyncio
import logging
import threading
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

from tripcast.agents.http.metrics import Metrics
from tripcast.agents.intake.fetching import Fetched, InputOffsets
from tripcast.agents.intake.starting_offsets import starting_positions
from tripcast.agents.settings import WorkerSettings
from tripcast.agents.table import VehicleStore
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.events import Kind
from tripcast.streams.engine.applying import Handler
from tripcast.streams.engine.batch import Batch
from tripcast.streams.engine.engine import Engine
from tripcast.streams.engine.inbox import Inbox
from tripcast.streams.engine.keying import KeyingCheck
from tripcast.streams.engine.publishing import Source
from tripcast.streams.engine.rules import Rules
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.transactions import TransactionError
from tripcast.streams.state.changelog import Changelog, RestoreCancelledError
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.streams.state.keys import vehicle_prefix
from tripcast.streams.state.rocksdb import PartitionDb
from tripcast.streams.state.store import StoreError

log = logging.getLogger(__name__)

# While some partitions wait for Kafka, another computes. The bound keeps memory level.
_BATCHES_UNDER_WAY = 8
_RESTORES_UNDER_WAY = 4
# A local failure is met by a restore, then by a rebuild. A third in a row stops the worker.
_STORE_FAILURES_TO_WIPE = 2
_REJOIN_PAUSE_S = 0.2
# Between any two steps, so that fetching, committing and queries wait for one step at most.
_REST_S = 0.001


@dataclass
class Shared:
    """What all of a worker's partitions have in common."""

    kafka: KafkaSettings
    settings: WorkerSettings
    rules: Rules
    partitions: int
    store: VehicleStore
    offsets: InputOffsets
    metrics: Metrics
    rejoin: Callable[[], None]
    committed: Callable[[Batch], Awaitable[None]]
    cache_bytes_each: int = 0
    erasures: dict[str, int] = field(default_factory=dict)
    turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_BATCHES_UNDER_WAY))
    computing: asyncio.Lock = field(default_factory=asyncio.Lock)
    waits: ThreadPoolExecutor = field(
        default_factory=lambda: ThreadPoolExecutor(_BATCHES_UNDER_WAY, "batch")
    )
    restores: ThreadPoolExecutor = field(
        default_factory=lambda: ThreadPoolExecutor(_RESTORES_UNDER_WAY, "restore")
    )


@dataclass
class _Run:
    """A partition from one recovery to the next. Any doubt ends it, and its memory with it."""

    engine: Engine
    changelog: Changelog
    keying: KeyingCheck
    checkpoint: Checkpoint
    is_stepping: bool = False


class Partition:
    def __init__(self, number: int, db: PartitionDb, shared: Shared) -> None:
        self.number = number
        self.committed_positions: tuple[int, int] | None = None
        # Held from a step to its commit, so whoever else holds it sees only committed state.
        self.lock = asyncio.Lock()
        self._db = db
        self._shared = shared
        self._run: _Run | None = None
        self._is_assigned = False
        self._suspensions = 0
        self._may_recover = asyncio.Event()
        self._closing = threading.Event()
        self._store_failures = 0

    @property
    def engine(self) -> Engine | None:
        """None while the partition is not running."""
        return self._run.engine if self._run else None

    @property
    def needs_waking(self) -> bool:
        run = self._run
        return run is not None and not run.is_stepping and run.engine.has_work(time.time())

    def has_committed(self, positions: tuple[int, int]) -> bool:
        starts, ends = self.committed_positions or (-1, -1)
        return starts >= positions[0] and ends >= positions[1]

    def assign(self) -> None:
        """The group has just said that the partition is ours."""
        self._is_assigned = True
        self._may_recover.set()

    async def suspend(self) -> None:
        """Finish the batch under way, and do no more until assigned again."""
        self._is_assigned = False
        self._suspensions += 1
        self._may_recover.clear()
        self._run = None
        async with self.lock:
            pass

    async def close(self) -> None:
        self._closing.set()
        await self.suspend()
        self._may_recover.set()

    async def keep_recovering(self) -> None:
        """Recover whenever that is called for, until closed."""
        while await self._may_recover.wait() and not self._closing.is_set():
            self._may_recover.clear()
            suspensions, began_s = self._suspensions, time.monotonic()
            try:
                run = await self._recover()
            except RestoreCancelledError:
                return
            except (TransactionError, StoreError) as error:
                await self._handle(error)
            else:
                if suspensions == self._suspensions:
                    run.engine.forget(self._shared.erasures.items())
                    self._run = run
                    took_s = time.monotonic() - began_s
                    self._shared.metrics.recovery_seconds.observe(took_s)
                    log.info("Partition %d is running, after %.1f s", self.number, took_s)

    async def process(self, fetched: Fetched, handle: Handler) -> None:
        """Take the records in, and work until nothing more can be done with what is at hand."""
        run = self._run
        if run is None or run.engine.inbox is not fetched.inbox:
            return  # Fetched for an earlier run. This one reads from its own positions.
        try:
            _deliver(fetched)
            if not run.is_stepping:
                run.is_stepping = True
                while self._run is run and self._has_work(run):
                    await self._step(run, handle)
                run.is_stepping = False
        except (TransactionError, StoreError) as error:
            self._shared.metrics.failed_batches.inc()
            await self._handle(error)

    def _has_work(self, run: _Run) -> bool:
        moved = run.engine.inbox.positions != self.committed_positions
        return moved or run.engine.has_work(time.time())

    async def _step(self, run: _Run, handle: Handler) -> None:
        shared = self._shared
        async with shared.turns, self.lock:
            try:
                if self._run is run:
                    await self._prefetch(run.engine)
                async with _resting_after(shared.computing):
                    if self._run is not run:
                        return
                    batch = run.engine.step(time.time(), handle)
                await self._commit(run, batch)
            except BaseException:
                # Before the lock is released, since memory is now ahead of what is committed.
                if self._run is run:
                    self._run = None
                raise
        await shared.committed(batch)

    async def _prefetch(self, engine: Engine) -> None:
        """On a thread, so that another partition computes while this one waits for the disk."""
        shared = self._shared
        engine.allow_memory(shared.cache_bytes_each)
        if upcoming := engine.upcoming_vehicles():
            await asyncio.get_running_loop().run_in_executor(
                shared.waits, engine.vehicles.prefetch, upcoming
            )

    async def _commit(self, run: _Run, batch: Batch) -> None:
        positions = run.engine.inbox.positions
        if positions == self.committed_positions and not batch.writes and not any(batch.outputs):
            return
        checkpoint = replace(
            run.checkpoint,
            positions=positions,
            start_partitioners=run.keying.fitting,
            nonce=uuid.uuid4().hex,
        )

        def commit() -> None:
            run.changelog.commit(batch, checkpoint)
            for vehicle_id in batch.erased:
                self._db.purge(vehicle_prefix(vehicle_id))

        with self._shared.metrics.commit_seconds.time():
            await asyncio.get_running_loop().run_in_executor(self._shared.waits, commit)
        self.committed_positions = positions
        self._store_failures = 0
        self._shared.metrics.count(batch)

    async def _handle(self, error: TransactionError | StoreError) -> None:
        self._run = None
        self._store_failures += isinstance(error, StoreError)
        if self._store_failures > _STORE_FAILURES_TO_WIPE:
            raise TripcastError(f"{error}; check the disk of --data-dir. Nothing is lost")
        log.warning("Partition %d will recover: %s", self.number, error)
        if isinstance(error, StoreError):
            if self._is_assigned:
                self._may_recover.set()
            return
        # Recovery fences. If we were fenced ourselves, that would unseat the rightful owner, so
        # the group must first say again that the partition is ours.
        await asyncio.sleep(_REJOIN_PAUSE_S)
        if self._is_assigned and self._run is None:
            self._shared.rejoin()

    async def _recover(self) -> _Run:
        shared, kafka = self._shared, self._shared.kafka

        def restore() -> tuple[Changelog, Checkpoint | None]:
            if self._closing.is_set():
                raise RestoreCancelledError
            self._db.close()  # RocksDB refuses all writes after a failed one, until reopened.
            if self._store_failures >= _STORE_FAILURES_TO_WIPE:
                self._db.wipe()
            changelog = Changelog(kafka, self.number, self._db)
            return changelog, changelog.restore(self._closing)

        changelog, stored = await asyncio.get_running_loop().run_in_executor(
            shared.restores, restore
        )
        checkpoint = Checkpoint(
            positions=(0, 0),
            input_topics=kafka.input_topics,
            partitions=shared.partitions,
            model_settings=shared.rules.model.state_settings,
            start_partitioners=stored.start_partitioners if stored else None,
            nonce="",
        )
        if stored:
            stored.check_serves(checkpoint)
        self.committed_positions = stored.positions if stored else None
        positions = await starting_positions(
            self.number, self.committed_positions, shared.offsets, kafka, shared.settings
        )
        keying = KeyingCheck(
            self.number, shared.partitions, kafka.partitioner, checkpoint.start_partitioners
        )
        source = Source(tuple(map(kafka.topic_of, Kind)), self.number, keying)
        inbox = Inbox(positions, kafka.input_kinds)
        engine = Engine(shared.rules, shared.store.new_cache(self.number), inbox, source)
        return _Run(engine, changelog, keying, checkpoint)


@asynccontextmanager
async def _resting_after(lock: asyncio.Lock) -> AsyncIterator[None]:
    await lock.acquire()
    try:
        yield
    finally:
        asyncio.get_running_loop().call_later(_REST_S, lock.release)


def _deliver(fetched: Fetched) -> None:
    for stretches, end_offsets, more_is_coming in fetched.readings:
        for lane, stretch in zip(fetched.inbox.lanes, stretches, strict=True):
            if stretch:
                if stretch.first_offset != lane.fetched_to:
                    raise TransactionError("a fetch went missing on its way to the agent")
                lane.extend(stretch.records, stretch.next_offset)
        if end_offsets:
            fetched.inbox.note_end_offsets(end_offsets, more_is_coming=more_is_coming)
