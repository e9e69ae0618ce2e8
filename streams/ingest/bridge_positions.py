"""A bridge's read positions, in a compacted topic that outlasts its consumer group's offsets.

Kafka drops the offsets of a group that has been empty for `offsets.retention.minutes`, a week by
default. A bridge that was stopped that long would otherwise publish everything again.
"""

import time

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient

from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.reading import reading
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import ensure_compacted_topic


class SavedPositions:
    """One record for each partition of the platform's topic. Its value is the next offset."""

    def __init__(self, kafka: KafkaSettings, group: str, platform_topic: str) -> None:
        """Creates the topic if it is missing."""
        self._topic = f"{kafka.app_id}-bridge-positions"
        ensure_compacted_topic(kafka, self._topic)
        # A reader's group is named after the app id. This puts it under the bridge's ACL.
        self._kafka = kafka.model_copy(update={"app_id": group})
        self._platform_topic = platform_topic
        self._topic_id = ""

    def resume(self, consumer: Consumer, partitions: list[TopicPartition]) -> list[TopicPartition]:
        """Where to go on. The group's offsets come first, so that resetting them still works."""
        self._topic_id = self._ask_for_topic_id()
        positions = consumer.committed(partitions, self._kafka.connect_timeout_s)
        for position in positions:
            if position.error:
                raise KafkaException(position.error)
        if unknown := [position for position in positions if position.offset < 0]:
            saved = self._read()
            for position in unknown:
                position.offset = saved.get(self._key(position.partition), position.offset)
        return positions

    def save(self, producer: Producer, positions: list[TopicPartition]) -> None:
        """As part of the producer's open transaction."""
        for each in positions:
            producer.produce(self._topic, b"%d" % each.offset, self._key(each.partition), 0)

    def _key(self, partition: int) -> bytes:
        # A topic that is deleted and made again has another id, and is read from its start.
        return f"{self._platform_topic} {self._topic_id} {partition}".encode()

    def _ask_for_topic_id(self) -> str:
        admin = AdminClient(client_config(self._kafka))
        topics = TopicCollection([self._platform_topic])
        answers = admin.describe_topics(topics, request_timeout=self._kafka.connect_timeout_s)
        return str(answers[self._platform_topic].result().topic_id)

    def _read(self) -> dict[bytes | None, int]:
        saved: dict[bytes | None, int] = {}
        heard_s = time.monotonic()
        with reading(self._kafka, [TopicPartition(self._topic, 0, OFFSET_BEGINNING)]) as reader:
            while not reader.has_reached_end:
                if records := reader.read(0.1):
                    saved |= {record.key(): int(record.value() or -1) for record in records}
                    heard_s = time.monotonic()
                elif time.monotonic() - heard_s > self._kafka.connect_timeout_s:
                    silence = KafkaError(KafkaError._TIMED_OUT, f"cannot read {self._topic}")
                    raise KafkaException(silence)
        return saved
