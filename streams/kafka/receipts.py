"""How each copy of the data tells `forget` which erasures it has carried out.

A copy, which is a worker's folder or a dashboard's index, commits offsets on the erasures topic in
a consumer group of its own. So no further topic is needed, any monitor of consumer lag shows a
copy that is behind, and Kafka forgets one that has been gone for `offsets.retention.minutes`.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

import orjson
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient

from .clients import client_config, failover_config, reason
from .settings import KafkaSettings
from .transactions import explain

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.2
_ASK_EVERY_S = 0.5
_REPEAT_EVERY_S = 10
# A copy that has been silent for longer was killed, or is cut off from Kafka.
_SILENCE_S = 3 * _REPEAT_EVERY_S
_LAST_WORD_S = 1
# Kafka takes 4,096 characters with an offset.
_MOST_TEXT = 1000

# By partition of the erasures topic, the offset after the last record that is meant.
ErasureOffsets = Mapping[int, int]


class Receipt(NamedTuple):
    """The copy that people know as `name` has carried out the erasures below `erased_to`."""

    name: str
    erased_to: ErasureOffsets
    # Why it has not got further, if it has tried.
    problem: str | None = None
    is_worker: bool = False
    is_running: bool = True
    time_s: float = 0

    def has_done(self, wanted: ErasureOffsets) -> bool:
        return all(self.erased_to.get(number, 0) >= offset for number, offset in wanted.items())


@contextmanager
def reporting(kafka: KafkaSettings, copy_id: str, receipt: Callable[[], Receipt]) -> Iterator[None]:
    """Keep Kafka told of `receipt()`, which is called on another thread, and at last of the stop.

    `copy_id` should last for as long as the copy's files do.
    """
    stop = threading.Event()
    group = _group_prefix(kafka) + copy_id
    thread = threading.Thread(target=_report, args=(kafka, group, receipt, stop), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_LAST_WORD_S)


def await_receipts(
    kafka: KafkaSettings, wanted: ErasureOffsets, timeout_s: float
) -> tuple[list[Receipt], int]:
    """Every copy's, once the running ones have done `wanted`, and how many workers give none."""
    reader, deadline_s = ReceiptReader(kafka), time.monotonic() + timeout_s
    while True:
        workers, receipts = reader.count_workers(), reader.read()
        running = [each for each in receipts if each.is_running]
        unheard = max(0, workers - sum(each.is_worker for each in running))
        is_done = not unheard and all(each.has_done(wanted) for each in running)
        if is_done or time.monotonic() >= deadline_s:
            return receipts, unheard
        time.sleep(_ASK_EVERY_S)


class ReceiptReader:
    """Needs Describe on the copies' groups. Kafka silently leaves out any that it may not see."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka = kafka
        self._admin = AdminClient(client_config(kafka))

    def read(self) -> list[Receipt]:
        """The latest of each copy, in order of name."""
        admin, timeout_s = self._admin, self._kafka.connect_timeout_s
        try:
            listed = admin.list_consumer_groups(request_timeout=timeout_s).result()
            for error in listed.errors or ():
                raise KafkaException(error)
            questions = [
                admin.list_consumer_group_offsets(
                    [ConsumerGroupTopicPartitions(each.group_id)], request_timeout=timeout_s
                )[each.group_id]
                for each in listed.valid
                if each.group_id.startswith(_group_prefix(self._kafka))
            ]
            found = [self._receipt(each.result().topic_partitions) for each in questions]
        except KafkaException as error:
            raise explain(error, "asking which copies are done") from None
        return sorted(filter(None, found), key=lambda each: each.name)

    def count_workers(self) -> int:
        """The members of the application's group, whether or not they report."""
        group, timeout_s = self._kafka.app_id, self._kafka.connect_timeout_s
        asked = self._admin.describe_consumer_groups([group], request_timeout=timeout_s)
        try:
            return len(asked[group].result().members)
        except KafkaException as error:
            raise explain(error, f"asking for the members of {group}") from None

    def _receipt(self, committed: list[TopicPartition]) -> Receipt | None:
        ours = {
            each.partition: each for each in committed if each.topic == self._kafka.erasures_topic
        }
        try:
            erased_to = {number: each.offset for number, each in ours.items()}
            said = orjson.loads(ours[0].metadata or "")
            receipt = Receipt(erased_to=erased_to, **{n: said[n] for n in _SAID})
        except (KeyError, ValueError, TypeError):
            return None
        is_heard = time.time() < receipt.time_s + _SILENCE_S
        return receipt._replace(is_running=receipt.is_running and is_heard)


_SAID = [name for name in Receipt._fields if name != "erased_to"]


def _group_prefix(kafka: KafkaSettings) -> str:
    return f"{kafka.app_id}-copy-"


def _report(
    kafka: KafkaSettings, group: str, receipt: Callable[[], Receipt], stop: threading.Event
) -> None:
    own = {**failover_config(), "group.id": group, "enable.auto.commit": False}
    with closing(Consumer(client_config(kafka, own))) as consumer:
        told, told_s, has_warned = None, 0.0, False
        while not stop.wait(_LOOK_EVERY_S):
            consumer.poll(0)  # Renews an OAuth token.
            if (latest := receipt()) == told and time.monotonic() < told_s + _REPEAT_EVERY_S:
                continue
            told, told_s = latest, time.monotonic()
            try:
                _commit(consumer, kafka.erasures_topic, latest)
            except KafkaException as error:
                if not has_warned:
                    log.warning(
                        "Cannot tell `forget` what is done, in %s: %s", group, reason(error)
                    )
                has_warned = True
        with suppress(KafkaException):
            _commit(consumer, kafka.erasures_topic, receipt()._replace(is_running=False))


def _commit(consumer: Consumer, topic: str, receipt: Receipt) -> None:
    problem = receipt.problem and receipt.problem[:_MOST_TEXT]
    receipt = receipt._replace(name=receipt.name[:_MOST_TEXT], problem=problem, time_s=time.time())
    said = orjson.dumps({name: getattr(receipt, name) for name in _SAID}).decode()
    offsets = [TopicPartition(topic, 0, receipt.erased_to.get(0, 0), said)]
    offsets += [TopicPartition(topic, n, at) for n, at in receipt.erased_to.items() if n]
    for each in consumer.commit(offsets=offsets, asynchronous=False):
        if each.error:
            raise KafkaException(each.error)
