"""Fixtures for tests on real Kafka."""

import os
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.commands import TRIPCAST, wait_until
from tests.support.kafka_broker import KafkaBroker
from tests.support.kafka_cluster import KafkaCluster
from tests.support.kafka_jars import KafkaUnavailableError
from tests.support.kafka_topics import environment, publish, read_committed, unique_settings
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

__all__ = ["await_records", "broker_or_skip", "environment", "publish", "read_committed", "stop"]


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


@pytest.fixture(scope="session")
def kafka_cluster():
    try:
        cluster = KafkaCluster()
    except KafkaUnavailableError as error:
        pytest.skip(str(error))
    with cluster:
        yield cluster


@pytest.fixture
def cluster(kafka_cluster):
    """Three nodes, mended of whatever an earlier test did. Mark the test `cluster`."""
    kafka_cluster.mend()
    return kafka_cluster


@pytest.fixture
def kafka(kafka_broker):
    """Settings whose topics exist, have four partitions and belong to this test alone."""
    kafka_broker.start()  # An earlier test may have failed while it had the broker stopped.
    settings = unique_settings(kafka_broker.address)
    ensure_topics(settings, TopicSettings(partitions=4))
    return settings


@pytest.fixture
def launch():
    """Starts commands in the background, and kills those that the test leaves running."""
    processes = []

    def launched(settings, *arguments, program=TRIPCAST):
        env = os.environ | environment(settings)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen([*program, *map(str, arguments)], env=env, **pipes))
        return processes[-1]

    yield launched
    for process in processes:
        if process.returncode is None:
            process.kill()
            print(*process.communicate())  # pytest shows it if the test has failed.


def stop(process):
    """SIGTERM must end it cleanly. Returns its stdout and stderr."""
    process.terminate()
    results, notices = process.communicate(timeout=60)
    assert process.returncode == 0, notices
    assert "Traceback" not in notices, notices
    return results, notices


def await_records(settings, topic, count, timeout=150):
    def enough():
        messages = read_committed(settings, topic)
        return len(messages) >= count and messages

    return wait_until(enough, f"{count} records in {topic}", timeout)
