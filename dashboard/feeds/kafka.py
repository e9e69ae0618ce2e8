"""Feed the dashboard from every partition of the output topics."""

import time
from concurrent.futures import Future

from confluent_kafka import (
    Consumer,
    ConsumerGroupState,
    KafkaError,
    KafkaException,
    Message,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConsumerGroupDescription, OffsetSpec

from ...schemas.errors import TripcastError, UnusableInputError
from ...streams.kafka.clients import client_config, connect, failover_config, reason, ssl_context
from ...streams.kafka.reading import end_offsets
from ...streams.kafka.settings import KafkaSettings
from ...streams.kafka.topics import check_topics
from ...streams.registry.errors import RegistryUnavailableError
from ...streams.registry.formats import Formats
from .batch import (
    BATCH_RECORDS,
    Bookmarks,
    FeedBatch,
    FeedRecord,
    Offset,
    Stream,
    Topic,
)

_WAIT_S = 0.2
_CHECK_EVERY_S = 2.0
# Short, since a signal to stop waits for a check, and a failed check is only tried again.
_CHECK_TIMEOUT_S = 4.0
_ABSENT = KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED
# An application may have no such topic, and then grants no right to it either.
_OPTIONAL = Stream.UPDATES, Stream.STOPS

# A backlog is read in this order: erasures, so that a forgotten vehicle never shows, and then ends,
# so that a trip that is over never shows as under way.
_STAGES = (
    {Stream.ERASURES},
    {Stream.REGRET, Stream.SHADOW_REGRET, Stream.DEAD_LETTERS},
    {Stream.PREDICTIONS, Stream.UPDATES, Stream.STOPS},
)

_Partition = tuple[Stream, int]


class KafkaFeed:
    """Joins no group, so any number of dashboards can run side by side."""

    def __init__(self, kafka: KafkaSettings, shadow_topic: str | None) -> None:
        ssl_context(kafka)  # Waiting would not mend an unusable certificate file.
        self.name = kafka.regret_topic
        self._timeout_s = min(kafka.connect_timeout_s, _CHECK_TIMEOUT_S)
        self._kafka = kafka.model_copy(update={"connect_timeout_s": self._timeout_s})
        self._names = _topic_names(kafka, shadow_topic)
        self._streams = {name: stream for stream, name in self._names.items()}
        self._admin = AdminClient(client_config(kafka, failover_config()))
        self._consumer = _consumer(kafka)
        self._formats = Formats(kafka)
        # Fetched, but not yet handed on, because the Schema Registry did not answer.
        self._waiting: list[Message] = []
        self._topics: dict[Stream, Topic] = {}
        self._next_offsets: dict[_Partition, int] = {}
        self._log_starts: dict[_Partition, int] = {}
        self._erasure_ends: dict[_Partition, int] = {}
        self._assigned: set[_Partition] = set()
        self._read_to_end: set[_Partition] = set()
        self._problem: str | None = None
        self._next_check = 0.0
        self._workers = _WorkerWatch(self._admin, kafka.app_id)

    def identify(self) -> str:
        return connect(self._kafka).cluster_id or ""

    def resume(self, read: Bookmarks) -> None:
        self._topics = {topic.stream: topic for topic in read.topics}
        self._next_offsets = {(at.stream, at.partition): at.offset for at in read.next_offsets}

    def read(self) -> FeedBatch:
        batch = FeedBatch("live")
        if time.monotonic() >= self._next_check:
            self._check(batch)
        batch.has_no_worker = self._workers.are_gone
        self._assign()
        messages = self._waiting or self._consumer.consume(BATCH_RECORDS, _WAIT_S)
        try:
            values = [self._formats.output_as_json(message.value()) for message in messages]
        except RegistryUnavailableError as error:
            time.sleep(_WAIT_S)
            self._waiting, batch.state, batch.problem = messages, "disconnected", str(error)
            return batch
        self._waiting = []
        batch.records = [record for record in map(self._record, messages, values) if record]
        if messages:
            batch.next_offsets = [Offset(*at, offset) for at, offset in self._next_offsets.items()]
        unread = {stream for stream, _ in self._log_starts.keys() - self._read_to_end}
        if self._problem:
            batch.state, batch.problem = "disconnected", self._problem
        elif Stream.ERASURES in unread:
            batch.state = "connecting"
        elif unread or len(messages) == BATCH_RECORDS:
            batch.state = "catching_up"
        return batch

    def close(self) -> None:
        self._consumer.close()

    def _check(self, batch: FeedBatch) -> None:
        """See that Kafka answers, and learn of new topics, new partitions and retention."""
        try:
            if self._problem or not self._log_starts:
                needed = [name for stream, name in self._names.items() if stream not in _OPTIONAL]
                check_topics(self._kafka, needed)
            partition_counts = self._describe()
            log_starts = self._earliest(partition_counts)
            if not self._log_starts or not partition_counts.keys() <= set(self._topics.values()):
                ends = end_offsets(self._kafka, [self._kafka.erasures_topic])
                self._erasure_ends = {(Stream.ERASURES, end.partition): end.offset for end in ends}
        except TripcastError as error:
            self._problem = str(error)
        except KafkaException as error:
            self._problem = f"Kafka at {self._kafka.broker} does not answer: {reason(error)}"
        else:
            self._problem = None
            for topic in partition_counts:
                if topic != self._topics.get(topic.stream):
                    self._adopt(topic, batch)
            self._note_retention(log_starts, batch)
            self._workers.check()
        self._next_check = time.monotonic() + _CHECK_EVERY_S

    def _describe(self) -> dict[Topic, int]:
        self._admin.poll(0)
        cluster_id = self._admin.list_topics(self.name, self._timeout_s).cluster_id or ""
        answers = self._admin.describe_topics(
            TopicCollection(list(self._streams)), request_timeout=self._timeout_s
        )
        partition_counts = {}
        for name, answer in answers.items():
            try:
                found = answer.result()
            except KafkaException as error:
                if self._streams[name] in _OPTIONAL and error.args[0].code() in _ABSENT:
                    continue
                raise TripcastError(f"cannot read {name}: {reason(error)}") from None
            topic = Topic(self._streams[name], cluster_id, name, str(found.topic_id))
            partition_counts[topic] = len(found.partitions)
        return partition_counts

    def _earliest(self, partition_counts: dict[Topic, int]) -> dict[_Partition, int]:
        first = OffsetSpec.earliest()  # type: ignore[no-untyped-call]
        wanted = {
            TopicPartition(topic.name, number): first
            for topic, count in partition_counts.items()
            for number in range(count)
        }
        answers = self._admin.list_offsets(wanted, request_timeout=self._timeout_s)
        return {
            (self._streams[each.topic], each.partition): answer.result().offset
            for each, answer in answers.items()
        }

    def _adopt(self, topic: Topic, batch: FeedBatch) -> None:
        """Read a topic from its beginning, in place of any that its stream had before."""
        batch.new_topics.append(topic)
        before, self._topics[topic.stream] = self._topics.get(topic.stream), topic
        if before is None:
            return
        if before.name == topic.name:
            batch.notice = "Topics were deleted and made again. Their earlier events are left out."
        for offsets in (self._next_offsets, self._log_starts):
            for partition in [each for each in offsets if each[0] is topic.stream]:
                del offsets[partition]
        # A consumer remembers the old topic's leader epochs, and may hold records from it.
        self._consumer.close()
        self._consumer = _consumer(self._kafka)
        self._assigned, self._read_to_end, self._waiting = set(), set(), []

    def _note_retention(self, log_starts: dict[_Partition, int], batch: FeedBatch) -> None:
        for partition, start in log_starts.items():
            if start > self._log_starts.get(partition, 0):
                batch.log_starts.append(Offset(*partition, start))
            is_resumed = partition not in self._log_starts and partition in self._next_offsets
            if is_resumed and start > self._next_offsets[partition]:
                batch.notice = (
                    f"Kafka deleted records of {self._names[partition[0]]} while the dashboard "
                    "was stopped. The figures lack them."
                )
        self._log_starts = log_starts

    def _assign(self) -> None:
        for stage in _STAGES:
            wanted = {each for each in self._log_starts if each[0] in stage}
            if new := wanted - self._assigned:
                self._consumer.incremental_assign([self._resumed(each) for each in new])
                self._assigned |= new
            if wanted - self._read_to_end:
                return

    def _resumed(self, partition: _Partition) -> TopicPartition:
        offset = max(self._log_starts[partition], self._next_offsets.get(partition, 0))
        return TopicPartition(self._names[partition[0]], partition[1], offset)

    def _record(self, message: Message, value: bytes | None) -> FeedRecord | None:
        error, topic = message.error(), message.topic() or ""
        if error and error.code() != KafkaError._PARTITION_EOF:
            if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                self._problem = f"this user may not read {topic}; see docs/security.md"
            return None
        partition, offset = (self._streams[topic], message.partition() or 0), message.offset() or 0
        if error:
            # A new leader can announce the end too early, which must not hide an erasure.
            if offset >= self._erasure_ends.get(partition, 0):
                self._read_to_end.add(partition)
            self._next_offsets[partition] = offset
            return None
        self._next_offsets[partition] = offset + 1
        # It may have been fetched just before retention removed it.
        if offset < self._log_starts.get(partition, 0):
            return None
        logged_ms = message.timestamp()[1]
        logged_us = min(logged_ms, 2**52) * 1000 if logged_ms > 0 else None
        return FeedRecord(*partition, offset, logged_us, value)


class _WorkerWatch:
    """Asks whether the workers' consumer group has lost all its members, and never waits."""

    def __init__(self, admin: AdminClient, group: str) -> None:
        self._admin = admin
        self._group = group
        self._answer: Future[ConsumerGroupDescription] | None = None
        self.are_gone = False

    def check(self) -> None:
        if self._answer:
            if not self._answer.done():
                return
            error = self._answer.exception()
            self.are_gone = not error and self._answer.result().state == ConsumerGroupState.EMPTY
            # Each refusal is a line in the broker's log. The outputs' silence tells, too.
            if error and error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                return
        self._answer = self._admin.describe_consumer_groups([self._group])[self._group]


def _topic_names(kafka: KafkaSettings, shadow_topic: str | None) -> dict[Stream, str]:
    names = {
        Stream.PREDICTIONS: kafka.predictions_topic,
        Stream.REGRET: kafka.regret_topic,
        Stream.DEAD_LETTERS: kafka.dead_letters_topic,
        Stream.ERASURES: kafka.erasures_topic,
        Stream.UPDATES: kafka.updates_topic,
    }
    if kafka.stops_topic:
        names[Stream.STOPS] = kafka.stops_topic
    if shadow_topic in names.values():
        raise UnusableInputError(
            f"{shadow_topic} belongs to the live application; "
            "give --shadow-topic the regret topic of the other one"
        )
    return names | {Stream.SHADOW_REGRET: shadow_topic} if shadow_topic else names


def _consumer(kafka: KafkaSettings) -> Consumer:
    own = {
        "group.id": f"{kafka.app_id}-dashboard",
        "enable.auto.commit": False,
        "auto.offset.reset": "earliest",
        "isolation.level": "read_committed",
        "enable.partition.eof": True,
        "queued.max.messages.kbytes": 16 * 1024,
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 100,
    }
    return Consumer(client_config(kafka, failover_config() | own))
