"""Synthetic rounds with their plans, through real Kafka."""

import json
import re
import sys
from pathlib import Path
from urllib.request import urlopen

import pytest

from tests.streams.engine.test_stops_and_plans import DEPOT, START_S, A, B, C, plan, round_of
from tests.support.commands import free_port, tripcast, wait_until
from tests.support.kafka import await_records, publish, read_committed, stop
from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import assert_same, direct_outcome, folder_outcome, kafka_outcome
from tests.support.records import send
from tests.support.workers import work_off
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

PAGE = Path(__file__).parents[2] / "docs" / "stops-and-plans.md"


@pytest.fixture(scope="module")
def rounds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rounds")
    fixes, plans = folder / "fixes.csv", folder / "plans.jsonl"
    size = "--vehicles", 4, "--days", 2, "--fix-interval-s", 15
    tripcast("simulate", "--rounds", "--points", *size, "--out", fixes, "--plans-out", plans)
    tripcast("run", fixes, "--plans-file", plans, "--direct", "--out", folder / "direct")
    return fixes, plans, folder_outcome(folder / "direct")


def test_killed_workers_give_a_direct_runs_events_and_the_manuals_consumer_tells_of_them(
    rounds, kafka_broker, launch, tmp_path
):
    fixes, plans, expected = rounds
    kafka = unique_settings(kafka_broker.address, positions="cut", plans=True)
    ensure_topics(kafka, TopicSettings(partitions=2))
    assert launch(kafka, "replay", fixes, "--plans-file", plans).wait(120) == 0
    port, total = free_port(), sum(map(len, expected.stops.values()))
    options = "--from", "earliest", "--worker-port", port, "--session-timeout-s", 6
    for share, folder in (0.1, "a"), (0.5, "b"):
        worker = launch(
            kafka, "worker", *options, "--data-dir", tmp_path / folder, "--batch-events", 60
        )
        await_records(kafka, kafka.stops_topic, share * total)
        worker.kill()
        worker.communicate()
    assert len(read_committed(kafka, kafka.stops_topic)) < total
    launch(kafka, "worker", *options, "--data-dir", tmp_path / "a")
    wait_until(lambda: kafka_outcome(kafka).count() >= expected.count(), "all events", 200)
    assert_same(kafka_outcome(kafka), expected)

    with urlopen(f"http://127.0.0.1:{port}/vehicles/synthetic-van-0000/stop") as reply:
        parked = json.load(reply)["parked"]
    assert parked["stop_id"] == "depot-2"
    assert parked["stay"]["p10_s"] >= parked["stood_s"] > 86_400

    (code,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    consumer = launch(kafka, "-c", code, program=[sys.executable])
    assert re.fullmatch(
        r"order-1-\d+: your delivery comes at about \d\d:\d\d\n", consumer.stdout.readline()
    )


def test_a_worker_runs_without_the_topic_of_stops_and_says_so_once(kafka_broker, launch, tmp_path):
    kafka = unique_settings(kafka_broker.address)
    ensure_topics(kafka.model_copy(update={"stops_topic": ""}), TopicSettings(partitions=1))
    start = {"vehicle_id": "van", "time": 1_700_000_000, "lat": 57.7, "lon": 11.9}
    publish(kafka, kafka.starts_topic, [(b"van", json.dumps(start).encode())])
    worker = launch(kafka, "worker", "--from", "earliest", "--data-dir", tmp_path)
    await_records(kafka, kafka.predictions_topic, 1)
    assert stop(worker)[1].count(f"no topic {kafka.stops_topic}") == 1


def test_plans_and_open_stops_outlive_an_export(kafka_broker, launch, tmp_path):
    records = [plan([A, B, C]), plan([C], START_S + 700, "extra"), *round_of([DEPOT, A, B, C])]
    kafka = unique_settings(kafka_broker.address, positions="cut", plans=True)
    heir = kafka.model_copy(update={"app_id": f"{kafka.app_id}-heir"})
    ensure_topics(kafka, TopicSettings(partitions=1))
    send(kafka, records[:35])
    work_off(kafka, tmp_path / "first")
    assert launch(kafka, "export", "--out", tmp_path / "export").wait(60) == 0
    ensure_topics(heir, TopicSettings(partitions=1))
    assert launch(heir, "import", tmp_path / "export").wait(60) == 0
    send(heir, records[35:])
    work_off(heir, tmp_path / "second")
    expected = direct_outcome(records, positions="cut", plans=True)
    assert len(expected.stops["van"]) > 6
    assert_same(kafka_outcome(heir), expected)


@pytest.mark.long
def test_a_run_through_the_embedded_broker_gives_a_direct_runs_events(rounds, tmp_path):
    fixes, plans, expected = rounds
    tripcast("run", fixes, "--plans-file", plans, "--out", tmp_path)
    assert_same(folder_outcome(tmp_path), expected)
