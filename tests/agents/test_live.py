"""A running worker on real Kafka."""

import os
import time

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient

from tests.support.commands import tripcast, wait_until
from tests.support.kafka_topics import environment, publish
from tests.support.outcomes import (
    assert_same,
    changelog_state,
    direct_outcome,
    kafka_outcome,
    wait_until_consumed,
)
from tests.support.records import HOME, WORK, at, commute, send, trip
from tests.support.workers import WorkerProcess
from tripcast.schemas.events import TRIP_KINDS
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.state.keys import vehicle_prefix

FLEET = [record for day in range(3) for car in range(40) for record in commute(str(car), [day])]


def publish_by(kafka, records, starts, ends):
    for kind, partitioner in zip(TRIP_KINDS, (starts, ends), strict=True):
        pairs = [(record.key, record.value) for record in records if record.kind is kind]
        publish(kafka, kafka.input_topics[kind], pairs, partitioner)


def test_late_events_repeats_and_the_metrics_that_count_them(kafka, tmp_path):
    *earlier, late_end, next_start, last_end = commute("a", range(4))
    late_start, lone_end = trip("b", "1", at(0), HOME, WORK)
    with WorkerProcess(kafka, tmp_path / "data", "--grace-s", 0.2) as worker:
        send(kafka, [*earlier, next_start, lone_end])
        wait_until_consumed(kafka)
        send(kafka, [late_end, last_end, late_start, late_start._replace(value=b"junk")])
        wait_until_consumed(kafka)
        found = kafka_outcome(kafka)
        assert found.regret["a"][6]["prediction_event_id"] == found.predictions["a"][6]["event_id"]
        assert found.regret["b"][0]["hit"] is None
        assert "b" not in found.predictions
        steps = [event["step"] for events in found.regret.values() for event in events]
        expected = {
            "events_total": 19,
            "predictions_total": 8,
            "trips_learned_total": 9,
            "scored_trips_total": 8,
            "late_starts_total": 1,
            "dead_letters_total": 1,
            "held_events": 0,
            "input_lag": 0,
            "regret_total": pytest.approx(sum(step["total"] for step in steps), abs=1e-4),
        }
        assert {name: worker.metric(name) for name in expected} == expected
        hits = sum(event["hit"] for event in found.regret["a"])
        assert worker.metric("hits_total", model="served") == hits
        assert worker.metric("late_events_total") >= 1
        worker.stop()
    # SIGTERM left the group at once, with no session to wait out.
    admin = AdminClient(client_config(kafka))
    assert admin.describe_consumer_groups([kafka.app_id])[kafka.app_id].result().members == []

    with WorkerProcess(kafka, tmp_path / "data") as worker:
        send(kafka, earlier)
        wait_until_consumed(kafka)
        assert worker.metric("repeats_total") == len(earlier)
    assert_same(kafka_outcome(kafka), found)


def test_live_events_share_transactions_and_a_small_cache_changes_nothing(kafka, tmp_path):
    records, interval_s = commute("a", range(30)), 1
    flags = "--commit-interval-ms", interval_s * 1000, "--cache-mib", 0
    with WorkerProcess(kafka, tmp_path / "data", *flags).wait_ready() as worker:
        producer, began_s = Producer(client_config(kafka)), time.monotonic()
        before = worker.metric("commit_seconds_count")
        for kind, key, value, *_ in records:
            producer.produce(kafka.input_topics[kind], value, key)
            producer.flush()
            worker.metric("events_total")  # Long enough for an eager worker to commit the event.
        wait_until_consumed(kafka)
        commits = worker.metric("commit_seconds_count") - before
        assert commits <= 4 + (time.monotonic() - began_s) / interval_s
        assert_same(kafka_outcome(kafka), direct_outcome(records))


def test_producers_that_disagree_on_the_partitioner(kafka, tmp_path):
    publish_by(kafka, FLEET, starts="murmur2_random", ends="consistent_random")
    with WorkerProcess(kafka, tmp_path / "data") as worker:
        wait_until_consumed(kafka)
        assert "ERROR" in worker.log
        assert "murmur2_random" in worker.log
    found = kafka_outcome(kafka)
    assert {letter["reason"] for letter in found.dead_letters} == {"partitioner_mismatch"}
    assert "crc32" in found.dead_letters[0]["message"]
    assert all(event["hit"] is not None for events in found.regret.values() for event in events)


def test_any_partitioner_and_compression_work_if_all_producers_agree(kafka, tmp_path):
    records = [record for number, record in enumerate(FLEET) if number % 50]
    for number, codec in enumerate(("gzip", "snappy", "lz4", "zstd")):
        producer = Producer(client_config(kafka) | {"compression.type": codec, "linger.ms": 100})
        for kind, key, value, *_ in records:
            if int(key) % 4 == number:
                producer.produce(kafka.input_topics[kind], value, key, partition=number)
        assert producer.flush(30) == 0
    with WorkerProcess(kafka, tmp_path / "data"):
        wait_until_consumed(kafka)
    assert_same(kafka_outcome(kafka), direct_outcome(records))


def test_a_forgotten_vehicle_stays_forgotten_whatever_its_partitioner(kafka, tmp_path):
    def stored(car):
        keys = (key for entries in changelog_state(kafka).values() for key in entries)
        return any(key.startswith(vehicle_prefix(car)) for key in keys)

    records = FLEET + trip("7", "7-trip", at(5), HOME, WORK)
    publish_by(kafka, records, "consistent_random", "consistent_random")
    flags = "--partitioner", "crc32"
    with WorkerProcess(kafka, tmp_path / "data", *flags) as worker:
        wait_until_consumed(kafka)
        worker.stop()
    before = kafka_outcome(kafka)
    assert stored("7")
    with WorkerProcess(kafka, tmp_path / "data", *flags).wait_ready() as worker:
        publish(kafka, kafka.erasures_topic, [(b"8", b"not an erasure")])
        tripcast("forget", "7", env=os.environ | environment(kafka))
        worker.wait_for_metric("erased_vehicles_total", 1)
        assert not stored("7")
        assert worker.get("/vehicles/7/places")[0] == 404
        assert worker.get("/vehicles/8/places")[0] == 200
        wait_until(lambda: "erases nothing" in worker.log, "a word on the bad erasure")
        worker.stop()
    with WorkerProcess(kafka, tmp_path / "elsewhere", *flags) as worker:
        publish_by(kafka, records, "consistent_random", "consistent_random")
        wait_until_consumed(kafka)
        assert worker.metric("erased_events_total") == 14
    assert not stored("7")
    assert_same(kafka_outcome(kafka), before)


def test_relearning_under_a_new_app_id_publishes_only_new_trips(kafka, tmp_path):
    records = commute("a", range(6))
    send(kafka, records)
    successor = kafka.model_copy(update={"app_id": f"{kafka.app_id}-v2"})
    ensure_topics(successor, TopicSettings())
    flags = "--places", "v2", "--predictor", "expert", "--learn-before", at(4).isoformat()
    with WorkerProcess(successor, tmp_path / "data", *flags):
        wait_until_consumed(successor)
    everything = direct_outcome(records, places="v2", predictor="expert")
    assert kafka_outcome(kafka).regret["a"] == everything.regret["a"][8:]
