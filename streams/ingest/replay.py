"""Publish a file's records to the input topics, so that none of them arrives late.

Each stretch of the file is one transaction over both topics. A worker therefore never sees an
event before all that precede it in the file are in Kafka too, however the trips overlap.
"""

import time
from collections.abc import Iterable, Iterator

from ...schemas.dead_letters import QUOTED_BYTES, dead_letter
from ...schemas.events import FileRecord, Kind
from ...schemas.times import DAY_US, SECOND_US
from ..kafka.settings import KafkaSettings
from ..registry.formats import Formats
from .publisher import InputPublisher, Outgoing, Waiting, wait_a_minute

LINE_HEADER = "tripcast-line"

_STRETCH_BYTES = 2**20
_RECORD_OVERHEAD_BYTES = 40
# A paced replay skips a longer gap, which is most likely a wrong clock.
_LONGEST_GAP_US = 7 * DAY_US
# Fits in a Kafka record, yet is over any `max_event_bytes`, so it is still refused as too large.
_MOST_FIELD_BYTES = 300 * 1024


def replay(
    records: Iterable[FileRecord],
    kafka: KafkaSettings,
    speed: float | None = None,
    waiting: Waiting = wait_a_minute,
) -> Iterator[list[FileRecord]]:
    """Yields each stretch once it is committed, and publishes no more until asked for the next.

    While Kafka is in trouble, `waiting` is called about once a second. It may raise to give up.
    """
    publisher = InputPublisher(kafka, [*kafka.input_topics, kafka.dead_letters_topic], waiting)
    formats = Formats(kafka)
    for stretch in _stretches(records, _Pace(speed) if speed else None):
        publisher.commit(_by_topic(kafka, formats, stretch))
        yield stretch


def _by_topic(
    kafka: KafkaSettings, formats: Formats, stretch: list[FileRecord]
) -> list[list[Outgoing]]:
    # The embedded broker shows records before their commit. There, plans and starts must come
    # first: a worker waits for an open trip's end, but cannot know to wait for those.
    inputs = [
        [
            Outgoing(
                kafka.topic_of(wanted),
                key and key[:_MOST_FIELD_BYTES],
                value[:_MOST_FIELD_BYTES],
                {LINE_HEADER: b"%d" % line},
            )
            for kind, key, value, line, _, _ in stretch
            if kind is wanted
        ]
        for wanted in sorted(kafka.input_kinds, key=lambda kind: kind is not Kind.PLAN)
    ]
    letters = [
        Outgoing(
            kafka.dead_letters_topic,
            key and key[:QUOTED_BYTES],
            formats.encoder(kafka.dead_letters_topic)(
                dead_letter(rejection, key, value, {"line": line})
            ),
        )
        for _, key, value, line, _, rejection in stretch
        if rejection
    ]
    return [*inputs, letters]


class _Pace:
    """Maps event time to the wall clock, sped up."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._origin_us = self._latest_us = -_LONGEST_GAP_US
        self._began_s = 0.0

    def wait_s(self, time_us: int | None) -> float:
        if time_us is None:
            return 0
        if abs(time_us - self._latest_us) >= _LONGEST_GAP_US:
            self._origin_us, self._began_s = time_us, time.monotonic()
        self._latest_us = time_us
        due_s = self._began_s + (time_us - self._origin_us) / SECOND_US / self._speed
        return due_s - time.monotonic()


def _stretches(records: Iterable[FileRecord], pace: _Pace | None) -> Iterator[list[FileRecord]]:
    stretch: list[FileRecord] = []
    size = 0
    for record in records:
        if stretch and (size >= _STRETCH_BYTES or (pace and pace.wait_s(record.time_us) > 0)):
            yield stretch
            stretch, size = [], 0
        if pace and not stretch:
            time.sleep(max(0, pace.wait_s(record.time_us)))
        stretch.append(record)
        size += len(record.value) + _RECORD_OVERHEAD_BYTES
    if stretch:
        yield stretch
