"""A vehicle's state as a few named parts. docs/state-format.md describes them.

An event changes a few words of the buffer and adds at most one row of history, so that is about
all that is written. The buffer lies in three layers: a base, a patch on that, and in the head a
patch on both. The head also has the latest rows. Older ones lie in chunks, which are only added to.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from operator import attrgetter

from xxhash import xxh3_64_intdigest as digest

from ...jit.rows import bytes_of
from . import patches
from .envelope import CorruptStateError as CorruptStateError
from .envelope import corrupt, seal, unseal
from .image import image_of, state_of
from .layout import Layout
from .memory import State
from .records import Trip
from .upgrading import trip_bytes

Read = Callable[[list[bytes]], list[bytes | None]]
Parts = dict[bytes, bytes | None]

# Names that begin with "r" or "o" are left to the layer that follows a trip under way.
HEAD_PART, PATCH_PART, DESCRIPTION_PART = b"h", b"p", b"d"
BASE_PART_BYTES = 512 * 1024
CHUNK_TRIPS = 256
_TAIL_TRIPS = 12

_PARTS_MAGIC = b"TCvh"
_MANIFEST = struct.Struct("<3Q6I4Q")
_NO_PATCH = digest(b"")
_TRIP_BYTES = Trip.DTYPE.itemsize


@dataclass(slots=True)
class _Manifest:
    base_digest: int = 0
    patch_digest: int = _NO_PATCH
    chunks_digest: int = 0
    image_bytes: int = 0  # 0 until the first write.
    buffer_bytes: int = 0
    first_trip: int = 0  # The chunks hold the trips from this number up to `stop_trip`.
    stop_trip: int = 0
    tail_trips: int = 0
    description_digest: int = 0
    # Since each patch was last folded into the layer beneath it.
    head_writes: int = 0
    head_words: int = 0
    patch_writes: int = 0
    patch_words: int = 0


_fields_of = attrgetter(*(field.name for field in fields(_Manifest)))


class Stored:
    """What storage holds of a vehicle, from which follows what to write next.

    `names` are its parts besides the head. With only those given, all is written anew.
    """

    __slots__ = ("_beneath_head", "_manifest", "_names", "_patch")

    def __init__(
        self,
        names: Sequence[bytes] = (),
        beneath_head: bytearray | None = None,
        patch: bytes = b"",
        manifest: _Manifest | None = None,
    ) -> None:
        self._names, self._beneath_head = names, beneath_head or bytearray()
        self._patch, self._manifest = patch, manifest or _Manifest()

    @property
    def memory_bytes(self) -> int:
        return len(self._beneath_head) + len(self._patch)

    def part_names(self) -> list[bytes]:
        return [HEAD_PART, *self._names] if self._names else []

    def update(self, state: State, settings_digest: int) -> Parts:
        """The parts to write, or with None to delete, all in one transaction."""
        parts: Parts = {}
        manifest = self._manifest
        if not manifest.image_bytes:
            description = parts[DESCRIPTION_PART] = state.layout.description
            manifest.description_digest = _short_digest(description)
        head_patch = self._update_image(image_of(state), len(state.buffer), parts)
        tail = self._update_history(state, parts)
        if parts:
            had, self._names = self._names, _part_names(manifest)
            parts |= dict.fromkeys(name for name in had if name not in self._names)
        body = b"".join((_MANIFEST.pack(*_fields_of(manifest)), tail, head_patch))
        parts[HEAD_PART] = seal(_PARTS_MAGIC, settings_digest, body)
        return parts

    def _update_image(self, image: bytearray, buffer_bytes: int, parts: Parts) -> bytes:
        """Write the changes to the highest layer that is worth it, and return the head's patch."""
        now = self._manifest
        if (len(image), buffer_bytes) == (now.image_bytes, now.buffer_bytes):
            patch = patches.between(image, self._beneath_head)
            words = patches.words_in(patch, image)
            beneath = words + len(self._patch) // 8
            if patches.is_worth_writing(words, now.head_writes, now.head_words, beneath):
                now.head_writes, now.head_words = now.head_writes + 1, now.head_words + words
                return patch

            patch = patches.joined(patch, self._patch, image)
            words = patches.words_in(patch, image)
            if patches.is_worth_writing(words, now.patch_writes, now.patch_words, len(image) // 8):
                self._beneath_head = image
                self._patch = parts[PATCH_PART] = patch
                now.patch_digest, now.head_writes, now.head_words = digest(patch), 0, 0
                now.patch_writes, now.patch_words = now.patch_writes + 1, now.patch_words + words
                return b""

        self._beneath_head, self._patch = image, b""
        for number, at in enumerate(range(0, len(image), BASE_PART_BYTES)):
            parts[b"b%d" % number] = bytes(memoryview(image)[at : at + BASE_PART_BYTES])
        now.base_digest, now.patch_digest = digest(image), _NO_PATCH
        now.image_bytes, now.buffer_bytes = len(image), buffer_bytes
        now.head_writes = now.head_words = now.patch_writes = now.patch_words = 0
        return b""

    def _update_history(self, state: State, parts: Parts) -> bytes:
        """Move the latest trips into chunks if there are enough, and return those that are left."""
        now, first_trip = self._manifest, state.first_trip
        trips_seen = first_trip + len(state.history)
        now.tail_trips = trips_seen - now.stop_trip
        if first_trip == now.first_trip and now.tail_trips < _TAIL_TRIPS:
            return state.history[now.stop_trip - first_trip :].tobytes()

        rows, had = bytes_of(state.history), _chunks(now.first_trip, now.stop_trip)
        for name, span in _chunks(first_trip, trips_seen).items():
            if had.get(name) != span:
                start, stop = ((trip - first_trip) * _TRIP_BYTES for trip in span)
                parts[name] = bytes(rows[start:stop])
        now.chunks_digest, now.tail_trips = digest(rows), 0
        now.first_trip, now.stop_trip = first_trip, trips_seen
        return b""


def parts_named_in(head: bytes, settings_digest: int) -> list[bytes]:
    """What `load_parts` will read after this head."""
    manifest, _ = _open_head(head, settings_digest)
    return _part_names(manifest)


def load_parts(read: Read, layout: Layout, settings_digest: int) -> tuple[State, Stored] | None:
    [head] = read([HEAD_PART])
    if head is None:
        return None
    manifest, body = _open_head(head, settings_digest)
    names = _part_names(manifest)
    parts = [part or b"" for part in read(names)]
    patch = b"" if manifest.patch_digest == _NO_PATCH else parts.pop()
    description = parts.pop() if manifest.description_digest else None
    base_parts = -(-manifest.image_bytes // BASE_PART_BYTES)
    base, trips = b"".join(parts[:base_parts]), bytearray().join(parts[base_parts:])
    chunk_trips = manifest.stop_trip - manifest.first_trip
    is_current = description == layout.description
    if (
        (digest(base), digest(patch)) != (manifest.base_digest, manifest.patch_digest)
        or (description is not None and _short_digest(description) != manifest.description_digest)
        or (chunk_trips and digest(trips) != manifest.chunks_digest)
    ):
        raise corrupt("a part is missing, damaged or from another time")

    tail_bytes = manifest.tail_trips * (_TRIP_BYTES if is_current else trip_bytes(description))
    trips += body[_MANIFEST.size :][:tail_bytes]
    beneath_head = patches.patched(base, patch)
    image = patches.patched(beneath_head, body[_MANIFEST.size + tail_bytes :])
    state = state_of(layout, description, image, manifest.buffer_bytes, trips)
    return state, Stored(names, beneath_head, patch, manifest) if is_current else Stored(names)


def _open_head(head: bytes, settings_digest: int) -> tuple[_Manifest, memoryview]:
    _, body = unseal(_PARTS_MAGIC, settings_digest, head)
    return _Manifest(*_MANIFEST.unpack_from(body)), body


def _short_digest(description: bytes) -> int:
    """Never 0, which format 1 has in its place."""
    return digest(description) >> 32 | 1


def _chunks(first_trip: int, stop_trip: int) -> dict[bytes, tuple[int, int]]:
    return {
        b"t%d" % (at // CHUNK_TRIPS): (max(at, first_trip), min(at + CHUNK_TRIPS, stop_trip))
        for at in range(first_trip - first_trip % CHUNK_TRIPS, stop_trip, CHUNK_TRIPS)
    }


def _part_names(manifest: _Manifest) -> list[bytes]:
    bases = range(-(-manifest.image_bytes // BASE_PART_BYTES))
    chunks = range(manifest.first_trip // CHUNK_TRIPS, -(-manifest.stop_trip // CHUNK_TRIPS))
    names = [*_numbered(bases, chunks)]
    if manifest.description_digest:
        names.append(DESCRIPTION_PART)
    if manifest.patch_digest != _NO_PATCH:
        names.append(PATCH_PART)
    return names


@lru_cache(maxsize=1024)
def _numbered(bases: range, chunks: range) -> tuple[bytes, ...]:
    return *(b"b%d" % number for number in bases), *(b"t%d" % number for number in chunks)
