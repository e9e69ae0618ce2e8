"""Confluent's wire format: a value begins with the id of the schema that wrote it."""

from typing import Any, Protocol

import orjson

# Its first byte says whether a 4-byte number or a 16-byte GUID follows.
_ID_BYTES = {0: 5, 1: 17}


class Codec(Protocol):
    """One schema's way from bytes to named fields and back. The bytes lack the schema's id."""

    def decode(self, payload: bytes, /) -> dict[str, Any]:
        """Raises `RefusedError` for bytes that the schema did not write."""

    def encode(self, event: Any, /) -> bytes: ...


def schema_id_of(value: bytes | None) -> bytes:
    """The id as it is written, with its first byte. Empty if the value begins with none."""
    if value and (length := _ID_BYTES.get(value[0])) and len(value) >= length:
        return value[:length]
    return b""


def schema_id_for(number: int) -> bytes:
    return b"\0" + number.to_bytes(4)


def as_scalar(carried: object) -> object:
    """Avro and Protobuf give a carried value one of four types. Any other becomes JSON text."""
    if isinstance(carried, dict | list) or (type(carried) is int and carried >= 2**63):
        return orjson.dumps(carried).decode()
    return carried
