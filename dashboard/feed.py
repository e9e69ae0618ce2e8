"""What the dashboard is fed with, be it from Kafka or from a folder."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple, Protocol

# Small enough that a query never waits long behind one batch.
BATCH_RECORDS = 2000

State = Literal["connecting", "catching_up", "live", "disconnected", "complete"]


class Stream(IntEnum):
    PREDICTIONS = 0
    REGRET = 1
    DEAD_LETTERS = 2
    ERASURES = 3


class Record(NamedTuple):
    stream: Stream
    partition: int
    offset: int
    logged_us: int
    value: bytes | None


class LogStart(NamedTuple):
    """Kafka's retention has removed what lay before `offset`."""

    stream: Stream
    partition: int
    offset: int


@dataclass(frozen=True, slots=True)
class Batch:
    state: State
    records: list[Record] = field(default_factory=list)
    log_starts: list[LogStart] = field(default_factory=list)
    problem: str | None = None


class Feed(Protocol):
    name: str

    def read(self) -> Batch:
        """The next records and the state after them. May block for some seconds."""

    def close(self) -> None: ...
