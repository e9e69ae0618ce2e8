"""Noticing inputs that Kafka holds back, which would otherwise look like a quiet fleet."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from .fetching import Reading

log = logging.getLogger(__name__)

# Longer than a healthy transaction or an ordinary change of leader.
_NOTICE_AFTER_S = 5
# Or a worker that was busy for that long would blame Kafka before it had asked again.
_NOTICE_AFTER_ROUNDS = 5


class Cause(StrEnum):
    """Why Kafka holds an input back."""

    OPEN_TRANSACTION = "open_transaction"
    NO_LEADER = "no_leader"


@dataclass
class _Stall:
    since_s: float
    rounds: int = 0
    is_logged: bool = False


class Stalls:
    """Logs each stall as it is noticed and as it ends, and lists them for the metrics."""

    def __init__(self, topics: tuple[str, ...]) -> None:
        self._topics = topics
        # By partition and cause, and for an open transaction by its topic too.
        self._stalls: dict[tuple[int, Cause, str], _Stall] = {}

    def watch(self, readings: dict[int, list[Reading]]) -> None:
        """Call after each round, with the readings of every running partition."""
        now_s = time.monotonic()
        for number, its_readings in readings.items():
            for reading in its_readings:
                if reading.end_offsets:
                    self._end(number, Cause.NO_LEADER)
                for topic, stretch in zip(self._topics, reading.stretches, strict=True):
                    if stretch and stretch.is_blocked and not stretch.has_moved:
                        key = number, Cause.OPEN_TRANSACTION, topic
                        self._stalls.setdefault(key, _Stall(now_s))
                    elif stretch:
                        self._end(number, Cause.OPEN_TRANSACTION, topic)
            self._stalls.setdefault((number, Cause.NO_LEADER, ""), _Stall(now_s))
        for (number, cause, topic), stall in list(self._stalls.items()):
            stall.rounds += 1
            is_long = (
                now_s - stall.since_s > _NOTICE_AFTER_S and stall.rounds > _NOTICE_AFTER_ROUNDS
            )
            if number not in readings:
                del self._stalls[number, cause, topic]
            elif is_long and not stall.is_logged:
                stall.is_logged = True
                log.warning("Partition %d is stalled: %s", number, _explain(cause, topic))

    def noticed(self) -> Iterator[tuple[int, str, float]]:
        """`(partition, cause, seconds so far)`, the longest for each partition and cause."""
        now_s = time.monotonic()
        longest: dict[tuple[int, str], float] = {}
        for (number, cause, _), stall in self._stalls.items():
            if stall.is_logged:
                longest.setdefault((number, cause.value), now_s - stall.since_s)
        return ((*key, seconds) for key, seconds in longest.items())

    def _end(self, partition: int, cause: Cause, topic: str = "") -> None:
        stall = self._stalls.pop((partition, cause, topic), None)
        if stall and stall.is_logged:
            log.info(
                "Partition %d goes on, after %.0f s", partition, time.monotonic() - stall.since_s
            )


def _explain(cause: Cause, topic: str) -> str:
    if cause is Cause.NO_LEADER:
        return "one of its inputs has no leader that answers; check the brokers"
    return (
        f"a producer has left a transaction open on {topic}; end that producer, or wait for its "
        "transaction.timeout.ms"
    )
