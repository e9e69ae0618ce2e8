import random

import pytest
from aiokafka.partitioner import DefaultPartitioner

from tests.support.kafka_topics import create_topic, publish, read_committed
from tripcast.streams.kafka.partitioning import partition_for, partitioners_that_give

KEYS = [random.Random(seed).randbytes(1 + seed % 40) for seed in range(400)]
KEYS += [b"car-7", b"007", b"a\0b", "bil-å🚗".encode()]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("murmur2", "murmur2_random"), ("crc32", "consistent_random"), ("fnv1a", "fnv1a_random")],
)
def test_keys_land_where_librdkafka_puts_them(kafka, ours, theirs):
    topic = f"{kafka.app_id}.keys"
    create_topic(kafka, topic, 7)
    publish(kafka, topic, [(key, b"") for key in KEYS], partitioner=theirs)
    landed = {message.key(): message.partition() for message in read_committed(kafka, topic)}
    assert landed == {key: partition_for(key, 7, ours) for key in KEYS}


def test_murmur2_agrees_with_an_independent_port_of_javas():
    java, partitions = DefaultPartitioner(), list(range(12))
    for key in KEYS:
        assert partition_for(key, 12, "murmur2") == java(key, partitions, partitions)


def test_a_misplaced_key_points_to_the_partitioner_that_placed_it():
    found_in = partition_for(b"car-7", 1000, "crc32")
    assert partitioners_that_give(b"car-7", 1000, found_in) == ["crc32"]
