"""A vehicle's state as bytes. docs/state-format.md describes them.

An event changes a few words of the buffer and adds at most one row of history, so that is about
all that is written: a head holds the words that differ from a rarely rewritten base, and the
latest rows. Older rows lie in chunks, which are never touched once they are full.
"""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import orjson
from xxhash import xxh3_64_intdigest as digest

from tripcast.model.records import TRIP
from tripcast.model.state import SPARE_TRIPS, STATE_FORMAT, State
from tripcast.schemas.errors import TripcastError

Read = Callable[[list[bytes]], list[bytes | None]]

HEAD_PART = b"h"
BASE_PART_BYTES = 512 * 1024
CHUNK_TRIPS = 256
_TAIL_TRIPS = 12
_MAX_PATCH_WORDS = 8192

_PARTS_MAGIC, _WHOLE_MAGIC = b"TCvh", b"TCvw"
_ENVELOPE = struct.Struct("<4sIQQ")  # Magic, format, digest of the settings, digest of the body.
_MANIFEST = struct.Struct("<2Q8I")
_WHOLE = struct.Struct("<2I")
_SPARE_ROWS = bytes(SPARE_TRIPS * TRIP.itemsize)


class _Manifest(NamedTuple):
    base_digest: int = 0
    chunks_digest: int = 0
    base_bytes: int = 0
    buffer_bytes: int = 0
    first_trip: int = 0  # The chunks hold the trips from this number up to `stop_trip`.
    stop_trip: int = 0
    patch_words: int = 0
    tail_trips: int = 0
    # Since the base was written, to decide when to write it again.
    writes: int = 0
    words_written: int = 0


class Stored:
    """What storage holds of a vehicle, from which follows what to write next."""

    __slots__ = ("_base", "_manifest")

    def __init__(self, base: bytes = b"", manifest: _Manifest = _Manifest()) -> None:  # noqa: B008
        self._base, self._manifest = base, manifest

    @property
    def memory_bytes(self) -> int:
        return len(self._base)

    def part_names(self) -> list[bytes]:
        return [HEAD_PART, *_part_names(self._manifest)] if self._base else []

    def update(self, state: State, settings_digest: int) -> dict[bytes, bytes | None]:
        """The parts to write, or with None to delete, all in one transaction."""
        parts: dict[bytes, bytes | None] = {}
        old, image, patch, patch_words = self._manifest, _image(state), b"", 0
        base_digest, writes, words_written = old.base_digest, old.writes + 1, old.words_written
        is_patched = len(image) == len(self._base)
        if is_patched:
            words = np.frombuffer(image, "<u8")
            changed = (words != np.frombuffer(self._base, "<u8")).nonzero()[0]
            patch_words = len(changed)
            # Start afresh once a patch costs more than the average write has since the last base.
            is_patched = (
                patch_words <= _MAX_PATCH_WORDS
                and patch_words * writes <= len(words) + words_written
            )
        if is_patched:
            patch = words[changed].tobytes() + changed.astype(_index_type(len(image))).tobytes()
            words_written = min(words_written + patch_words, 2**31)
        else:
            self._base, base_digest = image, digest(image)
            writes = words_written = patch_words = 0
            for number, at in enumerate(range(0, len(image), BASE_PART_BYTES)):
                parts[b"b%d" % number] = image[at : at + BASE_PART_BYTES]

        trips_seen, first_trip, _, _ = state.counters()
        stop_trip, chunks_digest = old.stop_trip, old.chunks_digest
        if first_trip != old.first_trip or trips_seen - stop_trip >= _TAIL_TRIPS:
            rows = state.history.view(np.uint8).data
            stop_trip, chunks_digest = trips_seen, digest(rows)
            had = _chunks(old.first_trip, old.stop_trip)
            for name, span in _chunks(first_trip, stop_trip).items():
                if had.get(name) != span:
                    start, stop = ((trip - first_trip) * TRIP.itemsize for trip in span)
                    parts[name] = bytes(rows[start:stop])
        tail = state.history[stop_trip - first_trip :]

        self._manifest = _Manifest(
            *(base_digest, chunks_digest, len(image), len(state.buffer), first_trip, stop_trip),
            *(patch_words, len(tail), min(writes, 2**31), words_written),
        )
        if parts:
            parts |= dict.fromkeys(sorted({*_part_names(old)} - {*_part_names(self._manifest)}))
        body = b"".join((_MANIFEST.pack(*self._manifest), tail.tobytes(), patch))
        parts[HEAD_PART] = _seal(_PARTS_MAGIC, settings_digest, body)
        return parts


