"""Which partition a key belongs to, as the common Kafka clients compute it."""

from collections.abc import Callable

import confluent_kafka

from tripcast.streams.settings import Partitioner

_HASHES: dict[Partitioner, Callable[[bytes, int], int]] = {
    "murmur2": confluent_kafka.murmur2,  # Java, aiokafka, kafka-python, KafkaJS 2
    "crc32": confluent_kafka.consistent,  # librdkafka and its wrappers
    "fnv1a": confluent_kafka.fnv1a,  # Sarama
}


def partition_for(key: bytes, partitions: int, partitioner: Partitioner) -> int:
    return _HASHES[partitioner](key, partitions)


def partitioners_that_give(key: bytes, partitions: int, partition: int) -> list[Partitioner]:
    """The partitioners that would have put `key` where it was found."""
    return [name for name, hashed in _HASHES.items() if hashed(key, partitions) == partition]
