"""Keep the store up with its feed, and let requests read it in between."""

import asyncio
import logging
import sqlite3
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ..schemas.errors import TripcastError
from .feeds.batch import Batch, Feed, State, Stream
from .index.store import Store

_log = logging.getLogger(__name__)
_Answer = TypeVar("_Answer")

# A summary costs as much as dozens of records, so most of them wait until a backlog is read.
_SUMMARIES_A_ROUND = 20
_ROUNDS_WHEN_CAUGHT_UP = 250


class Follower:
    """Runs a feed and a store, each on a thread of its own, for an asyncio server."""

    def __init__(self, feed: Feed, store: Store) -> None:
        self._feed = feed
        self._store = store
        # One thread each, so work queues up fairly and neither part needs a lock.
        self._feed_thread = ThreadPoolExecutor(1, "feed")
        self._store_thread = ThreadPoolExecutor(1, "store")
        self._state: State = "connecting"
        self._problem: str | None = None
        self._notice: str | None = None
        self._revision = 0
        self._has_tried_erasures = asyncio.Event()
        self.records_read: Counter[Stream] = Counter()

    @property
    def status(self) -> dict[str, Any]:
        return {
            "source": self._feed.name,
            "state": self._state,
            "problem": self._problem,
            "notice": self._notice,
            "revision": self._revision,
        }

    async def ask(self, view: Callable[[sqlite3.Connection], _Answer]) -> _Answer:
        # An index on disk may hold a vehicle that was forgotten while the dashboard was stopped.
        await self._has_tried_erasures.wait()
        return await asyncio.wrap_future(self._store_thread.submit(view, self._store.db))

    async def follow(self) -> None:
        """Returns only if the feed has an end."""
        while self._state != "complete":
            batch = await asyncio.wrap_future(self._feed_thread.submit(self._feed.read))
            if batch.new_topics:
                self._state = "connecting"
            await self._change(self._store.apply, batch)
            self._report(batch)
            if batch.state != "connecting":
                self._has_tried_erasures.set()
            is_whole = await self._summarise(batch)
            self._state = batch.state if is_whole or batch.problem else "catching_up"

    def close(self) -> None:
        self._feed_thread.submit(self._feed.close)
        self._feed_thread.shutdown()
        self._store_thread.shutdown()

    def _report(self, batch: Batch) -> None:
        self.records_read.update(record.stream for record in batch.records)
        if batch.problem != self._problem:
            _log.warning("%s", batch.problem or "Reading the topics again.")
        self._problem = batch.problem
        if batch.notice:
            _log.warning("%s", batch.notice)
            self._notice = batch.notice

    async def _summarise(self, batch: Batch) -> bool:
        """Do a bounded share of the stale vehicles, and say whether none is left."""
        for _ in range(1 if batch.state == "catching_up" else _ROUNDS_WHEN_CAUGHT_UP):
            if await self._change(self._store.summarise, _SUMMARIES_A_ROUND):
                return True
        return False

    async def _change(self, change: Callable[[Any], _Answer], argument: object) -> _Answer:
        try:
            answer = await asyncio.wrap_future(self._store_thread.submit(change, argument))
        except sqlite3.OperationalError as error:
            raise TripcastError(
                f"the dashboard cannot write its index ({error}); "
                "it needs free space in --index-dir, or with none, in TMPDIR"
            ) from None
        self._revision = self._store.revision
        return answer
