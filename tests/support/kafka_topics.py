"""Settings of a test's own, and plain ways to write and read its topics. Free of pytest."""

import time
import uuid
from collections.abc import Iterable
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    Message,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from tripcast.schemas.settings import Settings, as_list
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.settings import KafkaSettings


def unique_settings(broker: str, **others: Any) -> KafkaSettings:
    """An app id and topic names that nothing else uses. No topic is created."""
    app_id = f"t{uuid.uuid4().hex[:8]}"
    names = {
        name: f"{app_id}.{field.default}"
        for name, field in KafkaSettings.model_fields.items()
        if name.endswith("_topic")
    }
    return KafkaSettings(**{"broker": broker, "app_id": app_id, **names, **others})


def environment(settings: Settings) -> dict[str, str]:
    """The TRIPCAST_* variables that give a command these settings. Add them to `os.environ`."""
    return {
        f"TRIPCAST_{name.rstrip('_').upper()}": " ".join(as_list(value))
        for name, value in settings
        if value not in (None, (), "")
    }


def create_topic(
    settings: KafkaSettings, name: str, partitions: int, config: dict[str, str] | None = None
) -> None:
    admin = AdminClient(client_config(settings))
    admin.create_topics([NewTopic(name, partitions, 1, config=config or {})])[name].result()
    while name not in connect(settings).topics:
        time.sleep(0.05)


def publish(
    settings: KafkaSettings,
    topic: str,
    records: Iterable[tuple[bytes | None, bytes | None]],
    partitioner: str = "murmur2_random",
) -> None:
    """Write `(key, value)` pairs, placed by one of librdkafka's partitioners."""
    failures: list[KafkaError] = []
    config = {
        "partitioner": partitioner,
        "enable.idempotence": True,
        "queue.buffering.max.messages": 0,
        "delivery.report.only.error": True,
        "on_delivery": lambda error, _: failures.append(error),
    }
    producer = Producer(client_config(settings) | config)
    for key, value in records:
        producer.produce(topic, value, key)
    if producer.flush(60) or failures:
        raise RuntimeError(f"not everything reached {topic}: {failures[:1]}")


def read_committed(settings: KafkaSettings, topic: str) -> list[Message]:
    """All that a `read_committed` consumer can see now, by partition and then offset."""
    config = {
        "group.id": f"{settings.app_id}-reader",
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "isolation.level": "read_committed",
        "fetch.wait.max.ms": 10,
        "fetch.queue.backoff.ms": 10,
    }
    consumer = Consumer(client_config(settings) | config)
    try:
        unread = set(consumer.list_topics(topic, 30).topics[topic].partitions)
        if not unread:
            raise LookupError(f"there is no topic {topic}")
        consumer.assign([TopicPartition(topic, each, OFFSET_BEGINNING) for each in unread])
        messages, deadline = [], time.monotonic() + 120
        while unread:
            if time.monotonic() > deadline:
                raise TimeoutError(f"did not reach the end of {topic}, partitions {unread}")
            for message in consumer.consume(10_000, 0.02):
                if not (error := message.error()):
                    messages.append(message)
                elif error.code() == KafkaError._PARTITION_EOF:
                    unread.discard(message.partition())
        return sorted(messages, key=lambda message: (message.partition(), message.offset()))
    finally:
        consumer.close()