def load_parts(read: Read, settings_digest: int) -> tuple[State, Stored] | None:
    [head] = read([HEAD_PART])
    if head is None:
        return None
    body = _unseal(_PARTS_MAGIC, settings_digest, head)
    manifest = _Manifest._make(_MANIFEST.unpack_from(body))
    parts = [part or b"" for part in read(_part_names(manifest))]
    base_parts = -(-manifest.base_bytes // BASE_PART_BYTES)
    base = b"".join(parts[:base_parts])
    patch_at = _MANIFEST.size + manifest.tail_trips * TRIP.itemsize
    rows = bytearray().join([*parts[base_parts:], body[_MANIFEST.size : patch_at], _SPARE_ROWS])
    chunked = manifest.stop_trip - manifest.first_trip
    if (
        digest(base) != manifest.base_digest
        or len(rows) != (chunked + manifest.tail_trips + SPARE_TRIPS) * TRIP.itemsize
        or (
            chunked
            and digest(memoryview(rows)[: chunked * TRIP.itemsize]) != manifest.chunks_digest
        )
    ):
        raise _corrupt("a part is missing, damaged or from another time")

    image, count = bytearray(base), manifest.patch_words
    changed = np.frombuffer(body, _index_type(len(base)), count, patch_at + 8 * count)
    np.frombuffer(image, "<u8").put(changed, np.frombuffer(body, "<u8", count, patch_at))
    return _state(image, manifest.buffer_bytes, rows), Stored(base, manifest)


def to_bytes(state: State, settings_digest: int) -> bytes:
    """The whole state. Unlike the parts, it does not depend on when the vehicle was saved."""
    image = _image(state)
    body = _WHOLE.pack(len(image), len(state.buffer)) + image + state.history.tobytes()
    return _seal(_WHOLE_MAGIC, settings_digest, body)


def from_bytes(data: bytes, settings_digest: int) -> State:
    body = _unseal(_WHOLE_MAGIC, settings_digest, data)
    image_bytes, buffer_bytes = _WHOLE.unpack_from(body)
    rows = bytearray().join((body[_WHOLE.size + image_bytes :], _SPARE_ROWS))
    return _state(bytearray(body[_WHOLE.size :][:image_bytes]), buffer_bytes, rows)


def _image(state: State) -> bytes:
    """The buffer and then the trip ids, padded so that a longer id rarely changes the size."""
    trip_ids = orjson.dumps(state.trip_ids)
    return b"".join((state.buffer.data, trip_ids, b" " * (-len(trip_ids) % 128)))


def _state(image: bytearray, buffer_bytes: int, history_and_spare: bytearray) -> State:
    rows = np.frombuffer(history_and_spare, TRIP)
    buffer = np.frombuffer(image, np.uint8, buffer_bytes)
    return State(buffer, rows, rows[:-SPARE_TRIPS], orjson.loads(image[buffer_bytes:]))


def _index_type(image_bytes: int) -> str:
    return "<u2" if image_bytes <= 8 * 2**16 else "<u4"


def _chunks(first_trip: int, stop_trip: int) -> dict[bytes, tuple[int, int]]:
    return {
        b"t%d" % (at // CHUNK_TRIPS): (max(at, first_trip), min(at + CHUNK_TRIPS, stop_trip))
        for at in range(first_trip - first_trip % CHUNK_TRIPS, stop_trip, CHUNK_TRIPS)
    }


def _part_names(manifest: _Manifest) -> list[bytes]:
    bases = range(-(-manifest.base_bytes // BASE_PART_BYTES))
    chunks = range(manifest.first_trip // CHUNK_TRIPS, -(-manifest.stop_trip // CHUNK_TRIPS))
    return [b"b%d" % number for number in bases] + [b"t%d" % number for number in chunks]


def _seal(magic: bytes, settings_digest: int, body: bytes) -> bytes:
    return (
        _ENVELOPE.pack(magic, STATE_FORMAT, settings_digest, digest(body, settings_digest)) + body
    )


def _unseal(magic: bytes, settings_digest: int, data: bytes) -> memoryview:
    if len(data) < _ENVELOPE.size or data[:4] != magic:
        raise _corrupt("it does not begin as a vehicle's state does")
    _, state_format, their_settings, body_digest = _ENVELOPE.unpack_from(data)
    if state_format > STATE_FORMAT:
        raise NewerStateError(
            f"a vehicle's state has format {state_format}, and this tripcast reads up to "
            f"{STATE_FORMAT}; upgrade tripcast"
        )
    body = memoryview(data)[_ENVELOPE.size :]
    if state_format < 1 or digest(body, their_settings) != body_digest:
        raise _corrupt("its checksum is wrong")
    if their_settings != settings_digest:
        raise OtherSettingsError(
            "a vehicle's state was learned with other model settings; "
            "go back to those, or relearn from the trips"
        )
    return body


class CorruptStateError(TripcastError):
    """The bytes are damaged. Another copy of them may be sound."""


class NewerStateError(TripcastError):
    """A later release wrote the bytes, and they must not be overwritten."""


class OtherSettingsError(TripcastError):
    """The bytes are sound, but mean nothing under these settings."""


def _corrupt(why: str) -> CorruptStateError:
    return CorruptStateError(f"a vehicle's state is corrupt: {why}; restore it from a sound copy")
