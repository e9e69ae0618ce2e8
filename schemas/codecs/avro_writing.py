"""Write our own events in Avro's binary encoding.

fastavro validates a value against each branch of a union before it writes it, and so takes over
twice as long. Our unions can be told apart by the value's type alone.
"""

import struct
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

Writer = Callable[[Any], bytes]

_END_OF_BLOCKS = b"\0"


@lru_cache(maxsize=4096)
def _long(number: int) -> bytes:
    """Zigzag, then seven bits a byte."""
    rest, written = (number << 1) ^ (number >> 63), bytearray()
    while rest > 0x7F:
        written.append(rest & 0x7F | 0x80)
        rest >>= 7
    written.append(rest)
    return bytes(written)


def _string(text: str) -> bytes:
    encoded = text.encode()
    return _long(len(encoded)) + encoded


_PRIMITIVES: dict[str, Writer] = {
    "boolean": (b"\0", b"\1").__getitem__,
    "long": _long,
    "double": struct.Struct("<d").pack,
    "string": _string,
}
_PYTHON_TYPES = {"boolean": bool, "long": int, "double": float, "string": str}


def writer_for(schema: Any, named: Mapping[str, Any]) -> Writer:
    """`schema` and `named` are as fastavro has parsed them. Knows only the types we ship."""
    if isinstance(schema, str):
        return _PRIMITIVES.get(schema) or writer_for(named[schema], named)
    if isinstance(schema, list):
        return _union(schema, named)
    if schema["type"] == "record":
        fields = [(each["name"], writer_for(each["type"], named)) for each in schema["fields"]]
        return lambda record: b"".join([write(record.get(name)) for name, write in fields])
    if schema["type"] == "array":
        item = writer_for(schema["items"], named)
        return lambda items: _blocks(list(map(item, items)))
    value = writer_for(schema["values"], named)
    return lambda values: _blocks([_string(key) + value(each) for key, each in values.items()])


def _union(branches: list[Any], named: Mapping[str, Any]) -> Writer:
    """Null and one other type, or several primitives."""
    if branches[0] == "null":
        (other,) = branches[1:]
        write = writer_for(other, named)
        return lambda value: b"\0" if value is None else b"\2" + write(value)
    by_type = {_PYTHON_TYPES[it]: (_long(at), _PRIMITIVES[it]) for at, it in enumerate(branches)}

    def write_primitive(value: object) -> bytes:
        index, write = by_type[type(value)]
        return index + write(value)

    return write_primitive


def _blocks(items: list[bytes]) -> bytes:
    return b"".join([_long(len(items)), *items, _END_OF_BLOCKS]) if items else _END_OF_BLOCKS
