"""Records in Avro's binary encoding."""

import json
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import cached_property, partial
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py

from ..dead_letters import Reason, RefusedError
from .avro_writing import Writer, writer_for
from .framing import as_scalar

_Named = dict[str, Any]

_LENIENT = "-lenient"


def _local_time(nanos: int, *_: object) -> datetime:
    return datetime(1970, 1, 1) + timedelta(microseconds=nanos // 1000)


def _instant(nanos: int, *_: object) -> datetime:
    return _local_time(nanos).replace(tzinfo=UTC)


def _or_as_written(read: Callable[..., Any], value: Any, *schemas: Any) -> Any:
    """An empty UUID, or the largest long for "never", spoils at most its own field."""
    try:
        return read(value, *schemas)
    except (LookupError, ArithmeticError, ValueError, TypeError):
        return value


def _add_lenient_readers() -> None:
    """Under names of our own, so that other users of fastavro in this process notice nothing."""
    readers = fastavro.read.LOGICAL_READERS
    # Avro 1.12 added these two, of which fastavro would give the bare numbers.
    newer = {"long-timestamp-nanos": _instant, "long-local-timestamp-nanos": _local_time}
    for name, read in (newer | readers).items():
        readers[name + _LENIENT] = partial(_or_as_written, read)


_add_lenient_readers()


def _for_reading(part: dict[str, Any]) -> dict[str, Any]:
    """One object of a schema's JSON. Registries take defaults that fastavro would refuse, and a
    default is only for reading with another schema than the one that wrote."""
    part.pop("default", None)
    if "logicalType" in part:
        part["logicalType"] = f"{part['logicalType']}{_LENIENT}"
    return part


class AvroCodec:
    """Reads with the schema that wrote, so no version need be compatible with another.

    `references` are the schemas that `text` names, each after those that it names itself.
    Raises ValueError for a schema that cannot be used.
    """

    def __init__(self, text: str, references: Sequence[str] = ()) -> None:
        named: _Named = {}
        try:
            for reference in references:
                fastavro.parse_schema(json.loads(reference, object_hook=_for_reading), named)
            # A record of one field has that field's bytes. A bare union would lose `named`.
            fields = [{"name": "value", "type": json.loads(text, object_hook=_for_reading)}]
            self._schema = fastavro.parse_schema(
                {"type": "record", "name": "_Whole", "fields": fields}, named
            )
        except Exception as error:  # fastavro has no one type for a schema's faults.
            raise ValueError(f"it is not Avro: {type(error).__name__} {error}") from None
        self._named = named
        recursive = [name for name in named if named[name] in _parts(named[name], named, set())]
        # The compiled reader overflows the stack on a record that nests thousands deep.
        self._read: Any = _read_py.schemaless_reader if recursive else fastavro.schemaless_reader
        for part in _parts(self._schema, named, set()):
            if _type_of(part) == "array" and _takes_no_bytes(part["items"], named):
                raise ValueError("it has an array of empty items, whose length nothing bounds")

    def decode(self, payload: bytes) -> dict[str, Any]:
        stream = BytesIO(payload)
        try:
            record = self._read(stream, self._schema, handle_unicode_errors="replace")["value"]
        except RecursionError:
            raise RefusedError(Reason.TOO_DEEP, "the Avro value nests too deeply") from None
        except Exception:  # Bad bytes raise a dozen types of error.
            raise RefusedError(
                Reason.BAD_PAYLOAD, "the Avro value is cut short, or does not fit its schema"
            ) from None
        if stream.tell() != len(payload):
            raise RefusedError(
                Reason.BAD_PAYLOAD,
                "the Avro value is longer than its schema; check that this is its registry",
            )
        if type(record) is not dict:
            raise RefusedError(Reason.NOT_AN_OBJECT, "the Avro value is no record; send one")
        return record

    def encode(self, event: Any) -> bytes:
        """Only for the schemas that we ship."""
        if carried := event.get("carried"):
            event = event | {"carried": {path: as_scalar(each) for path, each in carried.items()}}
        return self._write({"value": event})

    @cached_property
    def _write(self) -> Writer:
        return writer_for(self._schema, self._named)


def _type_of(schema: Any) -> object:
    return schema["type"] if isinstance(schema, dict) else schema


def _parts(schema: Any, named: _Named, followed: set[str]) -> Iterator[Any]:
    """All the schemas inside this one, following each name once."""
    if isinstance(schema, dict):
        inside = [field["type"] for field in schema.get("fields", ())]
        inside += [schema[key] for key in ("items", "values") if key in schema]
    else:
        inside = schema if isinstance(schema, list) else []
    for part in inside:
        if isinstance(part, str) and part in named and part not in followed:
            followed.add(part)
            part = named[part]
        yield part
        yield from _parts(part, named, followed)


def _takes_no_bytes(schema: Any, named: _Named, depth: int = 0) -> bool:
    schema = named.get(schema, schema) if isinstance(schema, str) else schema
    if _type_of(schema) == "record":
        inside = (field["type"] for field in schema["fields"])
        return depth < len(named) and all(_takes_no_bytes(it, named, depth + 1) for it in inside)
    return _type_of(schema) == "null" or (_type_of(schema) == "fixed" and not schema["size"])
