"""Put what an input gave into the batch: an output, or a dead letter that says where it lies."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

from ...schemas.codecs.json import JsonCodec
from ...schemas.dead_letters import Origin, Reason, Rejection, dead_letter
from ...schemas.events import Fix, Kind, TripEvent
from ...schemas.mapping.fields import CARRIED
from ...schemas.outputs import Regret
from ...schemas.times import format_time
from ..registry.formats import Formats
from ..state.vehicle import Outcome
from .batch import Batch, Output
from .clocks import with_true_times
from .inbox import Record
from .keying import KeyingCheck
from .silence import FeedPulse

_UNQUOTED = " (not quoted, as it may be of a private or erased trip)"


@dataclass(frozen=True)
class Source:
    """The Kafka partition that an engine reads. A direct run has none."""

    # Indexed by `Kind`.
    topics: tuple[str, ...]
    partition: int
    keying: KeyingCheck
    formats: Formats | None = None
    pulse: FeedPulse = field(default_factory=FeedPulse)


class Publisher:
    """Leaves out whatever lies before `learn_before_us`."""

    def __init__(
        self, learn_before_us: int, source: Source | None, may_quote: Callable[[Record], bool]
    ) -> None:
        self._may_quote = may_quote
        self._learn_before_us = learn_before_us
        self._source = source

    def publish(
        self, batch: Batch, outcome: Outcome, kind: Kind, record: Record, clock_error_min: int
    ) -> None:
        """`record` is the input, of this `kind`, that led to the outcome."""
        cause, result = outcome
        carried, trace = cause.baggage or (None, b"")
        if isinstance(result, Rejection):
            if kind is Kind.POSITION:
                record = record._replace(value=_as_if_sent(cause), trace=trace)
            # The time of an event that is refused for its age is not to be trusted.
            time_us = record.received_us if result.reason is Reason.TOO_OLD else cause.time_us
            self.refuse(batch, result, kind, record, time_us)
        elif cause.time_us < self._learn_before_us:
            batch.tally["unpublished_events"] += 1
        else:
            event = with_true_times(result, clock_error_min) if clock_error_min else result
            event = {**event, CARRIED: carried} if carried else event
            if "noticed_time" in result:
                batch.add(Output.STOPS, record.key, event, trace)
            elif cause.kind is Kind.END:
                batch.add_regret(record.key, cast(Regret, event), trace)
            else:
                output = Output.PREDICTIONS if cause.kind is Kind.START else Output.UPDATES
                batch.add(output, record.key, event, trace)

    def refuse(
        self, batch: Batch, rejection: Rejection, kind: Kind, record: Record, time_us: int
    ) -> None:
        if time_us < self._learn_before_us:
            batch.tally["unpublished_events"] += 1
        else:
            value = record.value
            if value and not self._may_quote(record):
                value, rejection = None, replace(rejection, message=rejection.message + _UNQUOTED)
            letter = dead_letter(rejection, record.key, value, self.origin(kind, record))
            batch.add_dead_letter(record.key, letter, record.trace)

    def origin(self, kind: Kind, record: Record) -> Origin:
        origin: Origin = {"line": record.line} if record.line else {}
        if self._source and record.offset >= 0:
            origin["topic"] = self._source.topics[kind]
            origin["partition"] = self._source.partition
            origin["offset"] = record.offset
        return origin


def _as_if_sent(event: TripEvent | Fix) -> bytes:
    """What came of fixes that are no longer at hand. Which one settled it depends on timing."""
    return JsonCodec.encode(
        {
            "type": ("trip_start", "trip_end", "position")[event.kind],
            "vehicle_id": event.vehicle_id,
            "trip_id": event.trip_id,
            "time": format_time(event.time_us, event.utc_offset_s),
            "lat": event.lat,
            "lon": event.lon,
        }
    )
