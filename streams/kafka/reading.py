"""Read committed records from chosen partitions, outside any consumer group."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.transactions import explain

# librdkafka retries all other errors by itself.
_LASTING = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._BAD_MSG,
    KafkaError._BAD_COMPRESSION,
    KafkaError._FATAL,
}


class OffsetGoneError(Exception):
    """The partition does not hold the offset that was asked for."""


class Reader:
    def __init__(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._consumer = consumer
        self._short_of_end = {(each.topic, each.partition) for each in partitions}
        consumer.assign(partitions)

    @property
    def has_reached_end(self) -> bool:
        """Whether every partition has been read to its end, at some time."""
        return not self._short_of_end

    def read(self, timeout_s: float, most: int = 2000) -> list[Message]:
        # `consume` waits out its timeout unless it fills up, so only the first record is awaited.
        first = self._consumer.poll(timeout_s)
        if first is None:
            return []
        records = []
        for message in (first, *self._consumer.consume(most, 0)):
            error = message.error()
            if error is None:
                records.append(message)
            elif error.code() == KafkaError._PARTITION_EOF:
                self._short_of_end.discard((message.topic() or "", message.partition() or 0))
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                raise OffsetGoneError(f"{message.topic()}, partition {message.partition()}")
            elif error.code() in _LASTING:
                raise explain(error, f"reading {message.topic()}")
        return records


@contextmanager
def reading(
    kafka: KafkaSettings, partitions: list[TopicPartition], wait_ms: int = 10
) -> Iterator[Reader]:
    with _consumer(kafka, wait_ms) as consumer:
        # Asking for the leaders by name spares the wait for librdkafka's periodic scan.
        for topic in {each.topic for each in partitions}:
            consumer.list_topics(topic, kafka.connect_timeout_s)
        yield Reader(consumer, partitions)


def end_offsets(kafka: KafkaSettings, topics: Iterable[str]) -> list[TopicPartition]:
    """Every partition of these topics, at the offset where new records will begin."""
    ends = []
    with _consumer(kafka, wait_ms=10) as consumer:
        for topic in topics:
            found = consumer.list_topics(topic, kafka.connect_timeout_s).topics[topic]
            for number in found.partitions:
                partition = TopicPartition(topic, number)
                _, end = consumer.get_watermark_offsets(partition, kafka.connect_timeout_s)
                ends.append(TopicPartition(topic, number, end))
    return ends


@contextmanager
def _consumer(kafka: KafkaSettings, wait_ms: int) -> Iterator[Consumer]:
    consumer = Consumer(
        client_config(kafka)
        | {
            "group.id": f"{kafka.app_id}-reader",
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            "fetch.wait.max.ms": wait_ms,
            "fetch.queue.backoff.ms": 5,
            "queued.max.messages.kbytes": 16 * 1024,
            "reconnect.backoff.max.ms": 1000,
        }
    )
    try:
        yield consumer
    except KafkaException as error:
        raise explain(error, "reading") from None
    finally:
        consumer.close()
