"""What the dashboard is fed with, be it from Kafka or from a folder."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal, NamedTuple, Protocol

# Small enough that a query never waits long behind one batch.
BATCH_RECORDS = 2000

State = Literal["connecting", "catching_up", "live", "silent", "disconnected", "complete"]


class Stream(IntEnum):
    """A kind of event. An index on disk holds these numbers."""

    PREDICTIONS = 0
    REGRET = 1
    DEAD_LETTERS = 2
    ERASURES = 3
    UPDATES = 4
    SHADOW_REGRET = 5
    STOPS = 6


class FeedRecord(NamedTuple):
    """One event as it was read. `logged_us` is Kafka's timestamp, which a file's line lacks."""

    stream: Stream
    partition: int
    offset: int
    logged_us: int | None
    value: bytes | None


class Offset(NamedTuple):
    """A position in one partition of one stream."""

    stream: Stream
    partition: int
    offset: int


class Topic(NamedTuple):
    """The topic behind a stream. One that is deleted and made again has another `topic_id`."""

    stream: Stream
    cluster_id: str
    name: str
    topic_id: str


@dataclass(frozen=True, slots=True)
class Bookmarks:
    """How far an index has read, so that a feed can go on from there."""

    topics: list[Topic] = field(default_factory=list)
    next_offsets: list[Offset] = field(default_factory=list)


@dataclass(slots=True)
class FeedBatch:
    """Records, and what else the feed has found out since the last batch."""

    state: State
    records: list[FeedRecord] = field(default_factory=list)
    # Each replaces its stream's earlier topic, and comes before any of its own records.
    new_topics: list[Topic] = field(default_factory=list)
    # Kafka's retention has removed what lay before these.
    log_starts: list[Offset] = field(default_factory=list)
    next_offsets: list[Offset] = field(default_factory=list)
    # A problem lasts until a batch has none. A notice tells of something that has happened.
    problem: str | None = None
    notice: str | None = None
    has_no_worker: bool = False


class EventFeed(Protocol):
    """A source of batches, used from one thread."""

    name: str

    def identify(self) -> str:
        """What an index of this feed is kept under. Raises TripcastError until that is known."""

    def resume(self, read: Bookmarks) -> None:
        """Go on from where an index has stopped."""

    def read(self) -> FeedBatch:
        """The next records and the state after them. May block for some seconds."""

    def close(self) -> None: ...
