"""How far a bridge has read, in a compacted topic on tripcast's cluster.

Kafka drops the offsets of a group that has been empty for `offsets.retention.minutes`, a week by
default, and a group on another cluster can be no part of a transaction on this one.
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
from confluent_kafka.admin import AdminClient, OffsetSpec

from ..kafka.clients import client_config
from ..kafka.reading import reading
from ..kafka.settings import KafkaSettings
from ..kafka.topics import ensure_compacted_topic


class SavedOffsets:
    """One record for each partition of the platform's topic. Its value is the next offset."""

    def __init__(
        self, kafka: KafkaSettings, group: str, platform_topic: str, other: KafkaSettings | None
    ) -> None:
        """Creates the topic if it is missing. `other` is the platform's cluster, if not ours."""
        self._topic = f"{kafka.app_id}-bridge-positions"
        ensure_compacted_topic(kafka, self._topic)
        # A reader's group is named after the app id. This puts it under the bridge's ACL.
        self._kafka = kafka.model_copy(update={"app_id": group})
        self._other = other
        self._platform_topic = platform_topic
        self._topic_id = ""

    def resume(self, consumer: Consumer, partitions: list[TopicPartition]) -> list[TopicPartition]:
        """Where to go on. On our cluster the group's offsets come first, so they can be reset."""
        self._topic_id = self._ask_for_topic_id()
        offsets = consumer.committed(partitions, self._kafka.connect_timeout_s)
        for each in offsets:
            if each.error:
                raise KafkaException(each.error)
        if doubtful := [each for each in offsets if self._other or each.offset < 0]:
            saved = self._read()
            for each in doubtful:
                each.offset = saved.get(self._key(each.partition), each.offset)
        return offsets

    def save(self, producer: Producer, offsets: list[TopicPartition]) -> None:
        """As part of the producer's open transaction."""
        for each in offsets:
            producer.produce(self._topic, b"%d" % each.offset, self._key(each.partition), 0)

    def _key(self, partition: int) -> bytes:
        # A topic that is deleted and made again has another id, and is read from its start.
        return f"{self._platform_topic} {self._topic_id} {partition}".encode()

    def _ask_for_topic_id(self) -> str:
        admin = AdminClient(client_config(self._other or self._kafka))
        topics = TopicCollection([self._platform_topic])
        answers = admin.describe_topics(topics, request_timeout=self._kafka.connect_timeout_s)
        return str(answers[self._platform_topic].result().topic_id)

    def _read(self) -> dict[bytes | None, int]:
        saved: dict[bytes | None, int] = {}
        end, heard_s = self._ask_for_end(), time.monotonic()
        with reading(self._kafka, [TopicPartition(self._topic, 0, OFFSET_BEGINNING)]) as reader:
            while not reader.has_reached([end]):
                if records := reader.read(0.1):
                    saved |= {record.key(): int(record.value() or -1) for record in records}
                    heard_s = time.monotonic()
                elif time.monotonic() - heard_s > self._kafka.connect_timeout_s:
                    silence = KafkaError(KafkaError._TIMED_OUT, f"cannot read {self._topic}")
                    raise KafkaException(silence)
        return saved

    def _ask_for_end(self) -> TopicPartition:
        """Past any other bridge's open transaction, behind which our last commit may lie."""
        admin, partition = AdminClient(client_config(self._kafka)), TopicPartition(self._topic, 0)
        latest = {partition: OffsetSpec.latest()}  # type: ignore[no-untyped-call]
        answers = admin.list_offsets(latest, request_timeout=self._kafka.connect_timeout_s)
        return TopicPartition(self._topic, 0, answers[partition].result().offset)
