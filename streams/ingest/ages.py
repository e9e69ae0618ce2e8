"""Tell which events of a replay are so far behind the live ones that workers will refuse them."""

from contextlib import suppress
from datetime import UTC

import orjson
from confluent_kafka import Message

from ...schemas.errors import TripcastError
from ...schemas.events import FileRecord
from ...schemas.times import parse_time
from ..kafka.reading import offset_ranges, read_ranges
from ..kafka.settings import KafkaSettings

# From each end of the topic, over all its partitions.
_SAMPLED_RECORDS = 20_000


class AgeCheck:
    """Estimates which replayed events the workers will refuse as too old.

    It reads both ends of the first input, since the state may be far too large to read.
    It knows the vehicles that were heard from lately. A user who may only write knows of none.
    """

    def __init__(self, kafka: KafkaSettings, max_age_us: int) -> None:
        # By key, the time before which an event is both too old and, by the look of it, no repeat.
        self._limits_us: dict[bytes | None, int] = {}
        with suppress(TripcastError):
            self._sample(kafka, max_age_us)

    def is_too_old(self, record: FileRecord) -> bool:
        return record.time_us is not None and record.time_us < self._limits_us.get(record.key, 0)

    def _sample(self, kafka: KafkaSettings, max_age_us: int) -> None:
        topic = kafka.input_topics[0]
        ranges = offset_ranges(kafka, topic)
        share = max(100, _SAMPLED_RECORDS // len(ranges))
        first_us: dict[bytes | None, int] = {}
        # A vehicle that is not among a partition's first records began after the last of them.
        sampled_to_us: dict[int | None, int] = {}
        for record in read_ranges(kafka, topic, {n: each[:share] for n, each in ranges.items()}):
            sampled_to_us[record.partition()] = time_us = _time_us(record)
            first_us.setdefault(record.key(), time_us)
        for record in read_ranges(kafka, topic, {n: each[-share:] for n, each in ranges.items()}):
            latest_us = _time_us(record)
            began_us = first_us.get(record.key(), sampled_to_us.get(record.partition(), latest_us))
            self._limits_us[record.key()] = min(began_us, latest_us - max_age_us)


def _time_us(record: Message) -> int:
    """Its own time if it is plain JSON, or else when it reached Kafka."""
    try:
        return parse_time(orjson.loads(record.value() or b"")["time"], UTC)[0]
    except (ValueError, KeyError, TypeError, OverflowError):
        return 1000 * record.timestamp()[1]
