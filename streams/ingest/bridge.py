"""Copy a platform's topic into the input topics, exactly once.

Each batch's starts, ends, dead letters and read positions are one Kafka transaction. After any
failure the bridge opens new clients, which go on from the last committed positions.
"""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Any

import orjson
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from tripcast.schemas.dead_letters import QUOTED_BYTES, Origin, Rejection, dead_letter
from tripcast.schemas.errors import TripcastError, UnusableInputError
from tripcast.schemas.events import Kind
from tripcast.schemas.settings import EventSettings
from tripcast.streams.ingest.bridge_formats import BridgeSettings, Translator
from tripcast.streams.ingest.bridge_positions import SavedPositions
from tripcast.streams.kafka.clients import client_config, failover_config, producer_config, reason
from tripcast.streams.kafka.partitioning import partition_for
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.streams.kafka.topics import TopicForbiddenError, check_topics
from tripcast.streams.kafka.transactions import TransactionError

BATCH_RECORDS = 2000
BATCH_BYTES = 8 * 2**20

_NOT_ALLOWED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}
_WRONG_SETTING = {KafkaError.INVALID_SESSION_TIMEOUT, KafkaError.INVALID_TRANSACTION_TIMEOUT}


class Bridge:
    """Reads one platform topic. `notify` is told of trouble, and `committed` counts the work."""

    def __init__(
        self,
        bridge: BridgeSettings,
        events: EventSettings,
        kafka: KafkaSettings,
        notify: Callable[[str], None],
    ) -> None:
        if bridge.platform_topic in kafka.all_topics:
            raise UnusableInputError(
                f"--platform-topic: {bridge.platform_topic} is one of tripcast's own topics; "
                "name the one that the platform writes"
            )
        self._bridge, self._kafka, self._notify = bridge, kafka, notify
        self._quiet_until = 0.0
        self._translator = Translator(bridge, events)
        self._partitions = check_topics(kafka, [*kafka.input_topics, kafka.dead_letters_topic])
        check_topics(kafka, [bridge.platform_topic])
        self._group = f"{kafka.app_id}-bridge-{bridge.platform_topic}"
        # The group's generation fences a bridge that has lost its partitions, so several can run,
        # each under an id of its own.
        self._transactional_id = f"{self._group}-{uuid.uuid4().hex}"
        self.committed: Counter[str] = Counter()
        self._saved: SavedPositions | None = None
        try:
            self._saved = SavedPositions(kafka, self._group, bridge.platform_topic)
        except TopicForbiddenError as error:
            notify(f"Warning: {error}. Until then, a week's stop makes the bridge start over.")

    def run(self, stop: Event) -> None:
        """Returns once `stop` is set and the batch in hand is done."""
        while not stop.is_set():
            try:
                self._copy_until(stop)
            except KafkaException as error:
                code = error.args[0].code()
                if code in _NOT_ALLOWED:
                    raise TripcastError(
                        f"{reason(error)}; grant the bridge the ACLs in docs/security.md"
                    ) from None
                if code in _WRONG_SETTING:
                    raise TripcastError(f"{reason(error)}; change --bridge-timeout-s") from None
                self._pause(reason(error))
            except TransactionError as error:
                self._pause(str(error))

    def _pause(self, cause: str) -> None:
        self._notify(f"{cause}; going on from the last committed batch")
        time.sleep(1)

    def _copy_until(self, stop: Event) -> None:
        timeout_s = self._bridge.bridge_timeout_s
        producer = Producer(producer_config(self._kafka, self._transactional_id, timeout_s))
        producer.init_transactions(self._kafka.connect_timeout_s)
        batch: list[Message] = []
        next_offsets: dict[int, int] = {}

        def assigned(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            if self._saved and partitions:
                resumed = self._saved.resume(consumer, partitions)
                consumer.assign(resumed)
                # Committed at once, so that both copies cover the quiet partitions too.
                next_offsets.update({at.partition: at.offset for at in resumed if at.offset >= 0})

        def forget(*_: object) -> None:
            batch.clear()
            next_offsets.clear()

        with closing(Consumer(self._consumer_config())) as consumer:
            # Whoever gets the partitions next reads again from the committed positions.
            consumer.subscribe([self._bridge.platform_topic], on_assign=assigned, on_revoke=forget)
            while not stop.is_set():
                _fill(batch, consumer)
                for message in batch:
                    next_offsets[message.partition() or 0] = (message.offset() or 0) + 1
                if next_offsets:
                    self._commit(batch, next_offsets, consumer, producer)
                    forget()
                producer.poll(0)

    def _commit(
        self,
        batch: list[Message],
        next_offsets: dict[int, int],
        consumer: Consumer,
        producer: Producer,
    ) -> None:
        timeout_s = self._bridge.bridge_timeout_s
        topic = self._bridge.platform_topic
        positions = [TopicPartition(topic, *position) for position in next_offsets.items()]
        tally: Counter[str] = Counter()
        producer.begin_transaction()
        try:
            for message in batch:
                self._publish(message, producer, tally)
            if self._saved:
                self._saved.save(producer, positions)
            group = consumer.consumer_group_metadata()
            _send_offsets(producer, positions, group, timeout_s)
            producer.commit_transaction(timeout_s)
        except KafkaException:
            # An open transaction holds up the workers. If this fails too, its timeout ends it.
            with suppress(KafkaException):
                producer.abort_transaction(timeout_s)
            raise
        self.committed += tally

    def _publish(self, message: Message, producer: Producer, tally: Counter[str]) -> None:
        records = self._translator.translate(message.value(), time.time_ns() // 1000)
        if isinstance(records, Rejection):
            origin: Origin = {
                "topic": self._bridge.platform_topic,
                "partition": message.partition() or 0,
                "offset": message.offset() or 0,
            }
            letter = orjson.dumps(dead_letter(records, message.key(), message.value(), origin))
            key = (message.key() or b"")[:QUOTED_BYTES]
            self._produce(producer, self._kafka.dead_letters_topic, key, letter)
            tally["dead letters"] += 1
            return
        for kind, key, value in records:
            self._produce(producer, self._kafka.topic_of(kind), key, value)
            tally["starts" if kind is Kind.START else "ends"] += 1
        tally["passed over"] += not records

    def _produce(self, producer: Producer, topic: str, key: bytes, value: bytes) -> None:
        partition = partition_for(key, self._partitions[topic], self._kafka.partitioner)
        producer.produce(topic, value, key or None, partition)

    def _report_outage(self, error: KafkaError) -> None:
        """The consumer reconnects by itself, and reports every failed try."""
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + 30
            self._notify(f"{reason(error)}; reconnecting")

    def _consumer_config(self) -> dict[str, Any]:
        timeout_ms = round(self._bridge.bridge_timeout_s * 1000)
        return {
            **client_config(self._kafka),
            **failover_config(),
            "group.id": self._group,
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",
            # An eager assignor takes every partition away at a rebalance, as `on_revoke` expects.
            "partition.assignment.strategy": "range",
            "session.timeout.ms": timeout_ms,
            "heartbeat.interval.ms": timeout_ms // 5,
            "fetch.queue.backoff.ms": 10,
            "error_cb": self._report_outage,
        }


def _fill(batch: list[Message], consumer: Consumer) -> None:
    """Wait briefly for a record, then take those already fetched.

    `consume` is quicker, but can span a rebalance and return records that are now another's.
    """
    wait_s, size = 0.2, 0
    while len(batch) < BATCH_RECORDS and size < BATCH_BYTES:
        message = consumer.poll(wait_s)
        if message is None:
            return
        if error := message.error():
            raise KafkaException(error)
        batch.append(message)
        wait_s, size = 0, size + len(message)


def _send_offsets(
    producer: Producer, positions: list[TopicPartition], group: object, timeout_s: float
) -> None:
    """With a deadline of our own, after which the producer is left for its successor to fence.

    librdkafka ignores its timeout once it has dropped the group's coordinator from its list of
    brokers: https://github.com/confluentinc/librdkafka/issues/5511
    """
    outcome: SimpleQueue[Exception | None] = SimpleQueue()

    def send() -> None:
        try:
            producer.send_offsets_to_transaction(positions, group, timeout_s)
        except Exception as error:
            outcome.put(error)
        else:
            outcome.put(None)

    Thread(target=send, daemon=True).start()
    try:
        failure = outcome.get(timeout=timeout_s + 1)
    except Empty:
        silence = KafkaError(KafkaError._TIMED_OUT, "the group's coordinator does not answer")
        raise KafkaException(silence) from None
    if failure:
        raise failure
