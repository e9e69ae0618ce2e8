"""Read a topic's latest few records, joining no group and changing nothing."""

import time
from typing import Any, NamedTuple, cast

from confluent_kafka import OFFSET_BEGINNING, Message, TopicPartition

from ...schemas.dead_letters import RefusedError, Rejection
from ..kafka.headers import value_and_trace
from ..kafka.reading import OffsetGoneError, end_offsets, reading
from ..kafka.settings import KafkaSettings
from ..registry.formats import Formats


class Sample(NamedTuple):
    """One record of the topic, decoded if that was possible."""

    partition: int
    offset: int
    key: bytes | None
    timestamp_us: int
    format: str
    record: dict[str, Any] | Rejection


def sample(kafka: KafkaSettings, topic: str, count: int, formats: Formats) -> list[Sample]:
    """Up to `count`, the oldest first."""
    ends = [end for end in end_offsets(kafka, [topic]) if end.offset]
    # A transaction's marker takes an offset too.
    reach = 2 * count
    try:
        messages = _read(kafka, ends, [max(0, end.offset - reach) for end in ends], reach)
    except OffsetGoneError:
        messages = _read(kafka, ends, [OFFSET_BEGINNING] * len(ends), reach)
    messages.sort(key=lambda message: (message.timestamp()[1], message.offset()))
    return [_decoded(message, formats) for message in messages[-count:]]


def _read(
    kafka: KafkaSettings, ends: list[TopicPartition], firsts: list[int], most_each: int
) -> list[Message]:
    origins = [
        TopicPartition(end.topic, end.partition, at) for end, at in zip(ends, firsts, strict=True)
    ]
    messages: list[Message] = []
    deadline_s = time.monotonic() + kafka.connect_timeout_s
    with reading(kafka, origins) as reader:
        while len(messages) < most_each * len(ends) and time.monotonic() < deadline_s:
            if reader.has_reached(ends):
                break
            messages += reader.read(0.1)
    return messages


def _decoded(message: Message, formats: Formats) -> Sample:
    value, _ = value_and_trace(message.value(), cast(Any, message.headers() or ()))
    decoder = formats.decoder(value, topic=message.topic())
    record: dict[str, Any] | Rejection
    try:
        record = formats.read(decoder, value)
        name = type(decoder).__name__.removesuffix("Codec").replace("Json", "JSON")
    except RefusedError as refused:
        record, name = refused.rejection, "unreadable"
    where = message.partition() or 0, message.offset() or 0
    return Sample(*where, message.key(), message.timestamp()[1] * 1000, name, record)
