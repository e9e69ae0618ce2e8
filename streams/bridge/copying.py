"""Copy a platform's topic into the input topics, exactly once.

Each batch's events, dead letters and read offsets are one Kafka transaction. After any failure the
bridge opens new clients, which go on from the last committed offsets.
"""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from ...schemas.errors import TripcastError, UnusableInputError
from ...schemas.events import Kind
from ...schemas.settings import EventSettings
from ..ingest.publisher import Outgoing
from ..kafka.clients import client_config, failover_config, producer_config, reason
from ..kafka.partitioning import partition_for
from ..kafka.settings import KafkaSettings
from ..kafka.topics import check_topics
from ..kafka.transactions import TransactionError
from ..registry.errors import NotYetError, RegistryUnavailableError
from ..registry.formats import Formats
from ..routing import keyed_like_inputs
from .forwarding import Forwarder
from .resuming import starting_offsets
from .saved_offsets import SavedOffsets
from .settings import BridgeSettings
from .translating import Translator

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
        self._bridge, self._notify = bridge, notify
        self._quiet_until = 0.0
        self._is_keyed = False
        self._translator = Translator(bridge, events, kafka.positions)
        self.kinds = self._translator.kinds
        if Kind.POSITION in self.kinds and kafka.positions == "off":
            kafka = kafka.model_copy(update={"positions": "follow"})
        self._kafka, self._other = kafka, bridge.other_cluster(kafka)
        self._check_topics()
        ours = Formats(kafka, events)
        has_own_registry = self._other and self._other.schema_registry_url
        theirs = Formats(self._other, events) if self._other and has_own_registry else ours
        self._forwarder = Forwarder(self._translator, kafka, theirs, ours)
        self._group = f"{kafka.app_id}-bridge-{bridge.topic}"
        # On our cluster the group's generation fences a bridge that has lost its partitions, so
        # several can run, each under an id of its own. On another, only a shared id can fence.
        self._transactional_id = f"{self._group}-{'remote' if self._other else uuid.uuid4().hex}"
        self.committed: Counter[str] = Counter()
        self._saved = SavedOffsets(kafka, self._group, bridge.topic, self._other)

    def _check_topics(self) -> None:
        kafka, topic = self._kafka, self._bridge.topic
        if topic in kafka.all_topics and not self._other:
            raise UnusableInputError(
                f"--platform-topic: {topic} is one of tripcast's own topics; "
                "name the one that the platform writes"
            )
        written = [*map(kafka.topic_of, self.kinds), kafka.dead_letters_topic]
        try:
            self._partitions = check_topics(kafka, written)
        except TripcastError as error:
            if f"no topic {kafka.positions_topic};" not in str(error):
                raise
            raise TripcastError(f"{error}, and --positions cut or follow") from None
        check_topics(self._other or kafka, [topic])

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
        if not self._is_keyed:
            # Only now, since a transaction that a killed bridge left open hides its keys.
            self._kafka, self._is_keyed = keyed_like_inputs(self._kafka, self._notify), True
        batch: list[Message] = []
        # By partition: how far it is read, and how far that is committed.
        read_to: dict[int, int] = {}
        committed_to: dict[int, int] = {}

        def assigned(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            if partitions:
                stored = self._saved.resume(consumer, partitions)
                source, accepts_loss = self._other or self._kafka, self._bridge.accept_lost_input
                starts = starting_offsets(source, stored, accepts_loss, self._notify)
                consumer.assign(starts)
                # Committed at once, so that a loss is noticed in the quiet partitions too.
                read_to.update({at.partition: at.offset for at in starts})

        def revoked(*_: object) -> None:
            # Whoever gets the partitions next reads again from the committed offsets.
            for each in (batch, read_to, committed_to):
                each.clear()

        with closing(Consumer(self._consumer_config())) as consumer:
            consumer.subscribe([self._bridge.topic], on_assign=assigned, on_revoke=revoked)
            while not stop.is_set():
                error = _fill(batch, read_to, consumer)
                moved = dict(read_to.items() - committed_to.items())
                if moved and (forwarded := self._forward(batch, stop)):
                    self._commit(forwarded[0], moved, consumer, producer)
                    self.committed += forwarded[1]
                    committed_to |= moved
                    batch.clear()
                if error:  # After the commit, since Kafka may no longer have what is in hand.
                    raise KafkaException(error)
                producer.poll(0)

    def _forward(
        self, batch: list[Message], stop: Event
    ) -> tuple[list[Outgoing], Counter[str]] | None:
        """Waits for the Schema Registry, with no transaction open. None if stopped meanwhile."""
        note = self._translator.note
        while True:
            try:
                forwarded = self._forwarder.forward(batch)
            except RegistryUnavailableError as error:
                self._notify_rarely(f"{error}; waiting for it")
            except NotYetError:
                pass
            else:
                if self._translator.note != note:
                    self._notify(f"Warning: an end has no position: {self._translator.note}.")
                return forwarded
            if stop.is_set():
                return None
            time.sleep(0.5)

    def _commit(
        self,
        outgoing: list[Outgoing],
        next_offsets: dict[int, int],
        consumer: Consumer,
        producer: Producer,
    ) -> None:
        timeout_s, partitioner = self._bridge.bridge_timeout_s, self._kafka.partitioner
        offsets = [TopicPartition(self._bridge.topic, *each) for each in next_offsets.items()]
        producer.begin_transaction()
        try:
            for topic, key, value, headers in outgoing:
                partition = partition_for(key or b"", self._partitions[topic], partitioner)
                producer.produce(topic, value, key or None, partition, headers=headers)
            self._saved.save(producer, offsets)
            if not self._other:
                _send_offsets(producer, offsets, consumer.consumer_group_metadata(), timeout_s)
            producer.commit_transaction(timeout_s)
        except KafkaException:
            # An open transaction holds up the workers. If this fails too, its timeout ends it.
            with suppress(KafkaException):
                producer.abort_transaction(timeout_s)
            raise
        if self._other:
            consumer.commit(offsets=offsets)  # Only so that the usual tools show the lag.

    def _notify_rarely(self, trouble: str) -> None:
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + 30
            self._notify(trouble)

    def _consumer_config(self) -> dict[str, Any]:
        timeout_ms = round(self._bridge.bridge_timeout_s * 1000)
        own = {
            **failover_config(),
            "group.id": self._group,
            "enable.auto.commit": False,
            "auto.offset.reset": "error",
            # Says how far a partition is read when it ends in the markers of transactions.
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            # An eager assignor takes every partition away at a rebalance, as `on_revoke` expects.
            "partition.assignment.strategy": "range",
            "session.timeout.ms": timeout_ms,
            "heartbeat.interval.ms": timeout_ms // 5,
            "fetch.queue.backoff.ms": 10,
            # The consumer reconnects by itself, and reports every failed try.
            "error_cb": lambda error: self._notify_rarely(f"{reason(error)}; reconnecting"),
        }
        return client_config(self._other or self._kafka, own)


def _fill(batch: list[Message], read_to: dict[int, int], consumer: Consumer) -> KafkaError | None:
    """Wait briefly for a record, then take those already fetched, up to any error.

    `consume` is quicker, but can span a rebalance and return records that are now another's.
    """
    wait_s, size = 0.2, 0
    while len(batch) < BATCH_RECORDS and size < BATCH_BYTES:
        if (message := consumer.poll(wait_s)) is None:
            break
        partition, offset = message.partition() or 0, message.offset() or 0
        if not (error := message.error()):
            batch.append(message)
            read_to[partition] = offset + 1
            wait_s, size = 0, size + len(message)
        elif error.code() == KafkaError._PARTITION_EOF:
            read_to[partition] = max(offset, read_to.get(partition, 0))
        else:
            return error
    return None


def _send_offsets(
    producer: Producer, offsets: list[TopicPartition], group: object, timeout_s: float
) -> None:
    """With a deadline of our own, after which the producer is left for its successor to fence.

    librdkafka ignores its timeout once it has dropped the group's coordinator from its list of
    brokers: https://github.com/confluentinc/librdkafka/issues/5511
    """
    outcome: SimpleQueue[Exception | None] = SimpleQueue()

    def send() -> None:
        try:
            producer.send_offsets_to_transaction(offsets, group, timeout_s)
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
