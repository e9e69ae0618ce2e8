"""Commit transactions one after another, each once, however long Kafka is away."""

import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Producer

from ...schemas.errors import TripcastError
from ..kafka.clients import producer_config
from ..kafka.settings import KafkaSettings
from ..kafka.transactions import TransactionError, explain

# Told how long a transaction has waited, in seconds, and why. It may raise to give up.
Waiting = Callable[[float, TripcastError], None]

_TRANSACTION_TIMEOUT_S = 30
# librdkafka resumes a call that has timed out. Short ones let Ctrl-C and `waiting` in between.
_CALL_S = 1


class Outgoing(NamedTuple):
    """A record to be produced."""

    topic: str
    key: bytes | None
    value: bytes
    headers: dict[str, str | bytes | None] | None = None


def wait_a_minute(waited_s: float, cause: TripcastError) -> None:
    if waited_s > 60:
        raise cause


class InputPublisher:
    """A producer that has its transactional id to itself, so nothing but a timeout fences it."""

    def __init__(self, kafka: KafkaSettings, topics: Sequence[str], waiting: Waiting) -> None:
        transactional_id = f"{kafka.app_id}-replay-{uuid.uuid4().hex}"
        self._config = producer_config(kafka, transactional_id, _TRANSACTION_TIMEOUT_S)
        self._topics, self._waiting = topics, waiting
        self._producer: Producer | None = None
        self._began_s = 0.0

    def commit(self, groups: Sequence[Sequence[Outgoing]]) -> None:
        """All in one transaction, redone if it aborts. A group arrives before the next is sent."""
        self._began_s = time.monotonic()
        while True:
            try:
                return self._try(groups)
            except KafkaException as error:
                self._producer = None  # Its successor aborts what it has left open.
                self._wait(error)
                time.sleep(_CALL_S)

    def _try(self, groups: Sequence[Sequence[Outgoing]]) -> None:
        producer = self._producer = self._producer or self._connect()
        producer.begin_transaction()
        try:
            for group in groups:
                for topic, key, value, headers in group:
                    producer.produce(topic, value, key, headers=headers)
                while producer.flush(_CALL_S):
                    self._wait(KafkaError(KafkaError._TIMED_OUT, "a broker does not answer"))
            # A commit that goes unanswered may have happened, so it is asked for until Kafka says.
            self._insist(producer.commit_transaction)
        except BaseException:
            # An open transaction holds up the workers. If this fails too, its timeout ends it.
            with suppress(KafkaException):
                producer.abort_transaction(_CALL_S)
            raise

    def _connect(self) -> Producer:
        producer = Producer(self._config)
        self._insist(producer.init_transactions)
        # Left to itself, librdkafka takes up to a second to find a topic's leaders.
        with suppress(KafkaException):
            for topic in self._topics:
                producer.list_topics(topic, _CALL_S)
        return producer

    def _insist(self, call: Callable[[float], None]) -> None:
        while True:
            try:
                return call(_CALL_S)
            except KafkaException as error:
                if not error.args[0].retriable():
                    raise
                self._wait(error)

    def _wait(self, error: KafkaException | KafkaError) -> None:
        cause = explain(error, "publishing")
        if not isinstance(cause, TransactionError):
            raise cause from None
        self._waiting(time.monotonic() - self._began_s, cause)
