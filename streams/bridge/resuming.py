"""Where a bridge begins to read, once it is sure that Kafka still has what comes next."""

from collections.abc import Callable

from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from ...schemas.errors import TripcastError
from ..kafka.clients import client_config
from ..kafka.settings import KafkaSettings


def starting_offsets(
    source: KafkaSettings,
    stored: list[TopicPartition],
    accepts_loss: bool,
    notify: Callable[[str], None],
) -> list[TopicPartition]:
    """`stored` has a negative offset for a partition never read, which begins at its oldest.

    Raises `TripcastError` if `source` has lost records that were not read, unless `accepts_loss`.
    """
    admin = AdminClient(client_config(source))

    def ask(spec: OffsetSpec) -> list[int]:
        asked = [TopicPartition(each.topic, each.partition) for each in stored]
        answers = admin.list_offsets(
            dict.fromkeys(asked, spec), request_timeout=source.connect_timeout_s
        )
        return [answers[each].result().offset for each in asked]

    beginnings, ends = ask(OffsetSpec.earliest()), ask(OffsetSpec.latest())  # type: ignore[no-untyped-call]
    starts = []
    for at, beginning, end in zip(stored, beginnings, ends, strict=True):
        is_held = beginning <= at.offset <= end
        if at.offset >= 0 and not is_held:
            where = f"{at.topic}, partition {at.partition}"
            if at.offset < beginning:
                loss = f"{where}: offsets {at.offset} to {beginning - 1} were deleted unread"
                advice = "raise the topic's retention, and start"
            else:
                loss = f"{where} was read up to offset {at.offset}, but is now cut back to {end}"
                advice = "start"
            if not accepts_loss:
                raise TripcastError(
                    f"{loss}; {advice} once with --accept-lost-input to go on with what is left"
                )
            notify(f"Warning: {loss}; going on from its oldest record.")
        starts.append(TopicPartition(at.topic, at.partition, at.offset if is_held else beginning))
    return starts
