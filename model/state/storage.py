"""A vehicle's state as bytes. docs/state-format.md describes them.

An event changes a few words of the buffer and adds at most one row of history, so that is about
all that is written. The buffer lies in three layers: a base, a patch on that, and in the head a
patch on both. The head also has the latest rows. Older ones lie in chunks, which are only added to.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import orjson
from xxhash import xxh3_64_intdigest as digest

from tripcast.model.state import patches
from tripcast.model.state.envelope import CorruptStateError as CorruptStateError
from tripcast.model.state.envelope import corrupt, seal, unseal
from tripcast.model.state.memory import SPARE_TRIPS, State
from tripcast.model.state.records import TRIP

Read = Callable[[list[bytes]], list[bytes | None]]
Parts = dict[bytes, bytes | None]

HEAD_PART, PATCH_PART = b"h", b"p"
BASE_PART_BYTES = 512 * 1024
CHUNK_TRIPS = 256
_TAIL_TRIPS = 12

_PARTS_MAGIC, _WHOLE_MAGIC = b"TCvh", b"TCvw"
_MANIFEST = struct.Struct("<3Q5I4x4Q")
_WHOLE = struct.Struct("<2I")
_NO_PATCH = digest(b"")
_SPARE_ROWS = bytes(SPARE_TRIPS * TRIP.itemsize)


class _Manifest(NamedTuple):
    base_digest: int = 0
    patch_digest: int = 0
    chunks_digest: int = 0
    image_bytes: int = 0
    buffer_bytes: int = 0
    first_trip: int = 0  # The chunks hold the trips from this number up to `stop_trip`.
    stop_trip: int = 0
    tail_trips: int = 0
    # Since each patch was last folded into the layer beneath it.
    head_writes: int = 0
    head_words: int = 0
    patch_writes: int = 0
    patch_words: int = 0


_NOTHING = _Manifest()


class Stored:
    """What storage holds of a vehicle, from which follows what to write next."""

    __slots__ = ("_beneath_head", "_manifest", "_patch")

    def __init__(
        self,
        beneath_head: bytearray | None = None,
        patch: bytes = b"",
        manifest: _Manifest = _NOTHING,
    ) -> None:
        self._beneath_head = beneath_head or bytearray()
        self._patch, self._manifest = patch, manifest

    @property
    def memory_bytes(self) -> int:
        return len(self._beneath_head) + len(self._patch)

    def part_names(self) -> list[bytes]:
        return [HEAD_PART, *_part_names(self._manifest)] if self._beneath_head else []

    def update(self, state: State, settings_digest: int) -> Parts:
        """The parts to write, or with None to delete, all in one transaction."""
        parts: Parts = {}
        old = self._manifest
        head_patch = self._update_image(_image(state), len(state.buffer), parts)
        tail = self._update_history(state, parts)
        if parts and old is not _NOTHING:
            parts |= dict.fromkeys(sorted({*_part_names(old)} - {*_part_names(self._manifest)}))
        body = b"".join((_MANIFEST.pack(*self._manifest), tail, head_patch))
        parts[HEAD_PART] = seal(_PARTS_MAGIC, settings_digest, body)
        return parts

    def _update_image(self, image: bytearray, buffer_bytes: int, parts: Parts) -> bytes:
        """Write the changes to the highest layer that is worth it, and return the head's patch."""
        old = self._manifest
        if (len(image), buffer_bytes) == (old.image_bytes, old.buffer_bytes):
            patch = patches.between(image, self._beneath_head)
            words = patches.words_in(patch, image)
            beneath = words + len(self._patch) // 8
            if patches.is_worth_writing(words, old.head_writes, old.head_words, beneath):
                self._manifest = old._replace(
                    head_writes=old.head_writes + 1, head_words=old.head_words + words
                )
                return patch

            patch = patches.joined(patch, self._patch, image)
            words = patches.words_in(patch, image)
            if patches.is_worth_writing(words, old.patch_writes, old.patch_words, len(image) // 8):
                self._beneath_head = image
                self._patch = parts[PATCH_PART] = patch
                self._manifest = old._replace(
                    patch_digest=digest(self._patch),
                    head_writes=0,
                    head_words=0,
                    patch_writes=old.patch_writes + 1,
                    patch_words=old.patch_words + words,
                )
                return b""

        self._beneath_head, self._patch = image, b""
        for number, at in enumerate(range(0, len(image), BASE_PART_BYTES)):
            parts[b"b%d" % number] = bytes(memoryview(image)[at : at + BASE_PART_BYTES])
        self._manifest = _Manifest(
            *(digest(image), _NO_PATCH, old.chunks_digest, len(image), buffer_bytes),
            *(old.first_trip, old.stop_trip, old.tail_trips),
        )
        return b""

    def _update_history(self, state: State, parts: Parts) -> bytes:
        """Move the latest trips into chunks if there are enough, and return those that are left."""
        old = self._manifest
        trips_seen, first_trip, _, _ = state.counters()
        tail_trips = trips_seen - old.stop_trip
        if first_trip == old.first_trip and tail_trips < _TAIL_TRIPS:
            if tail_trips != old.tail_trips:
                self._manifest = old._replace(tail_trips=tail_trips)
            return state.history[old.stop_trip - first_trip :].tobytes()

        rows, had = state.history.view(np.uint8).data, _chunks(old.first_trip, old.stop_trip)
        for name, span in _chunks(first_trip, trips_seen).items():
            if had.get(name) != span:
                start, stop = ((trip - first_trip) * TRIP.itemsize for trip in span)
                parts[name] = bytes(rows[start:stop])
        self._manifest = old._replace(
            chunks_digest=digest(rows), first_trip=first_trip, stop_trip=trips_seen, tail_trips=0
        )
        return b""


def parts_named_in(head: bytes, settings_digest: int) -> list[bytes]:
    """What `load_parts` will read after this head."""
    manifest, _ = _open_head(head, settings_digest)
    return _part_names(manifest)


def load_parts(read: Read, settings_digest: int) -> tuple[State, Stored] | None:
    [head] = read([HEAD_PART])
    if head is None:
        return None
    manifest, body = _open_head(head, settings_digest)
    parts = [part or b"" for part in read(_part_names(manifest))]
    patch = b"" if manifest.patch_digest == _NO_PATCH else parts.pop()
    base_parts = -(-manifest.image_bytes // BASE_PART_BYTES)
    base = b"".join(parts[:base_parts])
    tail_stop = _MANIFEST.size + manifest.tail_trips * TRIP.itemsize
    rows = bytearray().join([*parts[base_parts:], body[_MANIFEST.size : tail_stop], _SPARE_ROWS])
    chunk_bytes = (manifest.stop_trip - manifest.first_trip) * TRIP.itemsize
    if (
        (digest(base), digest(patch)) != (manifest.base_digest, manifest.patch_digest)
        or len(rows) != chunk_bytes + (manifest.tail_trips + SPARE_TRIPS) * TRIP.itemsize
        or (chunk_bytes and digest(memoryview(rows)[:chunk_bytes]) != manifest.chunks_digest)
    ):
        raise corrupt("a part is missing, damaged or from another time")

    beneath_head = patches.patched(base, patch)
    image = patches.patched(beneath_head, body[tail_stop:])
    return _state(image, manifest.buffer_bytes, rows), Stored(beneath_head, patch, manifest)


def to_bytes(state: State, settings_digest: int) -> bytes:
    """The whole state. Unlike the parts, it does not depend on when the vehicle was saved."""
    image = _image(state)
    body = _WHOLE.pack(len(image), len(state.buffer)) + image + state.history.tobytes()
    return seal(_WHOLE_MAGIC, settings_digest, body)


def from_bytes(data: bytes, settings_digest: int) -> State:
    body = unseal(_WHOLE_MAGIC, settings_digest, data)
    image_bytes, buffer_bytes = _WHOLE.unpack_from(body)
    rows = bytearray().join((body[_WHOLE.size + image_bytes :], _SPARE_ROWS))
    return _state(bytearray(body[_WHOLE.size :][:image_bytes]), buffer_bytes, rows)


def _open_head(head: bytes, settings_digest: int) -> tuple[_Manifest, memoryview]:
    body = unseal(_PARTS_MAGIC, settings_digest, head)
    return _Manifest._make(_MANIFEST.unpack_from(body)), body


def _image(state: State) -> bytearray:
    """The buffer and then the trip ids, padded so that a longer id rarely changes the size."""
    trip_ids = orjson.dumps(state.trip_ids)
    return bytearray().join((state.buffer.data, trip_ids, b" " * (-len(trip_ids) % 128)))


def _state(image: bytearray, buffer_bytes: int, history_and_spare: bytearray) -> State:
    rows = np.frombuffer(history_and_spare, TRIP)
    buffer = np.frombuffer(image, np.uint8, buffer_bytes)
    return State(buffer, rows, rows[:-SPARE_TRIPS], orjson.loads(image[buffer_bytes:]))


def _chunks(first_trip: int, stop_trip: int) -> dict[bytes, tuple[int, int]]:
    return {
        b"t%d" % (at // CHUNK_TRIPS): (max(at, first_trip), min(at + CHUNK_TRIPS, stop_trip))
        for at in range(first_trip - first_trip % CHUNK_TRIPS, stop_trip, CHUNK_TRIPS)
    }


def _part_names(manifest: _Manifest) -> list[bytes]:
    bases = range(-(-manifest.image_bytes // BASE_PART_BYTES))
    chunks = range(manifest.first_trip // CHUNK_TRIPS, -(-manifest.stop_trip // CHUNK_TRIPS))
    names = _numbered(bases, chunks)
    return [*names] if manifest.patch_digest == _NO_PATCH else [*names, PATCH_PART]


@lru_cache(maxsize=1024)
def _numbered(bases: range, chunks: range) -> tuple[bytes, ...]:
    return *(b"b%d" % number for number in bases), *(b"t%d" % number for number in chunks)
