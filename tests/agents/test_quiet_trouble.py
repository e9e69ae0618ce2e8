"""Trouble that nothing else would show: idleness, a blocked input, and workers that differ."""

import os
import time

from confluent_kafka import Producer
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ResourceType,
)

from tests.support.commands import tripcast, wait_until
from tests.support.kafka import broker_or_skip
from tests.support.kafka_topics import environment, read_committed, unique_settings
from tests.support.outcomes import rules_with, wait_until_consumed
from tests.support.records import commute, send
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.erasures import publish_erasure
from tripcast.streams.kafka.partitioning import partition_for
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.state.keys import vehicle_prefix


def test_an_idle_partition_keeps_its_transactional_id_and_sheds_an_erased_model(tmp_path):
    expiry_s = 3
    properties = {
        "transactional.id.expiration.ms": expiry_s * 1000,
        "transaction.remove.expired.transaction.cleanup.interval.ms": 200,
    }
    with broker_or_skip(properties=properties) as broker:
        kafka = unique_settings(broker.address)
        ensure_topics(kafka, TopicSettings(partitions=1))

        def holds_the_model():
            records = read_committed(kafka, kafka.changelog_topic)
            return any(
                each.key().startswith(vehicle_prefix("a")) and each.value() for each in records
            )

        with WorkerProcess(kafka, tmp_path / "data", "--keep-alive-s", 0.3).wait_ready() as worker:
            send(kafka, commute("a", [0]))
            worker.wait_for_metric("trips_learned_total", 2)
            publish_erasure(kafka, "a")
            worker.wait_for_metric("erased_vehicles_total", 1)
            idle_since_s = time.monotonic()
            assert holds_the_model()
            # As if the day that `tripcast topics` allows had passed.
            lag = ConfigEntry(
                "max.compaction.lag.ms", "1000", incremental_operation=AlterConfigOpType.SET
            )
            topic = ConfigResource(
                ResourceType.TOPIC, kafka.changelog_topic, incremental_configs=[lag]
            )
            admin = AdminClient(client_config(kafka))
            admin.incremental_alter_configs([topic])[topic].result()
            wait_until(lambda: not holds_the_model(), "the model to be compacted away")

            wait_until(lambda: time.monotonic() > idle_since_s + expiry_s + 1, "the expiry")
            send(kafka, commute("b", [0]))
            worker.wait_for_metric("trips_learned_total", 4)
            assert worker.metric("failed_batches_total") == 0


def test_a_transaction_left_open_on_an_input_is_reported_and_holds_up_no_other(kafka, tmp_path):
    blocked = partition_for(b"a", 4, kafka.partitioner)
    other = next(car for car in "bcdef" if partition_for(car.encode(), 4, "murmur2") != blocked)
    upstream = Producer(client_config(kafka) | {"transactional.id": f"{kafka.app_id}-upstream"})
    upstream.init_transactions(30)
    upstream.begin_transaction()
    upstream.produce(kafka.ends_topic, b"never committed", b"a", blocked)
    upstream.flush(30)
    send(kafka, commute("a", [0]) + commute(other, [0]))
    with WorkerProcess(kafka, tmp_path / "data") as worker:
        stall = {"partition": str(blocked), "cause": "open_transaction"}
        worker.wait_for_metric("input_stalled_seconds", 5, **stall)
        assert f"left a transaction open on {kafka.ends_topic}" in worker.log
        worker.wait_for_metric("trips_learned_total", 2)
        upstream.abort_transaction(30)
        worker.wait_for_metric("trips_learned_total", 4)
        wait_until(lambda: not worker.metric("input_stalled_seconds"), "the stall to end")


def test_a_worker_with_other_settings_says_so_and_a_run_keeps_out(kafka_broker, tmp_path):
    kafka = unique_settings(kafka_broker.address)
    ensure_topics(kafka, TopicSettings(partitions=1))
    with WorkerProcess(kafka, tmp_path / "data") as first:
        wait_until_consumed(kafka)
        version = rules_with().model.version
        assert first.metric("model_info", model_version=version) == 1
        flags = "--timezone", "Europe/Stockholm", "--min-trip-seconds", 7
        with WorkerProcess(kafka, tmp_path / "data", *flags) as second:
            wait_until(lambda: "same settings" in second.log, "the warning")
            assert "timezone = UTC (here Europe/Stockholm)" in second.log
            assert f"model_version = {version} (here " in second.log
            wait_until_shared([first, second], 1)
            assert second.partitions() == []
            assert "same settings" not in first.log
            first.stop()
            wait_until(lambda: second.log.count("same settings") == 2, "a warning as it takes over")
            second.stop()

    (trips := tmp_path / "trips.csv").write_text(
        "vehicle_id,start_time,end_time,start_lat,start_lon,end_lat,end_lon\n"
        "a,2024-03-04T08:00:00Z,2024-03-04T08:20:00Z,57.7,11.97,57.75,12.05\n"
    )
    run = "run", trips, "--out", tmp_path / "out", "--broker", kafka.broker
    env = os.environ | environment(kafka)
    assert "--into-existing" in tripcast(*run, env=env, status=1).stderr
    assert read_committed(kafka, kafka.starts_topic) == []
    assert "1 learned" in tripcast(*run, "--into-existing", env=env).stdout
