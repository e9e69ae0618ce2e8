"""The erasures topic: which vehicles are forgotten, and from before when."""

import logging
import threading
import time
from collections.abc import Iterator
from datetime import UTC

import orjson
from confluent_kafka import OFFSET_BEGINNING, KafkaError, Producer, TopicPartition

from ...schemas.times import format_time, parse_time
from .clients import client_config
from .reading import end_offsets, reading
from .settings import KafkaSettings
from .topics import check_topics
from .transactions import TransactionError, explain

log = logging.getLogger(__name__)


def publish_erasure(kafka: KafkaSettings, vehicle_id: str) -> str:
    """Forget all that the vehicle did until now, and return that time."""
    check_topics(kafka, [kafka.erasures_topic])
    now = format_time(time.time_ns() // 1000)
    value = orjson.dumps({"vehicle_id": vehicle_id, "time": now})
    outcomes: list[KafkaError | None] = []
    # Always the same partitioner, so that compaction keeps one record a vehicle.
    producer = Producer(client_config(kafka) | {"partitioner": "murmur2_random", "acks": "all"})
    producer.produce(
        kafka.erasures_topic,
        value,
        vehicle_id.encode(),
        on_delivery=lambda error, _: outcomes.append(error),
    )
    producer.flush(kafka.connect_timeout_s)
    if error := (outcomes[0] if outcomes else KafkaError(KafkaError._MSG_TIMED_OUT)):
        raise explain(error, f"writing to {kafka.erasures_topic}")
    return now


def decode_erasure(value: bytes | None) -> tuple[str, int] | None:
    """`(vehicle_id, time_us)`, or None if the record is no erasure."""
    try:
        fields = orjson.loads(value or b"")
        vehicle_id, (time_us, _) = fields["vehicle_id"], parse_time(fields["time"], UTC)
    except (ValueError, KeyError, TypeError, OverflowError):
        return None
    return (str(vehicle_id), time_us) if type(vehicle_id) in (str, int) else None


def follow_erasures(kafka: KafkaSettings, stop: threading.Event) -> Iterator[list[tuple[str, int]]]:
    """First all erasures so far, then the new ones as they come.

    Every partition is read, since nothing says how the vehicle's own events are keyed.
    """
    if not (ends := _await_ends(kafka, stop)):
        return
    whole_topic = [TopicPartition(end.topic, end.partition, OFFSET_BEGINNING) for end in ends]
    found: list[tuple[str, int]] = []
    is_first = True
    with reading(kafka, whole_topic, wait_ms=200) as reader:
        while not stop.is_set():
            for record in reader.read(0.1):
                if erasure := decode_erasure(record.value()):
                    found.append(erasure)
                elif record.value() is not None:
                    log.error(
                        "%s, partition %s, offset %s erases nothing: it must be JSON with "
                        "vehicle_id and time",
                        *(record.topic(), record.partition(), record.offset()),
                    )
            if reader.has_reached(ends) and (found or is_first):
                yield found
                found, is_first = [], False


def _await_ends(kafka: KafkaSettings, stop: threading.Event) -> list[TopicPartition]:
    while not stop.is_set():
        try:
            return end_offsets(kafka, [kafka.erasures_topic])
        except TransactionError as error:
            log.warning("Waiting to read all of %s: %s", kafka.erasures_topic, error)
            stop.wait(1)
    return []
