"""One partition in a worker's hands: fence, restore, then step and commit until told to stop."""

import asyncio
import logging
import operator
import threading
import time
import uuid
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

from ...schemas.errors import TripcastError
from ...schemas.events import Kind
from ...streams.engine.applying import Handler
from ...streams.engine.batch import Batch
from ...streams.engine.engine import Engine
from ...streams.engine.inbox import Inbox
from ...streams.engine.keying import KeyingCheck
from ...streams.engine.publishing import Source
from ...streams.engine.rules import Rules
from ...streams.kafka.settings import KafkaSettings
from ...streams.kafka.transactions import TransactionError
from ...streams.registry.formats import Formats
from ...streams.state.changelog import Changelog
from ...streams.state.checkpoint import Checkpoint
from ...streams.state.keys import vehicle_prefix
from ...streams.state.rocksdb import PartitionDb
from ...streams.state.store import StoreError
from ..intake.fetching import Fetched
from ..intake.input_offsets import InputOffsets, Offsets
from ..intake.starting_offsets import starting_positions
from ..metrics import Metrics
from ..settings import WorkerSettings
from ..table import VehicleStore
from .recovery import Recovery
from .turns import Turns

log = logging.getLogger(__name__)

# A local failure is met by a restore, then by a rebuild. A third in a row stops the worker.
_STORE_FAILURES_TO_WIPE = 2
_RECOVERY_PAUSE_S = 0.2
# How long a rebalance or a shutdown waits for a commit. One that is given up is redone or found.
_FINISHING_S = 2


@dataclass
class Shared:
    """What all of a worker's partitions have in common."""

    kafka: KafkaSettings
    settings: WorkerSettings
    rules: Rules
    partitions: int
    store: VehicleStore
    offsets: InputOffsets
    formats: Formats
    metrics: Metrics
    # At least one for each partition, so that none waits for another's broker.
    threads: Executor
    committed: Callable[[Batch], Awaitable[None]]
    cache_bytes_each: int = 0
    erasures: dict[str, int] = field(default_factory=dict)
    turns: Turns = field(default_factory=Turns)


@dataclass
class _Run:
    """A partition from one recovery to the next. Any doubt ends it, and its memory with it."""

    engine: Engine
    changelog: Changelog
    keying: KeyingCheck
    checkpoint: Checkpoint
    is_stepping: bool = False


