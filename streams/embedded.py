"""librdkafka's own broker, in this process and on loopback.

It keeps only about 5 MiB a partition and silently drops the rest, and its transactions isolate
nothing. It serves to try tripcast, and proves nothing about faults.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer

from tripcast.streams.clients import client_config
from tripcast.streams.settings import KafkaSettings
from tripcast.streams.topics import TopicSettings, ensure_topics


@contextmanager
def embedded_broker() -> Iterator[KafkaSettings]:
    """Settings that reach a new broker, which has all the topics."""
    config = client_config(KafkaSettings()) | {"test.mock.num.brokers": 1}
    del config["bootstrap.servers"]
    host = Producer(config)  # The broker lives as long as this client.
    (node,) = host.list_topics(timeout=10).brokers.values()
    kafka = KafkaSettings(broker=f"{node.host}:{node.port}")
    ensure_topics(kafka, TopicSettings())
    try:
        yield kafka
    finally:
        del host
