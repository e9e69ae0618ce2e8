"""Make events of a lane's records, in whichever format and with whichever field names."""

import logging
from concurrent.futures import Future
from itertools import islice
from typing import Any, NamedTuple

from ...schemas.codecs.framing import schema_id_of
from ...schemas.codecs.json import JsonCodec
from ...schemas.dead_letters import RefusedError, Rejection
from ...schemas.decoding import EventDecoder
from ...schemas.events import Baggage, Fix, Kind, Plan, TripEvent
from ...schemas.mapping.fields import CARRIED, FieldMap, Fields
from ...schemas.plan_reading import PlanReader
from ...schemas.settings import EventSettings
from ...schemas.times import SECOND_US
from ..registry.formats import Decoder, Formats
from .inbox import Lane, Record

Decoded = TripEvent | Fix | Rejection
# The fields of one event, not yet validated, and the record that stands for it from here on.
Part = tuple[Fields | Rejection, Record]

# How many records are searched for other new schemas, so that they share one wait.
_LOOKAHEAD = 200
_SUSPICIOUS_RUN = 5000

log = logging.getLogger(__name__)


class _SchemaQuestion(NamedTuple):
    answer: Future[Decoder]
    # That a schema is unknown holds only for what was fetched before the question was put.
    holds_below: int


class RecordReader:
    """Never blocks: while a record's schema is being fetched, its lane simply cannot be read."""

    def __init__(self, settings: EventSettings, formats: Formats | None) -> None:
        self.decoder = EventDecoder(settings)
        self._json = JsonCodec(settings)
        self._field_map = FieldMap(settings)
        self._plans = PlanReader(settings)
        self._formats = formats if formats and formats.has_registry else None
        self._topics = [formats.topic_of(kind) for kind in Kind] if formats else []
        self._is_plain = not (self._formats or settings.field or settings.carry)
        self._questions: tuple[dict[bytes, _SchemaQuestion], ...] = tuple({} for _ in Kind)
        self._passed_over_in_a_row = 0

    def can_take(self, lane: Lane) -> bool:
        return self._decoder_for(lane) is not None

    def take_events(self, lane: Lane) -> list[tuple[Decoded, Record]] | None:
        """The events of the lane's first record: one, one for each item of its list, or none.

        A record that was mapped keeps its `fields` from here on.
        """
        if self._is_plain and not _is_list_of_fixes(lane):
            record = lane.take()
            return [(self.read(lane.kind, record), record)]
        if (parts := self._take_mapped(lane)) is None:
            return None
        return [
            (fields if isinstance(fields, Rejection) else self.read(lane.kind, record), record)
            for fields, record in parts
        ]

    def take_plan(self, lane: Lane) -> tuple[Plan | Rejection, Record] | None:
        """The lane's first record."""
        if (decoder := self._decoder_for(lane)) is None:
            return None
        record, codec = lane.take(), self._plans.codec
        try:
            if self._formats:
                theirs = self._formats.read(decoder, record.value, codec)
            else:
                theirs = codec.decode_exactly(record.value)
        except RefusedError as refused:
            return refused.rejection, record
        return self._plans.plan(record.key, theirs, record.received_us), record

    def take_fixes(self, lane: Lane, most: int) -> tuple[int, list[tuple[Fix | Rejection, Record]]]:
        """`take_events` for many records of positions: how many it took, and their events.

        A record is never taken in part, so its offset is committed together with all of its fixes.
        """
        events: list[tuple[Any, Record]] = []
        values = [record.value for record in islice(lane.records, most)]
        if self._is_plain and (objects := self._json.decode_flat(values)) is not None:
            validate = self.decoder.validate
            for fields, record in zip(objects, lane.take_many(len(objects)), strict=True):
                fix = validate(Kind.POSITION, record.key, fields, record.received_us)
                is_whole = type(fix) is Fix and not record.trace
                events.append((fix if is_whole else self.read(Kind.POSITION, record), record))
            return len(objects), events
        count = 0
        while count < most > len(events) and (more := self.take_events(lane)) is not None:
            count += 1
            events += more
        return count, events

    def _take_mapped(self, lane: Lane) -> list[Part] | None:
        if (decoder := self._decoder_for(lane)) is None:
            return None
        offset, key, value, received_us, line, trace, _ = record = lane.take()
        field_map, parts = self._field_map, list[Part]()
        try:
            if self._formats:
                theirs = self._formats.read(decoder, value)
            else:
                theirs = self._json.decode_exactly(value)
            field_map.add_envelope(theirs, key, received_us)
            items = field_map.items(theirs)
            for item in items:
                if not field_map.passes_over(lane.kind, item):
                    fields = field_map.apply(lane.kind, item)
                    # An item is held, and quoted in a dead letter, without the rest of its list.
                    own = value if len(items) == 1 else JsonCodec.encode(fields)
                    parts.append(
                        (fields, Record(offset, key, own, received_us, line, trace, fields))
                    )
        except RefusedError as refused:
            return [(refused.rejection, record)]
        self._note_passed_over(not parts)
        return parts

    def _note_passed_over(self, is_passed_over: bool) -> None:
        self._passed_over_in_a_row = self._passed_over_in_a_row + 1 if is_passed_over else 0
        if self._passed_over_in_a_row == _SUSPICIOUS_RUN:
            log.warning(
                "%d records in a row held no fix at the paths of --field; check their spelling",
                _SUSPICIOUS_RUN,
            )

    def read(self, kind: Kind, record: Record) -> Decoded:
        """A record that has been taken. This needs neither the registry nor the mapping."""
        _, key, value, received_us, _, trace, fields = record
        if fields is None:
            event, carried = self.decoder.decode(kind, key, value, received_us), None
        else:
            event, carried = self._validate(kind, key, fields, received_us), fields.get(CARRIED)
        if (trace or carried) and not isinstance(event, Rejection):
            event.baggage = Baggage(carried, trace)
        return event

    def _validate(self, kind: Kind, key: bytes | None, fields: Fields, received_us: int) -> Decoded:
        event = self.decoder.validate(kind, key, fields, received_us)
        if isinstance(event, Rejection):
            return self._field_map.explain(kind, event)
        if isinstance(event, TripEvent) and event.fault:
            event.fault = self._field_map.explain(kind, event.fault)
        return event

    def _decoder_for(self, lane: Lane) -> Decoder | None:
        if self._formats is None:
            return self._json
        record = lane.records[0]
        if decoder := self._formats.decoder_at_hand(record.value, self._topics[lane.kind]):
            return decoder
        question = self._questions[lane.kind].get(schema_id_of(record.value))
        if question is None or record.offset >= question.holds_below:
            self._ask_ahead(self._formats, lane)
            return None
        return question.answer.result() if question.answer.done() else None

    def _ask_ahead(self, formats: Formats, lane: Lane) -> None:
        questions, topic = self._questions[lane.kind], self._topics[lane.kind]
        for schema_id, question in list(questions.items()):
            if question.holds_below <= lane.position:
                del questions[schema_id]
        latest_s = lane.records[-1].received_us / SECOND_US
        for record in islice(lane.records, _LOOKAHEAD):
            schema_id = schema_id_of(record.value)
            if schema_id not in questions and not formats.decoder_at_hand(record.value, topic):
                answer = formats.ask_for_decoder(schema_id, latest_s, topic)
                questions[schema_id] = _SchemaQuestion(answer, lane.fetched_to)


def _is_list_of_fixes(lane: Lane) -> bool:
    return lane.kind is Kind.POSITION and (lane.records[0].value or b"").lstrip()[:1] == b"["
