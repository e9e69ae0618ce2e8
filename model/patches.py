"""The 8-byte words in which one image of a vehicle differs from an earlier one."""

import numpy as np

from tripcast.model.records import Table

# Keeps a patch far under Kafka's record size, whatever the settings.
MAX_WORDS = 8192

Bytes = bytes | bytearray | memoryview


def differing(image: Bytes, earlier: Bytes) -> Table:
    differs: Table = np.frombuffer(image, "<u8") != np.frombuffer(earlier, "<u8")
    return differs.nonzero()[0]


def pack(image: Bytes, indexes: Table) -> bytes:
    values = np.frombuffer(image, "<u8")[indexes]
    return values.tobytes() + indexes.astype(_index_type(image)).tobytes()


def indexes_in(patch: Bytes, image: Bytes) -> Table:
    index_type = _index_type(image)
    count = len(patch) // (8 + index_type.itemsize)
    return np.frombuffer(patch, index_type, count, 8 * count)


def patched(earlier: Bytes, patch: Bytes) -> bytearray:
    image, indexes = bytearray(earlier), indexes_in(patch, earlier)
    np.frombuffer(image, "<u8").put(indexes, np.frombuffer(patch, "<u8", len(indexes)))
    return image


def is_worth_writing(words: int, writes: int, words_written: int, words_beneath: int) -> bool:
    """Whether to write a patch once more, or to fold it into the layer beneath it.

    A patch only grows. So it is time to fold it once it costs more than the average of the
    `writes` since the last fold, that fold included.
    """
    return words <= MAX_WORDS and words * (writes + 1) <= words_beneath + words_written


_SHORT, _LONG = np.dtype("<u2"), np.dtype("<u4")


def _index_type(image: Bytes) -> np.dtype[np.unsignedinteger]:
    return _SHORT if len(image) <= 8 * 2**16 else _LONG
