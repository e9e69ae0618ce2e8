"""The whole VED file, every way that it can be run."""

import os
import shutil
from contextlib import ExitStack
from datetime import datetime

import pytest

from tests.support.commands import tripcast
from tests.support.kafka_topics import environment, unique_settings
from tests.support.outcomes import assert_same, folder_outcome, kafka_outcome, wait_until_consumed
from tests.support.records import file_records, send
from tests.support.workers import WorkerProcess, wait_until_shared

TRIPS = 32_552
BAYES = "--predictor", "bayes"


@pytest.fixture(scope="module")
def direct(ved_trips, tmp_path_factory):
    out = tmp_path_factory.mktemp("direct")
    tripcast("run", ved_trips, "--out", out, "--direct", *BAYES)
    return folder_outcome(out)


@pytest.fixture
def cluster(kafka_broker):
    settings = unique_settings(kafka_broker.address)
    tripcast("topics", "--partitions", 4, env=os.environ | environment(settings))
    return settings


def test_the_embedded_broker(ved_trips, direct, tmp_path):
    summary = tripcast("run", ved_trips, "--out", tmp_path, *BAYES).stdout
    assert "32,552 learned, of 384 vehicles" in summary
    assert "30.2% within 200 m" in summary
    found = folder_outcome(tmp_path)
    assert (
        sum(map(len, found.predictions.values())) == sum(map(len, found.regret.values())) == TRIPS
    )
    assert_same(found, direct)


def test_each_prediction_has_seen_just_the_trips_that_ended_before_it(direct):
    for car, predictions in direct.predictions.items():
        ends = [datetime.fromisoformat(event["time"]) for event in direct.regret[car]]
        numbers = {
            event["prediction_event_id"]: event["trip_number"] for event in direct.regret[car]
        }
        for prediction in predictions:
            began = datetime.fromisoformat(prediction["time"])
            assert prediction["trips_seen"] == sum(end <= began for end in ends)
            assert prediction["trips_seen"] < numbers[prediction["event_id"]]


@pytest.mark.parametrize("first", ["workers", "replay"])
def test_two_workers_on_real_kafka(ved_trips, direct, cluster, tmp_path, first):
    def replay():
        tripcast("replay", ved_trips, env=os.environ | environment(cluster))

    if first == "replay":
        replay()
    with ExitStack() as stack:
        workers = [stack.enter_context(WorkerProcess(cluster, tmp_path / n, *BAYES)) for n in "ab"]
        wait_until_shared(workers)
        if first == "workers":
            replay()
        wait_until_consumed(cluster)
        assert sum(worker.metric("late_events_total") for worker in workers) == 0
    assert_same(kafka_outcome(cluster), direct)


def test_a_worker_that_loses_its_folder_goes_on_from_the_changelog(
    ved_trips, direct, cluster, tmp_path
):
    records = file_records(ved_trips)
    for half in (records[:TRIPS], records[TRIPS:]):
        send(cluster, half)
        with WorkerProcess(cluster, tmp_path / "data", *BAYES) as worker:
            wait_until_consumed(cluster)
            assert worker.metric("events_total") == TRIPS
            worker.stop()
        shutil.rmtree(tmp_path / "data")
    assert_same(kafka_outcome(cluster), direct)
