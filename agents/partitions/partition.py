"""One partition in a worker's hands: fence, restore, then step and commit until told to stop."""

import asyncio
import logging
import operator
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import replace

from ...schemas.errors import TripcastError
from ...streams.engine.applying import Handler
from ...streams.engine.batch import Batch
from ...streams.engine.engine import Engine
from ...streams.kafka.transactions import TransactionError
from ...streams.state.keys import ERASED_TO_KEY
from ...streams.state.purging import Purger
from ...streams.state.rocksdb import PartitionDb
from ...streams.state.store import StoreError
from ..intake.fetching import Fetched
from ..intake.input_offsets import Offsets
from .progress import CatchUp
from .recovery import STORE_FAILURES_TO_WIPE, Recovery
from .run import Run, new_run
from .shared import Shared

log = logging.getLogger(__name__)

_RECOVERY_PAUSE_S = 0.2
# How long a rebalance or a shutdown waits for a commit. One that is given up is redone or found.
_FINISHING_S = 2
_TEND_EVERY_S = 5


class Partition:
    """Runs between `assign` and `suspend`, and meets any failure by recovering, all by itself."""

    def __init__(
        self, number: int, db: PartitionDb, shared: Shared, recovery: Recovery, *, is_warm: bool
    ) -> None:
        self.number = number
        # Whether its copy is level with the changelog, or nearly so.
        self.is_warm = is_warm
        self.progress = CatchUp()
        self.committed_positions: Offsets | None = None
        # Held from a step to its commit, so whoever else holds it sees only committed state.
        self.lock = asyncio.Lock()
        self.purger = Purger(db)
        # Why it is recovering, if it is.
        self.problem: str | None = None
        self._db = db
        self._shared = shared
        self._run: Run | None = None
        # The latest run, for as long as all that it has done is committed or being committed.
        self._sound_run: Run | None = None
        self._recovery = recovery
        # None between assignments. Setting it ends all waits for Kafka, and the run with them.
        self._revoked: threading.Event | None = None
        self._last_revoked = threading.Event()
        self._may_recover = asyncio.Event()
        self._closing = threading.Event()
        self._store_failures = 0

    @property
    def engine(self) -> Engine | None:
        """None while the partition is not running."""
        return self._run.engine if self._run else None

    @property
    def partitioners(self) -> list[str] | None:
        """Those that fit its keys so far. None if it has seen no key, or is not running."""
        return self._run.keying.fitting if self._run else None

    @property
    def needs_waking(self) -> bool:
        run = self._run
        return run is not None and not run.is_stepping and run.engine.has_work(time.time())

    def has_committed(self, positions: Offsets) -> bool:
        committed = self.committed_positions
        return committed is not None and all(map(operator.ge, committed, positions))

    def assign(self) -> None:
        """The group has just said that the partition is ours."""
        if self._sound_run is None:
            self._last_revoked = threading.Event()
        self._revoked = self._last_revoked
        self._may_recover.set()

    async def suspend(self) -> None:
        """Finish the batch under way if Kafka lets it, and do no more until assigned again."""
        revoked = self._last_revoked
        self._revoked = self._run = None
        giving_up = asyncio.get_running_loop().call_later(_FINISHING_S, revoked.set)
        async with self.lock:
            giving_up.cancel()
            if self._sound_run is None or revoked.is_set() or self._closing.is_set():
                self._sound_run = None
                revoked.set()

    async def close(self) -> None:
        """Then cancel `keep_running`."""
        self._closing.set()
        await self.suspend()

    def fail(self, error: TransactionError | StoreError) -> None:
        """Drop what is in memory, and recover."""
        self._run = self._sound_run = None
        self.problem = str(error)
        self._store_failures += isinstance(error, StoreError)
        if self._store_failures > STORE_FAILURES_TO_WIPE:
            raise TripcastError(f"{error}; check the disk of --data-dir. Nothing is lost")
        log.warning("Partition %d will recover: %s", self.number, error)
        self._may_recover.set()

    async def keep_running(self) -> None:
        """Recover whenever that is called for, and in between tend the copy and the changelog."""
        keep_alive_s = self._shared.settings.keep_alive_s
        probed_s = time.monotonic()
        while True:
            try:
                async with asyncio.timeout(min(keep_alive_s, _TEND_EVERY_S)):
                    await self._may_recover.wait()
            except TimeoutError:
                if is_probe_due := time.monotonic() >= probed_s + keep_alive_s:
                    probed_s = time.monotonic()
                await self._tend(probe=is_probe_due)
            else:
                self._may_recover.clear()
                if self._revoked and not self._run:
                    await self._try_to_run(self._revoked)

    async def process(self, fetched: Fetched, handle: Handler) -> None:
        """Take the records in, and work until nothing more can be done with what is at hand."""
        run = self._run
        if run is None or run.engine.inbox is not fetched.inbox:
            return  # Fetched for an earlier run. This one reads from its own positions.
        try:
            run.deliver(fetched)
            for reading in fetched.readings:
                self.progress.note(self.committed_positions, reading.end_offsets)
            if not run.is_stepping:
                run.is_stepping = True
                while self._run is run and self._has_work(run):
                    await self._step(run, handle)
                run.is_stepping = False
        except (TransactionError, StoreError) as error:
            self._shared.metrics.failed_batches.inc()
            self.fail(error)

    def _has_work(self, run: Run) -> bool:
        moved = run.engine.inbox.positions != self.committed_positions
        return moved or run.engine.has_work(time.time())

    async def _step(self, run: Run, handle: Handler) -> None:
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
                if self._sound_run is run:
                    self._run = self._sound_run = None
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

    async def _commit(self, run: Run, batch: Batch) -> None:
        positions = run.engine.inbox.positions
        if positions == self.committed_positions and not batch.writes and not any(batch.outputs):
            return
        checkpoint = replace(
            run.checkpoint,
            positions=positions,
            start_partitioners=run.keying.fitting,
            nonce=uuid.uuid4().hex,
        )

        with self._shared.metrics.commit_seconds.time():
            await self._on_thread(lambda: run.changelog.commit(batch, checkpoint))
        self.committed_positions = positions
        self.progress.note(positions)
        self._shared.metrics.count(batch)
        if ERASED_TO_KEY in batch.writes:
            await self._on_thread(self.purger.work)
        self._store_failures = 0

    async def _tend(self, *, probe: bool) -> None:
        async with self.lock:
            if run := self._run:
                try:
                    await self._on_thread(self.purger.work)
                    if probe:
                        await self._on_thread(run.changelog.probe)
                except (TransactionError, StoreError) as error:
                    self.fail(error)

    async def _try_to_run(self, revoked: threading.Event) -> None:
        try:
            async with self.lock:  # The last run may still be committing.
                if await self._resume():
                    return
            if revoked is self._revoked:
                await self._recover(revoked)
        except (TransactionError, StoreError) as error:
            if not revoked.is_set():
                self.fail(error)
                await asyncio.sleep(_RECOVERY_PAUSE_S)

    async def _resume(self) -> bool:
        """Go on with the run that a rebalance interrupted, if there is one."""
        kept, self._sound_run = self._sound_run, None
        if kept is None or self.committed_positions is None:
            return False
        # This fails if anyone has fenced the producer, as they must before they write. So the
        # changelog still ends with our last commit, and RocksDB and the cache hold just that.
        await self._on_thread(kept.changelog.probe)
        self._sound_run = kept
        if self._revoked:
            self._begin(kept.resumed(self.number, self.committed_positions, self._shared))
        return True

    async def _recover(self, revoked: threading.Event) -> None:
        shared, began_s = self._shared, time.monotonic()
        changelog = await self._recovery.fence(self.number, self._db, revoked)
        # A rebalance does not end a long rebuild, since the partition often comes straight back.
        stored = await self._recovery.restore(
            self.number,
            self._db,
            changelog,
            cancelled=self._closing,
            is_damaged=self._store_failures >= STORE_FAILURES_TO_WIPE,
        )
        self.is_warm = True
        run = await new_run(self.number, changelog, stored, shared)
        has_same_inputs = stored and stored.input_kinds == shared.kafka.input_kinds
        self.committed_positions = stored.positions if stored and has_same_inputs else None
        async with self.lock:
            if revoked is self._revoked:
                await self._erase_first(run)
                # Even with no input, since `export` takes a partition with no checkpoint for lost.
                await self._commit(run, Batch())
        if revoked is self._revoked:
            self._begin(run)
            took_s = time.monotonic() - began_s
            shared.metrics.recovery_seconds.observe(took_s)
            log.info("Partition %d is running, after %.1f s", self.number, took_s)

    async def _erase_first(self, run: Run) -> None:
        """What was forgotten while this copy was away goes before any query is answered."""
        engine, shared = run.engine, self._shared
        engine.forget(shared.erasures.items(), shared.erasures_read_to)
        while engine.erasures.are_due and self._revoked:
            async with shared.turns.computing():
                batch = engine.step(time.time())
            if batch.writes:
                await self._commit(run, batch)
        await self._on_thread(lambda: self.purger.work(at_once=True))

    def _begin(self, run: Run) -> None:
        run.engine.forget(self._shared.erasures.items(), self._shared.erasures_read_to)
        self._run = self._sound_run = run
        self.problem = None

    async def _on_thread(self, job: Callable[[], object]) -> None:
        await asyncio.get_running_loop().run_in_executor(self._shared.threads, job)
