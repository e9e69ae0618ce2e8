"""Read committed records from chosen partitions, outside any consumer group."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar, cast

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from .clients import client_config, failover_config
from .settings import KafkaSettings
from .transactions import TransactionError, explain

T = TypeVar("T")

_TRY_S = 3.0
_SILENCE_S = 20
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
    """Reads on from the given offsets, and knows how far it has come.

    That a fetch has nothing more to give proves nothing: a new leader shows too early an end until
    its followers have caught up. So to read all of a partition, first get its end, from
    `end_offsets` or by writing to it, and read until `has_reached` that.
    """

    def __init__(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._consumer = consumer
        self._read_to: dict[tuple[str | None, int | None], int] = {}
        # Whether the last that it heard was the end of a partition.
        self.is_at_end = False
        consumer.assign(partitions)

    def end_of(self, topic: str, partition: int) -> TopicPartition:
        """One try at what `end_offsets` gives. Raises `KafkaException` if the leader is silent."""
        asked = TopicPartition(topic, partition)
        return TopicPartition(
            topic, partition, self._consumer.get_watermark_offsets(asked, _TRY_S)[1]
        )

    def has_reached(self, ends: Iterable[TopicPartition]) -> bool:
        """Whether `read` has given every committed record below these offsets."""
        return all(self._read_to.get((end.topic, end.partition), 0) >= end.offset for end in ends)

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
                self._note(message, past=1)
            elif error.code() == KafkaError._PARTITION_EOF:
                self._note(message, past=0)
            elif error.code() == KafkaError._AUTO_OFFSET_RESET:
                raise OffsetGoneError(f"{message.topic()}, partition {message.partition()}")
            elif error.code() in _LASTING:
                raise explain(error, f"reading {message.topic()}")
        return records

    def _note(self, message: Message, past: int) -> None:
        self.is_at_end = not past
        self._read_to[message.topic(), message.partition()] = (message.offset() or 0) + past


@contextmanager
def reading(
    kafka: KafkaSettings, partitions: list[TopicPartition], wait_ms: int = 10
) -> Iterator[Reader]:
    with _consumer(kafka, wait_ms) as consumer:
        # Asking for the leaders by name spares the wait for librdkafka's periodic scan.
        with suppress(KafkaException):
            for topic in {each.topic for each in partitions}:
                consumer.list_topics(topic, 1)
        yield Reader(consumer, partitions)


def end_offsets(kafka: KafkaSettings, topics: Iterable[str]) -> list[TopicPartition]:
    """Every partition of these topics, at the offset where new records will begin.

    These can be trusted, since a new leader refuses the question until it knows the answer
    (KIP-207). Raises `TransactionError` if one does not answer within `connect_timeout_s`.
    """
    ends = []
    with _consumer(kafka, wait_ms=10) as consumer:
        for topic in topics:
            found = _insist(kafka, partial(consumer.list_topics, topic)).topics[topic]
            if found.error:
                raise explain(found.error, f"reading {topic}")
            for number in found.partitions:
                question = partial(consumer.get_watermark_offsets, TopicPartition(topic, number))
                ends.append(TopicPartition(topic, number, _insist(kafka, question)[1]))
    return ends


def offset_ranges(
    kafka: KafkaSettings, topic: str, partitions: Iterable[int] | None = None
) -> dict[int, range]:
    """The offsets that each partition holds, up to an end as `end_offsets` gives it."""
    ranges = {}
    with _consumer(kafka, wait_ms=10) as consumer:
        found = _insist(kafka, partial(consumer.list_topics, topic)).topics[topic]
        if found.error:
            raise explain(found.error, f"reading {topic}")
        for number in sorted(found.partitions if partitions is None else partitions):
            question = partial(consumer.get_watermark_offsets, TopicPartition(topic, number))
            ranges[number] = range(*_insist(kafka, question))
    return ranges


def read_ranges(kafka: KafkaSettings, topic: str, ranges: Mapping[int, range]) -> Iterator[Message]:
    """The committed records at these offsets of these partitions, each partition's in order."""
    if not (ranges := {number: offsets for number, offsets in ranges.items() if offsets}):
        return
    starts = [TopicPartition(topic, number, each.start) for number, each in ranges.items()]
    ends = [TopicPartition(topic, number, each.stop) for number, each in ranges.items()]
    with reading(kafka, starts) as reader:
        heard_s = time.monotonic()
        while not reader.has_reached(ends):
            if time.monotonic() > heard_s + _SILENCE_S:
                raise TransactionError(f"Kafka has stopped giving the records of {topic}")
            try:
                records = reader.read(0.1, most=500)
            except OffsetGoneError as error:
                raise TransactionError(f"{error} lost records while it was read") from None
            for record in records:
                if record.offset() in ranges[cast(int, record.partition())]:
                    yield record
                    heard_s = time.monotonic()


def group_offsets(kafka: KafkaSettings, partitions: int) -> dict[int, dict[str, int]]:
    """By partition and input topic, how far the workers have told their group that they read."""
    inputs = [TopicPartition(topic, n) for topic in kafka.input_topics for n in range(partitions)]
    offsets: dict[int, dict[str, int]] = {}
    with _consumer(kafka, wait_ms=10, group=kafka.app_id) as consumer:
        for each in _insist(kafka, partial(consumer.committed, inputs)):
            if each.offset >= 0:
                offsets.setdefault(each.partition, {})[each.topic] = each.offset
    return offsets


def _insist(kafka: KafkaSettings, ask: Callable[[float], T]) -> T:
    """Ask, with a timeout, until the answer comes or `connect_timeout_s` has passed."""
    deadline_s = time.monotonic() + kafka.connect_timeout_s
    while time.monotonic() < deadline_s - _TRY_S:
        with suppress(KafkaException):
            return ask(_TRY_S)
        time.sleep(0.1)
    return ask(_TRY_S)


@contextmanager
def _consumer(kafka: KafkaSettings, wait_ms: int, group: str | None = None) -> Iterator[Consumer]:
    consumer = Consumer(
        client_config(
            kafka,
            {
                **failover_config(),
                "group.id": group or f"{kafka.app_id}-reader",
                "enable.auto.commit": False,
                "isolation.level": "read_committed",
                "enable.partition.eof": True,
                "auto.offset.reset": "error",
                "fetch.wait.max.ms": wait_ms,
                "fetch.queue.backoff.ms": 5,
                "queued.max.messages.kbytes": 16 * 1024,
            },
        )
    )
    try:
        yield consumer
    except KafkaException as error:
        raise explain(error, "reading") from None
    finally:
        consumer.close()