class Partition:
    """Runs between `assign` and `suspend`, and meets any failure by recovering, all by itself."""

    def __init__(self, number: int, db: PartitionDb, shared: Shared, recovery: Recovery) -> None:
        self.number = number
        self.committed_positions: Offsets | None = None
        # Held from a step to its commit, so whoever else holds it sees only committed state.
        self.lock = asyncio.Lock()
        self._db = db
        self._shared = shared
        self._run: _Run | None = None
        self._recovery = recovery
        # One for each assignment, and None between them. Setting it ends all waits for Kafka.
        self._revoked: threading.Event | None = None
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

    def has_committed(self, positions: Offsets) -> bool:
        committed = self.committed_positions
        return committed is not None and all(map(operator.ge, committed, positions))

    def assign(self) -> None:
        """The group has just said that the partition is ours."""
        self._revoked = threading.Event()
        self._may_recover.set()

    async def suspend(self) -> None:
        """Finish the batch under way if Kafka lets it, and do no more until assigned again."""
        revoked = self._revoked or threading.Event()
        self._revoked = self._run = None
        asyncio.get_running_loop().call_later(_FINISHING_S, revoked.set)
        async with self.lock:
            revoked.set()

    async def close(self) -> None:
        """Then cancel `keep_running`."""
        self._closing.set()
        await self.suspend()

    def fail(self, error: TransactionError | StoreError) -> None:
        """Drop what is in memory, and recover."""
        self._run = None
        self._store_failures += isinstance(error, StoreError)
        if self._store_failures > _STORE_FAILURES_TO_WIPE:
            raise TripcastError(f"{error}; check the disk of --data-dir. Nothing is lost")
        log.warning("Partition %d will recover: %s", self.number, error)
        self._may_recover.set()

    async def keep_running(self) -> None:
        """Recover whenever that is called for, and in between keep the changelog alive."""
        while True:
            try:
                async with asyncio.timeout(self._shared.settings.keep_alive_s):
                    await self._may_recover.wait()
            except TimeoutError:
                await self._keep_alive()
            else:
                self._may_recover.clear()
                if self._revoked and not self._run:
                    await self._try_to_recover(self._revoked)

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
            self.fail(error)

    def _has_work(self, run: _Run) -> bool:
        moved = run.engine.inbox.positions != self.committed_positions
        return moved or run.engine.has_work(time.time())

    async def _step(self, run: _Run, handle: Handler) -> None:
        shared = self._shared
        async with shared.turns.batch() as begin_commit, self.lock:
            try:
                if self._run is run:
                    await self._prefetch(run.engine)
                async with shared.turns.computing():
                    if self._run is not run:
                        return
                    batch = run.engine.step(time.time(), handle)
                begin_commit()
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
                shared.threads, engine.vehicles.prefetch, upcoming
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
            await asyncio.get_running_loop().run_in_executor(self._shared.threads, commit)
        self.committed_positions = positions
        self._store_failures = 0
        self._shared.metrics.count(batch)

    async def _keep_alive(self) -> None:
        async with self.lock:
            if run := self._run:
                try:
                    loop = asyncio.get_running_loop()
                    await loop.run_in_executor(self._shared.threads, run.changelog.probe)
                except TransactionError as error:
                    self.fail(error)

    async def _try_to_recover(self, revoked: threading.Event) -> None:
        began_s = time.monotonic()
        async with self.lock:
            pass  # The last run may still be committing.
        try:
            run = await self._recover(revoked)
        except (TransactionError, StoreError) as error:
            if not revoked.is_set():
                self.fail(error)
                await asyncio.sleep(_RECOVERY_PAUSE_S)
            return
        if revoked is self._revoked:
            run.engine.forget(self._shared.erasures.items())
            self._run = run
            took_s = time.monotonic() - began_s
            self._shared.metrics.recovery_seconds.observe(took_s)
            log.info("Partition %d is running, after %.1f s", self.number, took_s)

    async def _recover(self, revoked: threading.Event) -> _Run:
        shared, kafka = self._shared, self._shared.kafka
        changelog = await self._recovery.fence(self.number, self._db, revoked)
        # A rebalance does not end a long rebuild, since the partition often comes straight back.
        stored = await self._recovery.restore(
            self.number,
            self._db,
            changelog,
            cancelled=self._closing,
            is_damaged=self._store_failures >= _STORE_FAILURES_TO_WIPE,
        )
        checkpoint = _successor(stored, shared)
        read_to = {kind: at for kind, _, at in stored.all_inputs} if stored else {}
        known = [read_to.get(kind) for kind in kafka.input_kinds]
        positions = await starting_positions(
            self.number, known, shared.offsets, kafka, shared.settings
        )
        has_same_inputs = stored and stored.input_kinds == kafka.input_kinds
        self.committed_positions = stored.positions if stored and has_same_inputs else None
        keying = KeyingCheck(
            self.number, shared.partitions, kafka.partitioner, checkpoint.start_partitioners
        )
        source = Source(tuple(map(kafka.topic_of, Kind)), self.number, keying, shared.formats)
        inbox = Inbox(positions, kafka.input_kinds)
        engine = Engine(shared.rules, shared.store.new_cache(self.number), inbox, source)
        return _Run(engine, changelog, keying, checkpoint)


def _successor(stored: Checkpoint | None, shared: Shared) -> Checkpoint:
    """What this worker's checkpoints have in common. Raises if it cannot go on from `stored`."""
    kafka, model = shared.kafka, shared.rules.model
    read_before = stored.all_inputs if stored else ()
    checkpoint = Checkpoint(
        positions=(),
        input_topics=kafka.input_topics,
        input_kinds=kafka.input_kinds,
        retired_inputs=tuple(each for each in read_before if each[0] not in kafka.input_kinds),
        partitions=shared.partitions,
        model_settings=model.state_settings,
        start_partitioners=stored.start_partitioners if stored else None,
        section_versions=model.section_versions,
        nonce="",
    )
    if stored:
        model.check_sections(stored.section_versions)
        stored.check_serves(checkpoint)
    return checkpoint


def _deliver(fetched: Fetched) -> None:
    for stretches, end_offsets, more_is_coming in fetched.readings:
        for lane, stretch in zip(fetched.inbox.lanes, stretches, strict=True):
            if stretch:
                if stretch.first_offset != lane.fetched_to:
                    raise TransactionError("a fetch went missing on its way to the agent")
                lane.extend(stretch.records, stretch.next_offset)
        if end_offsets:
            fetched.inbox.note_end_offsets(end_offsets, more_is_coming=more_is_coming)
