"""The record headers of other people's tools that tripcast heeds."""

from collections.abc import Iterable

TRACE_HEADER = "traceparent"
# Confluent's newer serializers can put here what otherwise begins the value.
_SCHEMA_ID_HEADER = "__value_schema_id"
# W3C's present version takes 55.
_MAX_TRACE_BYTES = 255


def value_and_trace(
    value: bytes | None, headers: Iterable[tuple[str, bytes | None]]
) -> tuple[bytes | None, bytes]:
    """The value with its schema's id in front, and the `traceparent` or nothing."""
    schema_id = trace = b""
    for name, content in headers:
        if name == TRACE_HEADER and content and len(content) <= _MAX_TRACE_BYTES:
            trace = content
        elif name == _SCHEMA_ID_HEADER and content:
            schema_id = content
    return schema_id + value if schema_id and value is not None else value, trace
