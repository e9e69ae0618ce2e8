"""Rewrite a file's JSON records with our fields, so that its readers need know no others."""

from collections.abc import Iterable, Iterator

from tripcast.schemas.codecs.json import JsonCodec
from tripcast.schemas.dead_letters import RefusedError
from tripcast.schemas.events import Kind
from tripcast.schemas.mapping.event_types import OUR_TYPES, EventTypes
from tripcast.schemas.mapping.fields import FieldMap
from tripcast.schemas.settings import EventSettings, EventTypeSettings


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
    codec, field_map = JsonCodec(settings), FieldMap(settings)
    for line, value in records:
        try:
            record = codec.decode_exactly(value)
            if event_types.are_given or record.get("type") in OUR_TYPES:
                events = [
                    {"type": OUR_TYPES[kind], **field_map.apply(kind, record)}
                    for kind in event_types.kinds_of(record)
                ]
            else:
                events = [field_map.apply(Kind.POSITION, record)]
        except RefusedError:
            yield line, value
        else:
            yield from ((line, codec.encode(event)) for event in events)
