"""How a worker's partitions share its one event loop and its memory."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

# While some partitions wait for Kafka, another computes. The bound keeps memory level.
_BATCHES_UNDER_WAY = 8
# A commit that takes longer is waiting for a broker in trouble.
_OVERDUE_S = 1.0
# Between any two steps, so that fetching, committing and queries wait for one step at most.
_REST_S = 0.001


class Turns:
    """Lets a few batches be under way at once, and one of them compute."""

    def __init__(self) -> None:
        self._batches = asyncio.Semaphore(_BATCHES_UNDER_WAY)
        self._computing = asyncio.Lock()

    @asynccontextmanager
    async def batch(self) -> AsyncIterator[Callable[[], object]]:
        """Yields a function to call as the commit begins. An overdue commit loses its slot."""
        await self._batches.acquire()
        is_held = True

        def release() -> None:
            nonlocal is_held
            if is_held:
                is_held = False
                self._batches.release()

        try:
            yield lambda: asyncio.get_running_loop().call_later(_OVERDUE_S, release)
        finally:
            release()

    @asynccontextmanager
    async def computing(self) -> AsyncIterator[None]:
        await self._computing.acquire()
        try:
            yield
        finally:
            asyncio.get_running_loop().call_later(_REST_S, self._computing.release)
