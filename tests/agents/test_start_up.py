"""A worker that cannot keep its promise stops with one line that names the fix."""

import socket
import sys
from pathlib import Path

import orjson
import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from tests.support.commands import tripcast, wait_until
from tests.support.kafka_topics import create_topic, read_committed, unique_settings
from tests.support.outcomes import changelog_state, kafka_outcome
from tests.support.records import commute, send
from tests.support.workers import WorkerProcess, refusal, work_off
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.state.keys import CHECKPOINT_KEY


def test_missing_topics(kafka_broker, tmp_path):
    assert "tripcast topics" in refusal(unique_settings(kafka_broker.address), tmp_path / "data")


def test_inputs_with_different_partition_counts(kafka, tmp_path):
    create_topic(kafka, f"{kafka.app_id}.three", 3)
    line = refusal(kafka, tmp_path / "data", "--ends-topic", f"{kafka.app_id}.three")
    assert "has 4 partitions" in line
    assert "has 3" in line


def test_a_changelog_that_is_not_compact_only(kafka, tmp_path):
    other = kafka.model_copy(update={"app_id": f"{kafka.app_id}-2"})
    create_topic(other, other.changelog_topic, 4, {"cleanup.policy": "compact,delete"})
    assert "cleanup.policy=compact" in refusal(other, tmp_path / "data")


def test_a_port_that_is_taken(kafka, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        line = refusal(kafka, tmp_path / "data", "--worker-port", taken.getsockname()[1])
    assert "--worker-port" in line


def test_an_address_beyond_loopback_needs_a_token():
    assert "TRIPCAST_TOKEN" in tripcast("worker", "--host", "0.0.0.0", status=2).stderr


def test_other_settings_or_more_partitions_than_the_state_was_written_with(kafka, tmp_path):
    send(kafka, commute("a", range(3)))
    work_off(kafka, tmp_path / "data")
    state = changelog_state(kafka)
    line = refusal(kafka, tmp_path / "data", "--places", "v2")
    assert "places = v1 (now v2)" in line
    assert "tripcast export" in line

    grown = [*kafka.input_topics, kafka.changelog_topic]
    admin = AdminClient(client_config(kafka))
    for done in admin.create_partitions([NewPartitions(name, 6) for name in grown]).values():
        done.result()
    wait_until(
        lambda: all(len(connect(kafka).topics[name].partitions) == 6 for name in grown), "growth"
    )
    assert "partitions = 4 (now 6)" in refusal(kafka, tmp_path / "data")
    assert changelog_state(kafka).items() >= state.items()


def test_state_from_a_newer_version_is_not_overwritten(kafka, tmp_path):
    producer = Producer(client_config(kafka))
    newer = orjson.dumps({"format": 99})
    for partition in range(4):
        producer.produce(kafka.changelog_topic, newer, CHECKPOINT_KEY, partition)
    assert producer.flush(30) == 0
    send(kafka, commute("a", range(3)))
    assert "upgrade tripcast" in refusal(kafka, tmp_path / "data")
    assert [each.value() for each in read_committed(kafka, kafka.changelog_topic)] == [newer] * 4


def test_input_lost_to_retention(kafka, tmp_path):
    send(kafka, commute("a", [0]))
    work_off(kafka, tmp_path / "data")
    send(kafka, commute("a", [1]))
    admin = AdminClient(client_config(kafka))
    everything = [TopicPartition(name, n, -1) for name in kafka.input_topics for n in range(4)]
    for done in admin.delete_records(everything).values():
        done.result()
    send(kafka, commute("a", [2]))
    line = refusal(kafka, tmp_path / "data")
    assert "were deleted unread" in line
    assert "--accept-lost-input" in line
    work_off(kafka, tmp_path / "data", "--accept-lost-input")
    learned = [event["trip_id"] for event in kafka_outcome(kafka).regret["a"]]
    assert learned == ["0-out", "0-back", "2-out", "2-back"]


def test_from_latest_applies_only_to_a_new_application(kafka, tmp_path):
    send(kafka, commute("a", [0]))
    work_off(kafka, tmp_path / "data", "--from", "latest")
    send(kafka, commute("a", [1]))
    work_off(kafka, tmp_path / "data", "--from", "latest")
    assert [event["trip_id"] for event in kafka_outcome(kafka).regret["a"]] == ["1-out", "1-back"]


@pytest.mark.skipif(sys.platform != "linux", reason="the setting is glibc's")
@pytest.mark.parametrize("given", [None, "glibc.malloc.perturb=0"])
def test_a_worker_asks_for_huge_pages_unless_glibc_is_tuned(kafka, tmp_path, monkeypatch, given):
    monkeypatch.delenv("GLIBC_TUNABLES", raising=False)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    with WorkerProcess(kafka, tmp_path / "data", env=given and {"GLIBC_TUNABLES": given}) as worker:
        worker.wait_ready()
        variables = Path(f"/proc/{worker.process.pid}/environ").read_text().split("\0")
    assert f"GLIBC_TUNABLES={given or 'glibc.malloc.hugetlb=1'}" in variables
    assert given or "OPENBLAS_NUM_THREADS=1" in variables
