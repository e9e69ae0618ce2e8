"""Keep the store up with its feed, and let requests read it in between."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from tripcast.dashboard.feed import Batch, Feed, State
from tripcast.dashboard.store import Store
from tripcast.schemas.errors import TripcastError

_log = logging.getLogger(__name__)
_Answer = TypeVar("_Answer")

# A summary costs as much as dozens of records, so most of them wait until a backlog is read.
_SUMMARIES_A_ROUND = 50
_ROUNDS_WHEN_CAUGHT_UP = 100


class Follower:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._store = Store()
        # One thread each, so work queues up fairly and neither part needs a lock.
        self._feed_thread = ThreadPoolExecutor(1, "feed")
        self._store_thread = ThreadPoolExecutor(1, "store")
        self._state: State = "connecting"
        self._problem: str | None = None
        self._revision = 0

    @property
    def status(self) -> dict[str, Any]:
        return {
            "source": self._feed.name,
            "state": self._state,
            "problem": self._problem,
            "revision": self._revision,
        }

    async def ask(self, view: Callable[[sqlite3.Connection], _Answer]) -> _Answer:
        return await asyncio.wrap_future(self._store_thread.submit(view, self._store.db))

    async def follow(self) -> None:
        """Returns only if the feed has an end."""
        while self._state != "complete":
            batch = await asyncio.wrap_future(self._feed_thread.submit(self._feed.read))
            if batch.problem != self._problem:
                _log.warning("%s", batch.problem or "Reading the topics again.")
            self._problem = batch.problem
            await self._change(self._store.apply, batch)
            is_whole = await self._summarise(batch)
            self._state = batch.state if is_whole or batch.problem else "catching_up"

    def close(self) -> None:
        self._feed_thread.submit(self._feed.close)
        self._store_thread.submit(self._store.close)
        self._feed_thread.shutdown()
        self._store_thread.shutdown()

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
                "set TMPDIR to a writable folder with free space"
            ) from None
        self._revision = self._store.revision
        return answer
