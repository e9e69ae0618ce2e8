"""Fixtures for tests on real Kafka."""

from contextlib import contextmanager

import pytest

from tests.support.kafka_broker import KafkaBroker
from tests.support.kafka_jars import KafkaUnavailableError
from tests.support.kafka_topics import environment, publish, read_committed, unique_settings
from tripcast.streams.topics import TopicSettings, ensure_topics

__all__ = ["broker_or_skip", "environment", "publish", "read_committed", "unique_settings"]


@contextmanager
def broker_or_skip(**options):
    try:
        broker = KafkaBroker(**options)
    except KafkaUnavailableError as error:
        pytest.skip(str(error))
    with broker:
        yield broker


@pytest.fixture(scope="session")
def kafka_broker():
    with broker_or_skip() as broker:
        yield broker


@pytest.fixture
def kafka(kafka_broker):
    """Settings whose topics exist, have four partitions and belong to this test alone."""
    kafka_broker.start()  # An earlier test may have failed while it had the broker stopped.
    settings = unique_settings(kafka_broker.address)
    ensure_topics(settings, TopicSettings(partitions=4))
    return settings
