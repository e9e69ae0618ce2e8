"""A transactional producer, and what its failures mean."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from ...schemas.errors import TripcastError
from .clients import failover_config, producer_config, reason
from .settings import KafkaSettings

TIMEOUT_S = 30
# A producer may meet a silent broker twice in a row: as a leader, and as its coordinator.
_SILENCE_S = 5
# Long waits are made of short ones, so that a caller can call them off.
_WAIT_S = 0.25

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


@contextmanager
def _unmasked() -> Iterator[None]:
    """confluent-kafka calls its logger with a fatal error pending, and Python then blames that."""
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KafkaException):
            raise cause from None
        raise


@dataclass
class Delivery:
    """Where a record lies, once every in-sync replica has it."""

    offset: int | None = None

    def __call__(self, error: KafkaError | None, record: Message) -> None:
        self.offset = None if error else record.offset()


class TransactionalProducer:
    """Making one fences every earlier producer with its id, and settles their open transaction.

    Each wait for Kafka ends in a `TransactionError` after `TIMEOUT_S`, or as soon as another
    thread sets `cancelled`. After that error the producer is of no more use.
    """

    def __init__(
        self, kafka: KafkaSettings, transactional_id: str, cancelled: threading.Event | None = None
    ) -> None:
        self._cancelled = cancelled or threading.Event()
        self._producer = Producer(
            producer_config(kafka, transactional_id, TIMEOUT_S) | failover_config(_SILENCE_S)
        )
        self.produce = self._producer.produce
        self.flush = self._producer.flush
        try:
            self._await(self._producer.init_transactions)
        except KafkaException as error:
            raise explain(error, f"starting the producer {transactional_id}") from None

    def look_up(self, topics: Iterable[str]) -> None:
        """Fetch the topics' leaders now. Left to itself, librdkafka takes up to a second."""
        with suppress(KafkaException):
            for topic in topics:
                self._producer.list_topics(topic, 1)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commits what the block produces, unless the block raises."""
        with self._begun("committing a transaction"):
            yield
            self._await(self._producer.commit_transaction)

    def deliver(self) -> None:
        """Inside a transaction, wait until Kafka has taken or refused all that was produced."""

        def flush(timeout_s: float) -> None:
            if self._producer.flush(timeout_s):
                late = KafkaError(KafkaError._TIMED_OUT, "records are unanswered", retriable=True)
                raise KafkaException(late)

        self._await(flush)

    def probe(self, topic: str, partition: int, key: bytes) -> int:
        """Append a tombstone, abort it so that no reader sees it, and return its offset."""
        receipt = Delivery()
        with self._begun(f"writing to {topic}"):
            self.produce(topic, None, key, partition, on_delivery=receipt)
            self.deliver()
            if receipt.offset is None:
                self._await(self._producer.commit_transaction)  # It fails, and names the cause.
                raise TransactionError(f"Kafka did not take a record for {topic}")
            self._await(self._producer.abort_transaction)
        return receipt.offset

    @contextmanager
    def _begun(self, doing: str) -> Iterator[None]:
        try:
            self._producer.begin_transaction()
            yield
        except BaseException as error:
            # Only a courtesy to readers: the next owner, or the timeout, would abort it too.
            if not self._cancelled.is_set():
                with suppress(KafkaException), _unmasked():
                    self._producer.abort_transaction(2)
            if isinstance(error, KafkaException):
                raise explain(error, doing) from None
            raise

    def _await(self, call: Callable[[float], object]) -> None:
        """A call that has timed out carries on in the background, and calling again resumes it."""
        deadline_s = time.monotonic() + TIMEOUT_S
        while True:
            try:
                with _unmasked():
                    call(_WAIT_S)
                return
            except KafkaException as error:
                is_hopeless = not error.args[0].retriable() or time.monotonic() > deadline_s
                if is_hopeless or self._cancelled.wait(0.001):
                    raise
