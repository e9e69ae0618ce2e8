"""The erasures topic: which vehicles are forgotten, and for which times."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from typing import cast

from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from ...schemas.erasures import Erasure, add_erasures, decode_erasure, erasure_records
from .producing import publish
from .reading import end_offsets, offset_ranges, read_ranges, reading
from .receipts import ErasureOffsets
from .settings import KafkaSettings
from .transactions import TransactionError

log = logging.getLogger(__name__)


def publish_erasures(kafka: KafkaSettings, erasures: Mapping[str, Erasure]) -> ErasureOffsets:
    """Returns how far a copy must have come to have carried them out."""
    records = (record for each in erasures.items() for record in erasure_records(*each))
    # Always the same partitioner, so that compaction keeps one record of each key.
    last_offsets = publish(kafka, kafka.erasures_topic, records, "murmur2")
    return {number: offset + 1 for number, offset in last_offsets.items()}


def publish_erasure(kafka: KafkaSettings, vehicle_id: str) -> None:
    """Forget all that the vehicle did until now."""
    publish_erasures(kafka, {vehicle_id: Erasure(time.time_ns() // 1000)})


def read_erasures(kafka: KafkaSettings, topic: str | None = None) -> dict[str, Erasure]:
    """For each vehicle, all its erasures joined."""
    topic, erasures = topic or kafka.erasures_topic, dict[str, Erasure]()
    records = read_ranges(kafka, topic, offset_ranges(kafka, topic))
    add_erasures(erasures, filter(None, (decode_erasure(each.value()) for each in records)))
    return erasures


def follow_erasures(
    kafka: KafkaSettings, stop: threading.Event
) -> Iterator[tuple[list[tuple[str, Erasure]], ErasureOffsets]]:
    """First all erasures so far, then the new ones as they come, and how far that has read.

    Every partition is read, since nothing says how the vehicle's own events are keyed.
    """
    if not (ends := _await_ends(kafka, stop)):
        return
    whole_topic = [TopicPartition(end.topic, end.partition, OFFSET_BEGINNING) for end in ends]
    found: list[tuple[str, Erasure]] = []
    read_to: dict[int, int] = {}
    is_first = True
    with reading(kafka, whole_topic, wait_ms=200) as reader:
        while not stop.is_set():
            for record in reader.read(0.1):
                if erasure := decode_erasure(record.value()):
                    found.append(erasure)
                    read_to[cast(int, record.partition())] = cast(int, record.offset()) + 1
                elif record.value() is not None:
                    log.error(
                        "%s, partition %s, offset %s erases nothing: it must be JSON with "
                        "vehicle_id and time",
                        *(record.topic(), record.partition(), record.offset()),
                    )
            if reader.has_reached(ends) and (found or is_first):
                yield found, dict(read_to)
                found, is_first = [], False


def _await_ends(kafka: KafkaSettings, stop: threading.Event) -> list[TopicPartition]:
    while not stop.is_set():
        try:
            return end_offsets(kafka, [kafka.erasures_topic])
        except TransactionError as error:
            log.warning("Waiting to read all of %s: %s", kafka.erasures_topic, error)
            stop.wait(1)
    return []
