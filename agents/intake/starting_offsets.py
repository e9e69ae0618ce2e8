"""Where a partition begins to read, once it is sure that Kafka still has that input."""

import asyncio
import logging
from collections.abc import Sequence

from ...schemas.errors import TripcastError
from ...streams.kafka.settings import KafkaSettings
from ..settings import WorkerSettings
from .input_offsets import InputOffsets, Offsets

log = logging.getLogger(__name__)

_SECOND_OPINION_S = 3


async def starting_positions(
    partition: int,
    stored: Sequence[int | None],
    offsets: InputOffsets,
    kafka: KafkaSettings,
    settings: WorkerSettings,
) -> Offsets:
    """`stored` has None for an input that was never read."""
    beginnings, ends = await offsets.bounds(partition)
    if any((position or 0) > end for position, end in zip(stored, ends, strict=True)):
        # A broker that is cut off from its peers may not know yet that it no longer leads.
        await asyncio.sleep(_SECOND_OPINION_S)
        beginnings, ends = await offsets.bounds(partition)

    def checked(topic: str, position: int | None, beginning: int, end: int) -> int:
        if position is None:
            return end if settings.from_ == "latest" else beginning
        where = f"{topic}, partition {partition}"
        if position > end:
            raise TripcastError(
                f"{where} ends at offset {end}, but was read up to {position}, so it "
                "has been recreated or truncated; export the state, and import it under another "
                "--app-id"
            )
        if position < beginning:
            loss = f"{where}: offsets {position} to {beginning - 1} were deleted unread"
            if not settings.accept_lost_input:
                raise TripcastError(
                    f"{loss}; raise the topic's retention, and start once with "
                    "--accept-lost-input to go on without them"
                )
            log.warning("%s; going on without them", loss)
        return max(position, beginning)

    return tuple(map(checked, kafka.input_topics, stored, beginnings, ends))
