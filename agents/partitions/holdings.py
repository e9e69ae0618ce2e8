"""All the partitions that one worker has, as the group's assignments come and go."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from ...streams.kafka.receipts import ErasureOffsets
from ...streams.state.rocksdb import PartitionDb
from ..group.assignor import Copies
from ..group.planning import Share
from .partition import Partition
from .recovery import Recovery
from .shared import Shared
from .standby import Standby

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Holdings:
    """A worker's partitions and standbys.

    Each local copy has one user at a time: its `Partition`, its `Standby`, or what deletes it.
    """

    def __init__(self, shared: Shared, recovery: Recovery, spawn: Spawn) -> None:
        self.owned: dict[int, Partition] = {}
        self.standbys: dict[int, Standby] = {}
        self._shared = shared
        self._recovery = recovery
        self._spawn = spawn
        self._running: dict[int, asyncio.Task[None]] = {}
        # Of each partition's latest standby, which may have been told to stop.
        self._following: dict[int, asyncio.Task[None]] = {}
        self._discarding: asyncio.Task[None] | None = None
        # The copies that are still to be discarded. None until it is known which those are.
        self._unused: dict[int, PartitionDb] | None = None
        # A rebalance and a shutdown can meet.
        self._changing = asyncio.Lock()
        self._is_closed = False

    @property
    def warm(self) -> set[int]:
        # Copied first, since the consumer's thread asks too.
        held: dict[int, Partition | Standby] = {**self.standbys, **self.owned}
        return {number for number, each in held.items() if each.is_warm}

    def copies(self) -> Copies:
        return self.warm, self._shared.store.copy_bytes()

    def erasure_progress(self) -> tuple[ErasureOffsets, str | None] | None:
        """How far all the copies have come, and what holds one up. None while they change hands."""
        if self._unused is None:
            return None
        for copy in self._unused.values():
            return {}, f"{copy.folder} is kept until the changelog is seen to replace it"
        held: list[Partition | Standby] = [*self.owned.values(), *self.standbys.values()]
        erased_to = {
            number: min([offset, *(each.purger.erased_to.get(number, 0) for each in held)])
            for number, offset in self._shared.erasures_read_to.items()
        }
        return erased_to, next((each.problem for each in held if each.problem), None)

    async def rearrange(self, share: Share) -> None:
        """Give up what is not in `share`, begin on what is new, and go on with the rest."""
        shared, store = self._shared, self._shared.store
        async with self._changing:
            warm = self.warm
            await self._keep_only(share)
            if self._is_closed:
                return
            for number in sorted(share.active - self.owned.keys()):
                db = store.acquire(number)
                partition = Partition(number, db, shared, self._recovery, is_warm=number in warm)
                self.owned[number] = partition
                self._running[number] = self._after_standbys({number}, partition.keep_running)
            for number in sorted(share.followed - self.standbys.keys()):
                standby = Standby(number, store.copy_of(number), shared, is_warm=number in warm)
                self.standbys[number] = standby
                self._following[number] = self._after_standbys(
                    {number}, partial(self._follow, standby)
                )
            unused = self._unused = store.copies_besides(share.active | share.followed)
            self._discarding = self._after_standbys(
                set(unused), partial(self._recovery.discard, unused)
            )
            shared.cache_bytes_each = (
                shared.rules.engine.cache_mib * 2**20 // max(1, len(share.active))
            )
            for partition in self.owned.values():
                partition.assign()

    async def close(self) -> None:
        self._is_closed = True
        async with self._changing:
            await self._keep_only(Share())
            await asyncio.gather(*self._following.values())

    async def _keep_only(self, share: Share) -> None:
        self._unused = None
        if self._discarding:
            self._discarding.cancel()
        for number in self.standbys.keys() - share.followed:
            self.standbys.pop(number).stop()
        leaving = [self.owned.pop(number) for number in self.owned.keys() - share.active]
        await asyncio.gather(*(each.close() for each in leaving))
        for partition in leaving:
            running = self._running.pop(partition.number)
            running.cancel()
            await asyncio.wait([running])
            self._shared.store.release(partition.number)

    def _after_standbys(
        self, numbers: set[int], job: Callable[[], Coroutine[Any, Any, None]]
    ) -> asyncio.Task[None]:
        """A standby can be slow to stop while a broker is silent. No rebalance waits for that."""
        stopping = [self._following[number] for number in numbers & self._following.keys()]

        async def run() -> None:
            if stopping:
                await asyncio.wait(stopping)
            await job()

        return self._spawn(run())

    async def _follow(self, standby: Standby) -> None:
        await asyncio.get_running_loop().run_in_executor(self._shared.threads, standby.run)
