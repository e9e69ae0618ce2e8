"""Rewrite a file's JSON records with our fields, so that its readers need know no others."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ..codecs.json import JsonCodec
from ..dead_letters import RefusedError
from ..errors import UnusableInputError
from ..events import Kind
from ..field_rules.rules import parse_rule
from ..settings import EventSettings, EventTypeSettings
from .event_types import OUR_TYPES, EventTypes
from .fields import FieldMap, Fields

_CHECKED_RECORDS = 1000
_NEEDED = "vehicle_id", "time", "lat", "lon"


def mapped_records(
    records: Iterable[tuple[int, bytes]], settings: EventSettings, types: EventTypeSettings
) -> Iterator[tuple[int, bytes]]:
    """Takes and gives `(line, JSON object)`. With no mapping set, they are the same.

    Types that the settings do not name are left out. A record that cannot be mapped stays as it
    is, for the file's reader to refuse. One with no type is read as a row of a GPS log.
    """
    event_types = EventTypes(settings, types)
    if not (settings.field or event_types.are_given):
        yield from records
        return
    mapped = _mapped(records, settings, event_types)
    first = list(islice(mapped, _CHECKED_RECORDS))
    _check_paths(settings, [event for _, event in first if isinstance(event, dict)])
    for line, event in chain(first, mapped):
        yield line, event if isinstance(event, bytes) else JsonCodec.encode(event)


def _mapped(
    records: Iterable[tuple[int, bytes]], settings: EventSettings, event_types: EventTypes
) -> Iterator[tuple[int, Fields | bytes]]:
    codec, field_map = JsonCodec(settings), FieldMap(settings)
    for line, value in records:
        try:
            events = [
                event
                for record in field_map.items(codec.decode_exactly(value))
                for event in _events_in(record, field_map, event_types)
            ]
        except RefusedError:
            yield line, value
        else:
            yield from ((line, event) for event in events)


def _events_in(record: Fields, field_map: FieldMap, event_types: EventTypes) -> Iterator[Fields]:
    has_type = event_types.are_given or record.get("type") in OUR_TYPES
    for kind in event_types.kinds_of(record) if has_type else [Kind.POSITION]:
        if not field_map.passes_over(kind, record):
            fields = field_map.apply(kind, record)
            yield {"type": OUR_TYPES[kind], **fields} if has_type else fields


def _check_paths(settings: EventSettings, events: list[Fields]) -> None:
    """The file's reader knows only our names, so it could not point to a mistyped path."""
    for name, path, _, kind, _ in map(parse_rule, settings.field):
        is_needed = kind is None and name in _NEEDED
        if path and is_needed and events and not any(name in event for event in events):
            raise UnusableInputError(
                f"--field {name}={path.text}: the file's records have no such path; check its "
                "spelling and its capitals"
            )
