"""A vehicle's image, which is its buffer and then its trip ids; and a whole vehicle as bytes."""

import struct
from collections.abc import Mapping

import numpy as np
import orjson

from .envelope import seal, unseal
from .layout import Layout
from .memory import SPARE_TRIPS, State, trips_in
from .records import Trip
from .sections import Section
from .upgrading import upgraded

_MAGIC = b"TCvw"
_SIZES = struct.Struct("<2I")  # Of the image, and of the buffer in it.
_CONTENTS_SIZE = struct.Struct("<I")
_SPARE_ROWS = bytes(SPARE_TRIPS * Trip.DTYPE.itemsize)


def image_of(state: State) -> bytearray:
    """The ids are padded, so that a longer one rarely changes the size."""
    trip_ids = orjson.dumps([state.latest_trip_id, *state.trip_ids])
    return bytearray().join((state.buffer.data, trip_ids, b" " * (-len(trip_ids) % 128)))


def state_of(
    layout: Layout, description: bytes | None, image: bytearray, buffer_bytes: int, trips: bytearray
) -> State:
    """Takes over `image` and `trips`, uncopied if they are described as this release would."""
    if description != layout.description:
        return upgraded(layout, description, image, buffer_bytes, trips)
    trips += _SPARE_ROWS
    rows, buffer = trips_in(trips), np.frombuffer(image, np.uint8, buffer_bytes)
    latest_trip_id, *trip_ids = orjson.loads(image[buffer_bytes:])
    return State(layout, buffer, rows, rows[:-SPARE_TRIPS], trip_ids, latest_trip_id)


def to_bytes(state: State, settings_digest: int, extra: Mapping[str, Section]) -> bytes:
    """The whole state. Unlike the parts, it does not depend on when the vehicle was saved."""
    image, description, others = image_of(state), state.layout.description, sorted(extra.items())
    sizes = {name: (section.version, len(section.data)) for name, section in others}
    contents = orjson.dumps({"description": len(description), "extra": sizes})
    pieces = [_CONTENTS_SIZE.pack(len(contents)), contents, description]
    pieces += [section.data for _, section in others]
    pieces += [_SIZES.pack(len(image), len(state.buffer)), bytes(image), state.history.tobytes()]
    return seal(_MAGIC, settings_digest, b"".join(pieces))


def from_bytes(data: bytes, layout: Layout, settings_digest: int) -> State:
    description, _, rest = _split(data, settings_digest)
    image_bytes, buffer_bytes = _SIZES.unpack_from(rest)
    image, trips = rest[_SIZES.size :][:image_bytes], rest[_SIZES.size + image_bytes :]
    return state_of(layout, description, bytearray(image), buffer_bytes, bytearray(trips))


def extra_in(data: bytes, settings_digest: int) -> dict[str, Section]:
    return _split(data, settings_digest)[1]


def _split(
    data: bytes, settings_digest: int
) -> tuple[bytes | None, dict[str, Section], memoryview]:
    """The description, the extra sections, and the rest, which is all that format 1 had."""
    state_format, body = unseal(_MAGIC, settings_digest, data)
    if state_format == 1:
        return None, {}, body
    (size,), body = _CONTENTS_SIZE.unpack_from(body), body[_CONTENTS_SIZE.size :]
    contents, body = orjson.loads(body[:size]), body[size:]
    description, body = bytes(body[: contents["description"]]), body[contents["description"] :]
    extra = {}
    for name, (version, size) in contents["extra"].items():
        extra[name], body = Section(version, bytes(body[:size])), body[size:]
    return description, extra, body
