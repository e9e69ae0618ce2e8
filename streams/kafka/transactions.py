"""A transactional producer, and what its failures mean."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from confluent_kafka import KafkaError, KafkaException, Producer

from tripcast.schemas.errors import TripcastError
from tripcast.streams.kafka.clients import client_config, reason
from tripcast.streams.kafka.settings import KafkaSettings, Partitioner

TIMEOUT_S = 30

_LIBRDKAFKA_PARTITIONERS: dict[Partitioner, str] = {
    "murmur2": "murmur2_random",
    "crc32": "consistent_random",
    "fnv1a": "fnv1a_random",
}
_ACLS = "grant the ACLs in docs/security.md"
# Failures that trying again does not mend, and what does.
_FIXES = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.GROUP_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: _ACLS,
    KafkaError.MSG_SIZE_TOO_LARGE: "raise the topic's max.message.bytes to 1 MB",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: f"allow transactions of {TIMEOUT_S} s on the broker",
}


class TransactionError(TripcastError):
    """A transaction failed, or its outcome is unknown. The stored state tells which."""


def explain(error: KafkaException | KafkaError, doing: str) -> TripcastError:
    found = error.args[0] if isinstance(error, KafkaException) else error
    message = f"Kafka failed while {doing}: {reason(error)}"
    if fix := _FIXES.get(found.code()):
        return TripcastError(f"{message}; {fix}")
    return TransactionError(message)


class TransactionalProducer:
    def __init__(self, kafka: KafkaSettings, transactional_id: str) -> None:
        """Fences every earlier producer with this id, and settles its open transaction."""
        self._producer = Producer(
            client_config(kafka)
            | {
                "transactional.id": transactional_id,
                "transaction.timeout.ms": TIMEOUT_S * 1000,
                "partitioner": _LIBRDKAFKA_PARTITIONERS[kafka.partitioner],
                "compression.type": "lz4",
                # A commit sends at once whatever this says; until then, fill whole batches.
                "linger.ms": 100,
                # The caller bounds each transaction.
                "queue.buffering.max.messages": 0,
                "retry.backoff.ms": 10,
                "reconnect.backoff.max.ms": 1000,
                "socket.nagle.disable": True,
            }
        )
        self.produce = self._producer.produce
        self.flush = self._producer.flush
        try:
            self._producer.init_transactions(TIMEOUT_S)
        except KafkaException as error:
            raise explain(error, f"starting the producer {transactional_id}") from None

    def look_up(self, topics: Iterable[str]) -> None:
        """Fetch the topics' leaders now. Left to itself, librdkafka takes up to a second."""
        with suppress(KafkaException):
            for topic in topics:
                self._producer.list_topics(topic, TIMEOUT_S)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            self._producer.begin_transaction()
            yield
            self._producer.commit_transaction(TIMEOUT_S)
        except BaseException as error:
            # Only a courtesy to readers: the next owner, or the timeout, would abort it too.
            with suppress(KafkaException):
                self._producer.abort_transaction(2)
            if isinstance(error, KafkaException):
                raise explain(error, "committing a transaction") from None
            raise
