"""Where a partition begins to read, once it is sure that Kafka still has that input."""

import logging

from tripcast.agents.intake.fetching import InputOffsets
from tripcast.agents.settings import WorkerSettings
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.events import Kind
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.transactions import TransactionError

log = logging.getLogger(__name__)


async def starting_positions(
    partition: int,
    stored: tuple[int, int] | None,
    offsets: InputOffsets,
    kafka: KafkaSettings,
    settings: WorkerSettings,
) -> tuple[int, int]:
    beginnings = (await offsets.beginnings([partition])).get(partition)
    ends = (await offsets.ends([partition])).get(partition)
    if beginnings is None or ends is None:
        raise TransactionError("Kafka does not say where the inputs begin and end")
    if stored is None:
        return ends if settings.from_ == "latest" else beginnings

    def checked(kind: Kind) -> int:
        where = f"{kafka.input_topics[kind]}, partition {partition}"
        if stored[kind] > ends[kind]:
            raise TripcastError(
                f"{where} ends at offset {ends[kind]}, but was read up to {stored[kind]}, so it "
                "has been recreated or truncated; learn anew under another --app-id"
            )
        if stored[kind] < beginnings[kind]:
            loss = f"{where}: offsets {stored[kind]} to {beginnings[kind] - 1} were deleted unread"
            if not settings.accept_lost_input:
                raise TripcastError(
                    f"{loss}; raise the topic's retention, and start once with "
                    "--accept-lost-input to go on without them"
                )
            log.warning("%s; going on without them", loss)
        return max(stored[kind], beginnings[kind])

    return checked(Kind.START), checked(Kind.END)
