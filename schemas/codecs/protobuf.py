"""Records as Protobuf messages, behind Confluent's list of message indexes."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import partial
from operator import attrgetter
from typing import Any
from zoneinfo import ZoneInfo

from google.protobuf import json_format
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from ..dead_letters import Reason, RefusedError
from .framing import as_scalar
from .protobuf_files import load_file

_Reader = Callable[[Any], Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_MESSAGE = b"\0"
# The fields of `CarriedValue` in our own schemas.
_CARRIED_AS = {str: "text", int: "integer", float: "number", bool: "flag"}


class ProtobufCodec:
    """Reads any message of one file, and writes its first. Raises ValueError for a bad file.

    A field that is unset is None, unless Protobuf cannot tell that from its zero.
    """

    def __init__(self, schema: str, imports: Mapping[str, str] | None = None) -> None:
        self.file = load_file(schema, imports or {})
        self._messages = list(self.file.message_types_by_name.values())
        self._classes: dict[Descriptor, Any] = {}
        self._readers: dict[Descriptor, _Reader] = {}

    def decode(self, payload: bytes) -> dict[str, Any]:
        try:
            descriptor, body = self._find_message(payload)
            message = self._class_of(descriptor).FromString(body)
            record = self._reader_of(descriptor)(message)
        except (DecodeError, LookupError, ValueError):
            raise RefusedError(
                Reason.BAD_PAYLOAD, "the Protobuf value is cut short, or does not fit its schema"
            ) from None
        if type(record) is not dict:
            raise RefusedError(Reason.NOT_AN_OBJECT, "the Protobuf value has no fields of its own")
        return record

    def encode(self, event: Any) -> bytes:
        if carried := event.get("carried"):
            scalars = ((path, as_scalar(each)) for path, each in carried.items())
            event = event | {"carried": {path: {_CARRIED_AS[type(it)]: it} for path, it in scalars}}
        message = self._class_of(self._messages[0])(**event)
        return _FIRST_MESSAGE + message.SerializeToString(deterministic=True)  # type: ignore[no-any-return]

    def _find_message(self, payload: bytes) -> tuple[Descriptor, bytes]:
        """The indexes lead from the file's messages down through the nested ones."""
        if payload[:1] == _FIRST_MESSAGE:
            return self._messages[0], payload[1:]
        count, at = _zigzag_varint(payload, 0)
        chosen, choices = [], self._messages
        for _ in range(count):
            index, at = _zigzag_varint(payload, at)
            chosen.append(choices[index])
            choices = list(chosen[-1].nested_types)
        return chosen[-1], payload[at:]

    def _class_of(self, descriptor: Descriptor) -> Any:
        if descriptor not in self._classes:
            self._classes[descriptor] = GetMessageClass(descriptor)
        return self._classes[descriptor]

    def _reader_of(self, descriptor: Descriptor) -> _Reader:
        """Makes plain values of a message. `MessageToDict` is slow, and turns numbers to text."""
        if reader := self._readers.get(descriptor):
            return reader
        if reader := _WELL_KNOWN.get(descriptor.full_name):
            return partial(_none_if_impossible, reader)
        unset = {field.name: _when_unset(field) for field in descriptor.fields}
        readers: dict[FieldDescriptor, _Reader | None] = {}

        def read(message: Any) -> dict[str, Any]:
            record = unset.copy()
            for field, value in message.ListFields():
                reader = readers.get(field)
                record[field.name] = reader(value) if reader else value
            return record

        self._readers[descriptor] = read  # Before its fields, since a message may hold itself.
        readers.update((field, self._field_reader(field)) for field in descriptor.fields)
        return read

    def _field_reader(self, field: FieldDescriptor) -> _Reader | None:
        if field.message_type and _is_map(field):
            each = self._field_reader(field.message_type.fields_by_name["value"]) or _same
            return lambda values: {str(key): each(values[key]) for key in sorted(values)}
        reader = None
        if field.message_type:
            reader = self._reader_of(field.message_type)
        elif field.enum_type:
            names = {value.number: value.name for value in field.enum_type.values}
            reader = lambda number: names.get(number, number)  # noqa: E731
        if field.is_repeated:
            return lambda values: list(map(reader or _same, values))
        return reader


def _same(value: object) -> object:
    return value


def _none_if_impossible(read: _Reader, message: Any) -> Any:
    """A date in the month 0, say, spoils only its own field, which may never be looked at."""
    try:
        return read(message)
    except (LookupError, ArithmeticError, ValueError, OSError, json_format.Error):
        return None


def _is_map(field: FieldDescriptor) -> bool:
    return bool(field.message_type and field.message_type.GetOptions().map_entry)


def _when_unset(field: FieldDescriptor) -> object:
    if field.is_repeated:
        return {} if _is_map(field) else []
    if field.has_presence and not field.has_default_value:
        return None
    default = field.default_value
    return field.enum_type.values_by_number[default].name if field.enum_type else default


def _zigzag_varint(data: bytes, at: int) -> tuple[int, int]:
    """A count or an index, and where it ends."""
    number = 0
    for length, byte in enumerate(data[at : at + 5]):
        number |= (byte & 0x7F) << 7 * length
        if byte < 0x80 and not number & 1:
            return number >> 1, at + length + 1
        if byte < 0x80:
            break
    raise ValueError("no index")


def _civil_time(time: Any) -> datetime:
    date_and_time = time.year, time.month, time.day, time.hours, time.minutes, time.seconds
    local = datetime(*date_and_time, time.nanos // 1000)
    if time.HasField("utc_offset"):
        return local.replace(tzinfo=timezone(timedelta(seconds=time.utc_offset.seconds)))
    return local.replace(tzinfo=ZoneInfo(time.time_zone.id)) if time.time_zone.id else local


_WRAPPED = "Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes"
_WELL_KNOWN: dict[str, _Reader] = {
    **{f"google.protobuf.{name}Value": attrgetter("value") for name in _WRAPPED},
    **{f"google.protobuf.{name}": json_format.MessageToDict for name in ("Struct", "Value")},
    "google.protobuf.Timestamp": lambda it: _EPOCH + timedelta(0, it.seconds, it.nanos // 1000),
    "google.protobuf.Duration": lambda it: it.seconds + it.nanos / 1e9,
    "google.type.DateTime": lambda it: _civil_time(it).isoformat(),
    "google.type.Decimal": attrgetter("value"),
    "confluent.type.Decimal": lambda it: Decimal(int.from_bytes(it.value, signed=True)).scaleb(
        -it.scale
    ),
}
