"""Keep the store up with its feed, and let requests read it in between."""

import asyncio
import logging
import sqlite3
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ..schemas.errors import TripcastError
from .feeds.batch import EventFeed, FeedBatch, State, Stream
from .index.database import open_database
from .index.store import IndexStore
from .views.under_way import silence

_log = logging.getLogger(__name__)
_Answer = TypeVar("_Answer")

# A summary costs as much as dozens of records, so most of them wait until a backlog is read.
_SUMMARIES_A_ROUND = 20
_ROUNDS_WHEN_CAUGHT_UP = 250
_RETRY_S = 2
_LISTEN_EVERY_S = 2
# Rewriting a large index stops all else, so a run of erasures may take a fifth of the time.
_REST_FOR_EACH_SECOND_OF_REWRITING = 4
_NO_WORKER = "no worker is running"


class Follower:
    """Runs a feed and a store, each on a thread of its own, for an asyncio server.

    `open_store` is given the feed's identity, once that is known.
    """

    def __init__(self, feed: EventFeed, open_store: Callable[[str], IndexStore]) -> None:
        self._feed = feed
        self._open_store = open_store
        self._store: IndexStore | None = None
        # Requests see this while the index may hold something that was to be erased.
        self._nothing = open_database(None)
        self._is_fit_to_show = False
        self._has_tried_erasures = asyncio.Event()
        # One thread each, so work queues up fairly and neither part needs a lock.
        self._feed_thread = ThreadPoolExecutor(1, "feed")
        self._store_thread = ThreadPoolExecutor(1, "store")
        self._state: State = "connecting"
        self._problem: str | None = None
        self._notice: str | None = None
        self._revision = 0
        self._silence: str | None = None
        self._next_listen_s = self._next_rewrite_s = 0.0
        self.records_read: Counter[Stream] = Counter()
        # By partition, how far erasures have left no byte behind; and why that is not further.
        self.erased_to: dict[int, int] = {}
        self.write_problem: str | None = None

    @property
    def status(self) -> dict[str, Any]:
        return {
            "source": self._feed.name,
            "state": self._state,
            "problem": self._problem,
            "notice": self.write_problem or self._notice,
            "revision": self._revision,
            "removals": self._store and self._store.removals,
        }

    @property
    def is_deaf(self) -> bool:
        """Whether a vehicle's news would fail to get here."""
        return self._state in ("silent", "disconnected")

    async def ask(self, view: Callable[[sqlite3.Connection], _Answer]) -> _Answer:
        await self._has_tried_erasures.wait()

        def look() -> _Answer:
            return view(self._store.db if self._store and self._is_fit_to_show else self._nothing)

        return await self._on_store_thread(look)

    async def open(self) -> IndexStore:
        """Waits until the feed answers."""
        while self._store is None:
            try:
                identity = await asyncio.wrap_future(self._feed_thread.submit(self._feed.identify))
            except TripcastError as error:
                await self._wait_out(str(error))
            else:
                self._store = await self._on_store_thread(self._open_store, identity)
                self._feed.resume(self._store.bookmarks())
        return self._store

    async def follow(self) -> None:
        """Returns only if the feed has an end."""
        store = await self.open()
        while self._state != "complete":
            batch = await asyncio.wrap_future(self._feed_thread.submit(self._feed.read))
            if batch.new_topics:
                self._state = "connecting"
            is_whole = await self._take(store, batch)
            self.records_read.update(record.stream for record in batch.records)
            if batch.notice:
                _log.warning("%s", batch.notice)
                self._notice = batch.notice
            if batch.state == "live" and is_whole and (why := await self._listen(store, batch)):
                self._enter("silent", why)
            else:
                is_behind = not is_whole and not batch.problem and batch.state != "connecting"
                self._enter("catching_up" if is_behind else batch.state, batch.problem)
            if self._is_fit_to_show:
                await self._finish_erasures(store)

    def close(self) -> None:
        self._feed_thread.submit(self._feed.close)
        self._feed_thread.shutdown()
        self._store_thread.shutdown()
        self._nothing.close()
        if self._store:
            self._store.close()

    async def _take(self, store: IndexStore, batch: FeedBatch) -> bool:
        """Write a batch, however many tries that takes, and say if the summaries are up to date."""
        was_fit = self._is_fit_to_show
        while True:
            try:
                await self._on_store_thread(store.apply, batch)
                self._is_fit_to_show = was_fit or batch.state not in ("connecting", "disconnected")
                if batch.state != "connecting":
                    self._has_tried_erasures.set()
                is_whole = await self._summarise(store, batch)
            except sqlite3.OperationalError as error:
                # Erasures may be in this batch, or wait behind it.
                self._is_fit_to_show = False
                self.write_problem = _cannot_write(store, error)
                await self._wait_out(self.write_problem)
            else:
                self._revision = store.revision
                return is_whole

    async def _summarise(self, store: IndexStore, batch: FeedBatch) -> bool:
        """Do a bounded share of the stale vehicles, and say whether none is left."""
        for _ in range(1 if batch.state == "catching_up" else _ROUNDS_WHEN_CAUGHT_UP):
            if await self._on_store_thread(store.summarise, _SUMMARIES_A_ROUND):
                return True
        return False

    async def _finish_erasures(self, store: IndexStore) -> None:
        if await self._on_store_thread(lambda: store.needs_rewrite):
            if (began_s := time.monotonic()) < self._next_rewrite_s:
                return
            try:
                await self._on_store_thread(store.rewrite)
            except sqlite3.OperationalError as error:
                if self.write_problem is None:
                    _log.warning("%s", _cannot_write(store, error))
                self.write_problem = _cannot_write(store, error)
                return
            finally:
                rest_s = _REST_FOR_EACH_SECOND_OF_REWRITING * (time.monotonic() - began_s)
                self._next_rewrite_s = time.monotonic() + rest_s
        read = (await self._on_store_thread(store.bookmarks)).next_offsets
        self.erased_to = {at.partition: at.offset for at in read if at.stream is Stream.ERASURES}
        self.write_problem = None

    async def _listen(self, store: IndexStore, batch: FeedBatch) -> str | None:
        """Why the outputs seem to have stopped, if they do."""
        if batch.has_no_worker:
            return _NO_WORKER
        if time.monotonic() >= self._next_listen_s or (self._silence and batch.records):
            self._silence = await self._on_store_thread(silence, store.db)
            self._next_listen_s = time.monotonic() + _LISTEN_EVERY_S
        return self._silence

    def _enter(self, state: State, problem: str | None) -> None:
        # The words for a silence change with each minute of it.
        if problem != self._problem and not state == self._state == "silent":
            _log.warning("%s", problem or "Events are being read again.")
        self._state, self._problem = state, problem

    async def _wait_out(self, problem: str) -> None:
        self._enter("disconnected", problem)
        self._has_tried_erasures.set()
        await asyncio.sleep(_RETRY_S)

    async def _on_store_thread(self, work: Callable[..., _Answer], *arguments: object) -> _Answer:
        return await asyncio.wrap_future(self._store_thread.submit(work, *arguments))


def _cannot_write(store: IndexStore, error: sqlite3.Error) -> str:
    where = f"{store.path.parent} and TMPDIR" if store.path else "TMPDIR"
    return f"the dashboard cannot write its index ({error}); it needs free space in {where}"
