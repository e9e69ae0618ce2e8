"""A worker: the Faust app of app.py, and the partitions that the consumer group gives it."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aiokafka.errors import KafkaError
from faust.types import TP

from ..schemas.erasures import add_erasures
from ..schemas.errors import TripcastError
from ..streams.engine.batch import Batch
from ..streams.engine.engine import Engine
from ..streams.engine.rules import Rules
from ..streams.heap import GarbageCollector
from ..streams.kafka.erasures import follow_erasures
from ..streams.kafka.receipts import ErasureOffsets, Receipt, reporting
from ..streams.kafka.settings import KafkaSettings
from ..streams.kafka.topics import check_topics
from ..streams.registry.formats import Formats
from .app import declare
from .data_folder import folder_id
from .group.faust_internals import BatchApp
from .intake.feed import Feed
from .intake.feed_health import FeedHealth
from .intake.fetching import Fetched, group_options
from .intake.input_offsets import InputOffsets
from .metrics import Metrics, PartitionGauges
from .partitions.group_offsets import GroupOffsets
from .partitions.holdings import Holdings
from .partitions.partition import Partition
from .partitions.recovery import Recovery
from .partitions.shared import Shared
from .settings import WorkerSettings
from .table import VehicleStore, VehicleTable

log = logging.getLogger(__name__)

_WATCH_EVERY_S = 0.2
_FEED_CHECK_EVERY_S = 5


class Worker:
    """Make it inside the event loop, then await `run`."""

    def __init__(
        self, kafka: KafkaSettings, settings: WorkerSettings, rules: Rules, folder: Path, url: str
    ) -> None:
        partitions = check_topics(kafka, kafka.all_topics)[kafka.input_topics[0]]
        self.is_in_group = False
        self.garbage = GarbageCollector()
        self.shared = Shared(
            kafka,
            settings,
            rules,
            partitions=partitions,
            store=VehicleStore(folder, partitions, rules.vehicles, self.garbage.expect_freed),
            offsets=InputOffsets(kafka),
            formats=Formats(kafka, rules.events),
            metrics=Metrics(rules.model),
            threads=ThreadPoolExecutor(partitions + 4, "partition"),
            committed=self.committed,
        )
        self.shared.metrics.registry.register(
            PartitionGauges(
                kafka.input_topics,
                self.engines,
                lambda: self._feed.stalls.noticed(),
                lambda: {n: each.progress.is_caught_up for n, each in self.partitions.items()},
                lambda: [each.is_warm for each in self._holdings.standbys.values()],
            )
        )
        self.shared.metrics.registry_wait.set_function(lambda: self.shared.formats.waited_s)
        self._feed = Feed(
            kafka.input_topics,
            self.shared.offsets,
            rules.engine.batch_events,
            settings.commit_interval_ms,
            self.more_is_coming,
        )
        self._folder = folder.resolve()
        self._erasure_progress: tuple[ErasureOffsets, str | None] = {}, None
        self._awaited: set[int] = set()
        self._has_warmed_up = False
        self._stopping = asyncio.Event()
        self._failure: BaseException | None = None
        self._build_app(url)
        recovery = Recovery(self.app, settings, self.shared.threads)
        self._holdings = Holdings(self.shared, recovery, self.spawn)
        self.partitions: dict[int, Partition] = self._holdings.owned
        self.vehicles = declare(
            self.app, kafka, self.shared.store, self.partitions, self._stopping_on_failure
        )
        self._group_offsets = GroupOffsets(self.app, rules, partitions)

    def _build_app(self, url: str) -> None:
        kafka, settings = self.shared.kafka, self.shared.settings
        app = self.app = BatchApp(
            kafka,
            consumer_options=group_options(kafka, settings.session_timeout_s),
            fetch_batches=self._fetch_batches,
            copies=lambda: self._holdings.copies(),
            standby_replicas=settings.standby_replicas,
            warm_up_bytes=settings.warm_up_mib * 2**20,
            canonical_url=url,
            Table=VehicleTable,
            loop=asyncio.get_running_loop(),
        )
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)

    def engines(self) -> dict[int, Engine | None]:
        """By partition. None for one that is not running."""
        return {number: each.engine for number, each in self.partitions.items()}

    def more_is_coming(self) -> bool:
        """True if the inputs' present ends are known not to be their true ends."""
        return False

    async def committed(self, batch: Batch) -> None:
        """Called after each commit. The batch's partition waits for it."""

    @property
    def is_ready(self) -> bool:
        """A new worker must also have warmed up, so that a rolling restart waits for that."""
        is_running = self.is_in_group and all(each.engine for each in self.partitions.values())
        return is_running and self._has_warmed_up

    @property
    def is_stopping(self) -> bool:
        return self._stopping.is_set()

    def stop(self) -> None:
        """Finish the batches under way and leave the group."""
        self._stopping.set()

    async def run(self) -> None:
        if self.shared.rules.input_is_finite:  # Its folder goes with it, so `forget` need not know.
            await self._run()
            return
        with reporting(self.shared.kafka, folder_id(self._folder), self._receipt):
            await self._run()

    def _receipt(self) -> Receipt:
        name = f"the worker on {socket.gethostname()} ({self._folder})"
        erased_to, problem = self._erasure_progress
        problem = str(self._failure) if self._failure else problem
        return Receipt(name, erased_to, problem, is_worker=True)

    async def _run(self) -> None:
        stop_following = threading.Event()
        erasures_known = asyncio.Event()
        following = self.spawn(self._follow_erasures(stop_following, erasures_known))
        serving = self.spawn(self._serve(erasures_known))
        with suppress(asyncio.CancelledError):  # Ctrl-C, where no signal handler is set.
            await self._stopping.wait()
        was_cancelled = not self.is_stopping
        self.stop()
        stop_following.set()
        serving.cancel()
        owned = list(self.partitions.values())
        await asyncio.gather(*(each.close() for each in owned))
        if self.is_in_group:
            await self._group_offsets.report(owned)
        await asyncio.gather(self.app.stop(), self._holdings.close(), following)
        await self.shared.offsets.stop()
        if self._failure or was_cancelled:
            raise self._failure or asyncio.CancelledError

    async def _serve(self, erasures_known: asyncio.Event) -> None:
        await self.shared.offsets.start()
        await erasures_known.wait()
        await asyncio.shield(self.app.start())
        reporting = self.spawn(self._group_offsets.keep_reporting(self.partitions))
        warming = self.spawn(self._watch_copies())
        watching = self.spawn(self._watch_feed())
        try:
            await self.app.wait_until_stopped()
        finally:
            reporting.cancel()
            warming.cancel()
            watching.cancel()
        raise TripcastError(f"Faust stopped: {self.app.crash_reason!r}")

    async def _fetch_batches(self) -> list[tuple[TP, Fetched]]:
        topic = self.shared.kafka.input_topics[0]
        with self._stopping_on_failure():
            batches = await self._feed.round(self.app, list(self.partitions.values()))
            return [(TP(topic, fetched.partition), fetched) for fetched in batches]
        await asyncio.sleep(0.1)
        return []

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        self.is_in_group = False
        await asyncio.gather(*(each.suspend() for each in self.partitions.values()))

    async def _on_assigned(self, _app: Any, /, *partitions: Any, **_: Any) -> None:
        with self._stopping_on_failure():
            await self._take_over(*partitions)

    async def _take_over(self, assigned: set[TP]) -> None:
        shared = self.shared
        starts, *others = (
            {tp.partition for tp in assigned if tp.topic == topic}
            for topic in shared.kafka.input_topics
        )
        if any(each != starts for each in others) or max(starts, default=0) >= shared.partitions:
            raise TripcastError(
                f"the inputs no longer have {shared.partitions} partitions each, so vehicles would "
                "not find their state; see 'More partitions' in docs/backup.md"
            )
        if self._stopping.is_set():
            return
        share = self.app.assignor.share
        await self._holdings.rearrange(share)
        self._awaited = share.awaited
        self._has_warmed_up |= not share.followed
        self.is_in_group = True
        following = f", and standbys of {sorted(share.followed)}" if share.followed else ""
        log.info("Assigned partitions %s of %d%s", sorted(starts), shared.partitions, following)

    async def _watch_copies(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_EVERY_S)
            self._erasure_progress = self._holdings.erasure_progress() or self._erasure_progress
            warm = self._holdings.warm
            if not self.is_in_group or not self._awaited <= warm:
                continue
            if self._awaited:
                await self.app.rejoin()
            else:
                self._has_warmed_up |= self._holdings.standbys.keys() <= warm

    async def _watch_feed(self) -> None:
        health, metrics = FeedHealth(), self.shared.metrics
        # A run on a file ends with an account of its own.
        while not self.shared.rules.input_is_finite:
            hearing = [each.progress.is_caught_up for each in self.partitions.values()]
            is_deaf = not hearing or not all(hearing)
            health.check(
                time.monotonic(), metrics.totals, self.shared.pulse.moving, is_deaf=is_deaf
            )
            metrics.feed_silent.set(health.silent_s)
            await asyncio.sleep(_FEED_CHECK_EVERY_S)

    async def _follow_erasures(self, stop: threading.Event, known: asyncio.Event) -> None:
        shared = self.shared
        following = follow_erasures(shared.kafka, stop)
        while news := await asyncio.to_thread(next, following, None):
            found, shared.erasures_read_to = news
            add_erasures(shared.erasures, found)
            for partition in self.partitions.values():
                if partition.engine:
                    partition.engine.forget(*news)
            known.set()

    def spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run a job whose failure stops the worker."""

        async def guarded() -> None:
            with self._stopping_on_failure():
                await job

        return asyncio.create_task(guarded())

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, KafkaError):
                error = TripcastError(f"Kafka failed: {error}; nothing is lost, so start again")
            if not self._stopping.is_set():
                self._failure = error
            self.stop()
