"""Write records that need no transaction."""

from collections.abc import Iterable
from typing import cast

from confluent_kafka import KafkaError, Message, Producer

from .clients import client_config
from .partitioning import partition_for
from .settings import KafkaSettings, Partitioner
from .topics import check_topics
from .transactions import explain

_TIMEOUT_S = 30
_UNANSWERED_BYTES = 8 * 2**20


def publish(
    kafka: KafkaSettings,
    topic: str,
    records: Iterable[tuple[bytes, bytes]],
    partitioner: Partitioner,
) -> dict[int, int]:
    """Wait until Kafka has each key and value, and return the last offset in each partition."""
    partitions = check_topics(kafka, [topic])[topic]
    last_offsets: dict[int, int] = {}
    errors: list[KafkaError] = []

    def note(error: KafkaError | None, record: Message) -> None:
        if error:
            errors.append(error)
        else:
            number, offset = cast(int, record.partition()), cast(int, record.offset())
            last_offsets[number] = max(offset, last_offsets.get(number, 0))

    def deliver() -> None:
        if producer.flush(_TIMEOUT_S) or errors:
            cause = errors[0] if errors else KafkaError(KafkaError._MSG_TIMED_OUT)
            raise explain(cause, f"writing to {topic}")

    producer = Producer(client_config(kafka, {"queue.buffering.max.messages": 0}) | {"acks": "all"})
    unanswered_bytes = 0
    for key, value in records:
        partition = partition_for(key, partitions, partitioner)
        producer.produce(topic, value, key, partition, on_delivery=note)
        if (unanswered_bytes := unanswered_bytes + len(value)) > _UNANSWERED_BYTES:
            deliver()
            unanswered_bytes = 0
    deliver()
    return last_offsets
