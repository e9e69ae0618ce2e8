"""Which partition a key belongs to, as the common Kafka clients compute it.

confluent-kafka has these hashes from 2.13 on, which the benchmarks' Quix Streams does not allow.
"""

import struct
import zlib
from collections.abc import Callable
from functools import lru_cache

from tripcast.streams.kafka.settings import Partitioner

_32_BITS = 0xFFFF_FFFF


def partition_for(key: bytes, partitions: int, partitioner: Partitioner) -> int:
    # A fleet's keys recur. A giant one is a mistake, and must not stay in memory.
    hashed = _remembered_hash(key, partitioner) if len(key) <= 256 else _HASHES[partitioner](key)
    return hashed % partitions


def partitioners_that_give(key: bytes, partitions: int, partition: int) -> list[Partitioner]:
    """The partitioners that would have put `key` where it was found."""
    return [name for name in _HASHES if partition_for(key, partitions, name) == partition]


@lru_cache(maxsize=2**16)
def _remembered_hash(key: bytes, partitioner: Partitioner) -> int:
    return _HASHES[partitioner](key)


def _murmur2(key: bytes) -> int:
    """With Kafka's seed, and the sign bit cleared."""
    multiplier, words = 0x5BD1_E995, len(key) // 4
    state = 0x9747_B28C ^ len(key)
    for word in struct.unpack_from(f"<{words}I", key):
        word = word * multiplier & _32_BITS
        state = (state * multiplier ^ (word ^ word >> 24) * multiplier) & _32_BITS
    if tail := key[4 * words :]:
        state = (state ^ int.from_bytes(tail, "little")) * multiplier & _32_BITS
    state = (state ^ state >> 13) * multiplier & _32_BITS
    return (state ^ state >> 15) & 0x7FFF_FFFF


def _fnv1a(key: bytes) -> int:
    """Sarama reads the hash as signed and takes its magnitude."""
    state = 0x811C_9DC5
    for byte in key:
        state = (state ^ byte) * 0x0100_0193 & _32_BITS
    return min(state, 2**32 - state)


_HASHES: dict[Partitioner, Callable[[bytes], int]] = {
    "murmur2": _murmur2,  # Java
    "crc32": zlib.crc32,  # librdkafka and its wrappers
    "fnv1a": _fnv1a,  # Sarama
}
