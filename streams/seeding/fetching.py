"""A worker's side of the seeds topic, which may appear at any time, or never."""

import time
from collections.abc import Mapping
from typing import cast

from confluent_kafka import KafkaError, KafkaException, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from ..engine.inbox import Record
from ..kafka.clients import client_config, failover_config
from ..kafka.reading import OffsetGoneError, reading
from ..kafka.settings import KafkaSettings
from ..kafka.topics import topic_identity
from ..kafka.transactions import explain

# No call takes much longer, so none holds up a worker that is stopping.
_TIMEOUT_S = 2
# A broker logs each refusal, and a user who was never meant to seed gets nothing else.
_PAUSE_WHEN_REFUSED_S = 60
_FETCH_BYTES = 4 * 2**20
_EARLIEST, _LATEST = OffsetSpec.earliest(), OffsetSpec.latest()  # type: ignore[no-untyped-call]


class SeedFetcher:
    """Use it from one thread at a time. While there is no topic, it only asks for metadata."""

    def __init__(self, kafka: KafkaSettings, partitions: int) -> None:
        self._kafka, self._topic, self._partitions = kafka, kafka.seeds_topic, partitions
        self._admin = AdminClient(client_config(kafka, failover_config()))
        self._refused_s = -float(_PAUSE_WHEN_REFUSED_S)

    def topic_id(self) -> str | None:
        """None unless the topic exists, is in reach and has the application's partitions."""
        self._admin.poll(0)
        if time.monotonic() < self._refused_s + _PAUSE_WHEN_REFUSED_S:
            return None
        topics = TopicCollection([self._topic])
        asked = self._admin.describe_topics(topics, request_timeout=_TIMEOUT_S)
        try:
            found = asked[self._topic].result()
            cluster_id = self._admin.list_topics(self._topic, _TIMEOUT_S).cluster_id
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                self._refused_s = time.monotonic()
            return None
        if len(found.partitions) != self._partitions:
            return None
        return topic_identity(cluster_id, found)

    def fetch(self, offsets: Mapping[int, int]) -> dict[int, list[Record]]:
        """Some of the records from these offsets on, by partition."""
        ends = self._offsets(list(offsets), _LATEST)
        behind = [number for number, end in ends.items() if offsets[number] < end]
        firsts = self._offsets(behind, _EARLIEST) if behind else {}
        starts = [
            TopicPartition(self._topic, number, max(first, offsets[number]))
            for number, first in firsts.items()
            if first < ends[number]
        ]
        return self._read(starts, ends) if starts else {}

    def _read(self, starts: list[TopicPartition], ends: dict[int, int]) -> dict[int, list[Record]]:
        found: dict[int, list[Record]] = {}
        goals = [
            TopicPartition(self._topic, each.partition, ends[each.partition]) for each in starts
        ]
        with reading(self._kafka, starts) as reader:
            size, deadline_s = 0, time.monotonic() + _TIMEOUT_S
            while (
                size < _FETCH_BYTES
                and time.monotonic() < deadline_s
                and not reader.has_reached(goals)
            ):
                try:
                    messages = reader.read(0.1, most=20)
                except OffsetGoneError:
                    break  # Retention has just moved its beginning.
                for each in messages:
                    received_us = 1000 * each.timestamp()[1]
                    record = Record(cast(int, each.offset()), each.key(), each.value(), received_us)
                    found.setdefault(cast(int, each.partition()), []).append(record)
                    size += record.size
        return found

    def _offsets(self, partitions: list[int], which: OffsetSpec) -> dict[int, int]:
        question = {TopicPartition(self._topic, number): which for number in partitions}
        answers = self._admin.list_offsets(question, request_timeout=_TIMEOUT_S)
        try:
            return {each.partition: answer.result().offset for each, answer in answers.items()}
        except KafkaException as error:
            raise explain(error, f"reading {self._topic}") from None
