"""Hand each running partition the seeds that `tripcast seed` has published for it."""

import asyncio
import logging
from collections.abc import Callable, Mapping

from ...schemas.errors import TripcastError
from ...streams.engine.engine import Engine
from ...streams.kafka.settings import KafkaSettings
from ...streams.seeding.fetching import SeedFetcher

log = logging.getLogger(__name__)

_IDLE_PAUSE_S, _BUSY_PAUSE_S = 2, 0.2


async def deliver_seeds(
    kafka: KafkaSettings, partitions: int, engines: Callable[[], Mapping[int, Engine | None]]
) -> None:
    """Runs until it is cancelled. No failure here is a reason to stop predicting."""
    fetcher, is_busy, last_error = SeedFetcher(kafka, partitions), False, ""
    while True:
        await asyncio.sleep(_BUSY_PAUSE_S if is_busy else _IDLE_PAUSE_S)
        running = {number: engine.seeds for number, engine in engines().items() if engine}
        # Only an empty queue gets more, which bounds their memory.
        empty = {number: queue for number, queue in running.items() if not queue}
        if empty and (topic_id := await asyncio.to_thread(fetcher.topic_id)):
            offsets = {number: queue.next_offset(topic_id) for number, queue in empty.items()}
            try:
                fetched, last_error = await asyncio.to_thread(fetcher.fetch, offsets), ""
            except TripcastError as error:
                if str(error) != last_error:
                    log.warning("Seeds must wait: %s", last_error := str(error))
                fetched = {}
            for number, records in fetched.items():
                empty[number].add(topic_id, records)
        is_busy = any(running.values())
        del running, empty  # Or a partition that leaves during the pause would keep its cache.
