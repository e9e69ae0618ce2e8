"""Feed the dashboard from every partition of the output topics, from their beginnings."""

import time

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from tripcast.dashboard.feed import BATCH_RECORDS, Batch, LogStart, Record, Stream
from tripcast.schemas.errors import TripcastError
from tripcast.streams.kafka.clients import client_config, reason, ssl_context
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import check_topics

_WAIT_S = 0.2
_CHECK_EVERY_S = 2.0
# Short, since a signal to stop waits for a check, and a failed check is only tried again.
_CHECK_TIMEOUT_S = 4.0

_Partition = tuple[str, int]


class KafkaFeed:
    """Joins no group and commits nothing, so any number of dashboards can run side by side."""

    def __init__(self, kafka: KafkaSettings) -> None:
        ssl_context(kafka)  # Waiting would not mend an unusable certificate file.
        self.name = kafka.regret_topic
        timeout_s = min(kafka.connect_timeout_s, _CHECK_TIMEOUT_S)
        self._kafka = kafka.model_copy(update={"connect_timeout_s": timeout_s})
        self._streams = dict(zip((*kafka.output_topics, kafka.erasures_topic), Stream, strict=True))
        config = client_config(kafka) | {"reconnect.backoff.max.ms": 2000}
        self._admin = AdminClient(config)
        self._consumer = Consumer(
            config
            | {
                "group.id": f"{kafka.app_id}-dashboard",
                "enable.auto.commit": False,
                "auto.offset.reset": "earliest",
                "isolation.level": "read_committed",
                "enable.partition.eof": True,
                "queued.max.messages.kbytes": 16 * 1024,
                "fetch.queue.backoff.ms": 10,
                "fetch.wait.max.ms": 100,
                # The consumer must hear of a new partition itself before it can fetch from it.
                "topic.metadata.refresh.interval.ms": 3000,
            }
        )
        self._known: set[_Partition] = set()
        self._assigned: set[_Partition] = set()
        self._read_to_end: set[_Partition] = set()
        self._log_starts: dict[_Partition, int] = {}
        self._problem: str | None = None
        self._next_check = 0.0

    def read(self) -> Batch:
        moved = self._check() if time.monotonic() >= self._next_check else []
        self._assign()
        messages = self._consumer.consume(BATCH_RECORDS, _WAIT_S)
        records = [record for message in messages if (record := self._record(message))]
        if self._problem:
            return Batch("disconnected", records, moved, self._problem)
        behind = len(messages) == BATCH_RECORDS or self._known - self._read_to_end
        return Batch("catching_up" if behind else "live", records, moved)

    def close(self) -> None:
        self._consumer.close()

    def _check(self) -> list[LogStart]:
        """See that Kafka answers, and learn of new partitions and of what retention removed."""
        moved = []
        try:
            if self._problem or not self._known:
                check_topics(self._kafka, list(self._streams))
            self._known = self._partitions()
            moved = self._moved_log_starts()
            self._problem = None
        except TripcastError as error:
            self._problem = str(error)
        except KafkaException as error:
            self._problem = f"Kafka at {self._kafka.broker} does not answer: {reason(error)}"
        self._next_check = time.monotonic() + _CHECK_EVERY_S
        return moved

    def _partitions(self) -> set[_Partition]:
        self._admin.poll(0)
        found: set[_Partition] = set()
        for name in self._streams:
            topic = self._admin.list_topics(name, self._kafka.connect_timeout_s).topics[name]
            if topic.error:
                raise TripcastError(f"cannot read {name}: {reason(topic.error)}")
            found.update((name, number) for number in topic.partitions)
        return found

    def _moved_log_starts(self) -> list[LogStart]:
        first = OffsetSpec.earliest()  # type: ignore[no-untyped-call]
        earliest = self._admin.list_offsets(
            {TopicPartition(*each): first for each in self._known},
            request_timeout=self._kafka.connect_timeout_s,
        )
        starts = {
            (each.topic, each.partition): answer.result().offset
            for each, answer in earliest.items()
        }
        before, self._log_starts = self._log_starts, starts
        return [
            LogStart(self._streams[topic], partition, offset)
            for (topic, partition), offset in starts.items()
            if offset > before.get((topic, partition), 0)
        ]

    def _assign(self) -> None:
        """Erasures come first, so that a forgotten vehicle never shows, not even for a moment."""
        erasures = {each for each in self._known if each[0] == self._kafka.erasures_topic}
        wanted = self._known if erasures <= self._read_to_end else erasures
        if new := wanted - self._assigned:
            self._consumer.incremental_assign(
                [TopicPartition(*each, self._log_starts.get(each, 0)) for each in new]
            )
            self._assigned |= new

    def _record(self, message: Message) -> Record | None:
        topic, partition = message.topic() or "", message.partition() or 0
        if error := message.error():
            if error.code() == KafkaError._PARTITION_EOF:
                self._read_to_end.add((topic, partition))
            elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                self._problem = f"this user may not read {topic}; see docs/security.md"
            return None
        offset = message.offset() or 0
        # It may have been fetched just before retention removed it.
        if offset < self._log_starts.get((topic, partition), 0):
            return None
        logged_us = max(0, min(message.timestamp()[1], 2**52)) * 1000
        return Record(self._streams[topic], partition, offset, logged_us, message.value())
