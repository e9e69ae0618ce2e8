"""Publish a file's records to the input topics, so that none of them arrives late.

Each stretch of the file is one transaction over both topics. A worker therefore never sees an
event before all that precede it in the file are in Kafka too, however the trips overlap.
"""

import time
import uuid
from collections import deque
from collections.abc import Iterable, Iterator

import orjson

from tripcast.schemas.dead_letters import QUOTED_BYTES, dead_letter
from tripcast.schemas.events import FileRecord, Kind
from tripcast.schemas.times import SECOND_US
from tripcast.streams.settings import KafkaSettings
from tripcast.streams.transactions import TIMEOUT_S, TransactionalProducer

LINE_HEADER = "tripcast-line"

_STRETCH_BYTES = 2**20
_RECORD_OVERHEAD_BYTES = 40
# Fits in a Kafka record, yet is over any `max_event_bytes`, so it is still refused as too large.
_MOST_FIELD_BYTES = 300 * 1024


def replay(
    records: Iterable[FileRecord], kafka: KafkaSettings, speed: float | None = None
) -> Iterator[list[FileRecord]]:
    """Yields each stretch once it is committed, and publishes no more until asked for the next."""
    producer = TransactionalProducer(kafka, f"{kafka.app_id}-replay-{uuid.uuid4().hex}")
    producer.look_up([*kafka.input_topics, kafka.dead_letters_topic])
    for stretch in _stretches(records, _Pace(speed) if speed else None):
        with producer.transaction():
            _publish(producer, kafka, stretch)
        yield stretch


def _publish(
    producer: TransactionalProducer, kafka: KafkaSettings, stretch: list[FileRecord]
) -> None:
    for wanted in Kind:
        for kind, key, value, line, _, _ in stretch:
            if kind is wanted:
                producer.produce(
                    kafka.input_topics[kind],
                    value[:_MOST_FIELD_BYTES],
                    key and key[:_MOST_FIELD_BYTES],
                    headers=[(LINE_HEADER, b"%d" % line)],
                )
        # The embedded broker shows records before their commit. There, starts must come first:
        # a worker waits for an open trip's end, but cannot know to wait for a start.
        producer.flush(TIMEOUT_S)
    for _, key, value, line, _, rejection in stretch:
        if rejection:
            letter = orjson.dumps(dead_letter(rejection, key, value, {"line": line}))
            producer.produce(kafka.dead_letters_topic, letter, key and key[:QUOTED_BYTES])


class _Pace:
    """Maps event time to the wall clock, sped up."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._origin: tuple[int, float] | None = None

    def wait_s(self, upcoming: Iterable[FileRecord]) -> float:
        # A record waits no longer than those after it, so that one wrong clock stalls nothing.
        times = [each.time_us for each in upcoming if each.time_us is not None]
        if not times:
            return 0
        if self._origin is None:
            # Nor does one wrong clock set the origin.
            self._origin = sorted(times[:3])[len(times[:3]) // 2], time.monotonic()
        first_us, began_s = self._origin
        return began_s + (min(times) - first_us) / SECOND_US / self._speed - time.monotonic()


def _stretches(records: Iterable[FileRecord], pace: _Pace | None) -> Iterator[list[FileRecord]]:
    stretch: list[FileRecord] = []
    size = 0
    for upcoming in _windows(records, 3 if pace else 1):
        if stretch and (size >= _STRETCH_BYTES or (pace and pace.wait_s(upcoming) > 0)):
            yield stretch
            stretch, size = [], 0
        if pace and not stretch:
            time.sleep(max(0, pace.wait_s(upcoming)))
        stretch.append(upcoming[0])
        size += len(upcoming[0].value) + _RECORD_OVERHEAD_BYTES
    if stretch:
        yield stretch


def _windows(records: Iterable[FileRecord], length: int) -> Iterator[deque[FileRecord]]:
    """Each record, at the front of those that follow it."""
    window: deque[FileRecord] = deque()
    for record in records:
        window.append(record)
        if len(window) == length:
            yield window
            window.popleft()
    while window:
        yield window
        window.popleft()
