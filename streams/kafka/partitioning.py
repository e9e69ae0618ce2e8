"""Which partition a key belongs to, as the common Kafka clients compute it."""

from collections.abc import Callable

from confluent_kafka import consistent, fnv1a, murmur2

from .settings import Partitioner

_PARTITIONERS: dict[Partitioner, Callable[[bytes, int], int]] = {
    "murmur2": murmur2,  # Java
    "crc32": consistent,  # librdkafka and its wrappers
    "fnv1a": fnv1a,  # Sarama
}
PARTITIONERS = tuple(_PARTITIONERS)


def partition_for(key: bytes, partitions: int, partitioner: Partitioner) -> int:
    return _PARTITIONERS[partitioner](key, partitions)


def partitioners_that_give(key: bytes, partitions: int, partition: int) -> list[Partitioner]:
    """The partitioners that would have put `key` where it was found."""
    return [name for name in _PARTITIONERS if partition_for(key, partitions, name) == partition]
