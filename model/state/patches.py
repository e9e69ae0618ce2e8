"""The 8-byte words in which one image of a vehicle differs from an earlier one."""

import numpy as np
from numpy.typing import NDArray

from ...jit.compiling import kernel

# Keeps a patch far under Kafka's record size, whatever the settings.
MAX_WORDS = 8192

Bytes = bytes | bytearray | memoryview

_SHORT, _LONG = np.dtype("<u2"), np.dtype("<u4")


def between(image: bytearray, earlier: bytearray) -> bytes:
    """The patch that turns `earlier` into `image`."""
    return _pack_changes(image, earlier, _index_type(image).itemsize).tobytes()


def joined(patch: Bytes, other: Bytes, image: Bytes) -> bytes:
    """A patch of the words of `image` that either patch holds."""
    is_held = np.zeros(len(image) // 8, np.bool_)
    is_held[_indexes_in(patch, image)] = is_held[_indexes_in(other, image)] = True
    indexes = is_held.nonzero()[0]
    values = np.frombuffer(image, "<u8")[indexes]
    return values.tobytes() + indexes.astype(_index_type(image)).tobytes()


def words_in(patch: Bytes, image: Bytes) -> int:
    return len(patch) // (8 + _index_type(image).itemsize)


def patched(earlier: Bytes, patch: Bytes) -> bytearray:
    image = bytearray(earlier)
    if patch:
        indexes = _indexes_in(patch, earlier)
        np.frombuffer(image, "<u8").put(indexes, np.frombuffer(patch, "<u8", len(indexes)))
    return image


def is_worth_writing(words: int, writes: int, words_written: int, words_beneath: int) -> bool:
    """Whether to write a patch once more, or to fold it into the layer beneath it.

    A patch only grows. So it is time to fold it once it costs more than the average of the
    `writes` since the last fold, that fold included.
    """
    return words <= MAX_WORDS and words * (writes + 1) <= words_beneath + words_written


@kernel
def _pack_changes(image: bytearray, earlier: bytearray, index_bytes: int) -> NDArray[np.uint8]:
    new, old = np.frombuffer(image, np.uint64), np.frombuffer(earlier, np.uint64)
    count = 0
    for word in range(len(new)):
        count += new[word] != old[word]
    patch = np.empty(count * (8 + index_bytes), np.uint8)
    values, found = patch[: 8 * count].view(np.uint64), 0
    for word in range(len(new)):
        if new[word] != old[word]:
            values[found] = new[word]
            for byte in range(index_bytes):
                patch[8 * count + found * index_bytes + byte] = word >> 8 * byte & 0xFF
            found += 1
    return patch


def _indexes_in(patch: Bytes, image: Bytes) -> NDArray[np.unsignedinteger]:
    words = words_in(patch, image)
    return np.frombuffer(patch, _index_type(image), words, 8 * words)


def _index_type(image: Bytes) -> np.dtype[np.unsignedinteger]:
    return _SHORT if len(image) <= 8 * 2**16 else _LONG
