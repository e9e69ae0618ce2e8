"""Real workers on a topic of fixes."""

from datetime import timedelta

import jsonschema
import pytest

from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import assert_same, direct_outcome, kafka_outcome
from tests.support.records import HOME, WORK, at, commute, drive, fix, send, tracked_commute
from tests.support.workers import WorkerProcess
from tripcast.schemas.events import Kind
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics


def with_positions(kafka, mode):
    kafka = kafka.model_copy(update={"positions": mode})
    ensure_topics(kafka, TopicSettings(partitions=2))
    return kafka


def worker(kafka, folder, *flags):
    return WorkerProcess(kafka, folder / "data", "--positions", kafka.positions, *flags)


@pytest.fixture
def kafka(kafka_broker):
    return unique_settings(kafka_broker.address)


def test_a_trip_is_followed_queried_and_closed_by_silence(kafka, tmp_path):
    kafka = with_positions(kafka, "cut")
    last_drive = drive("a", at(3, 8), HOME, WORK, every_s=2, ignition=True)
    records = [*tracked_commute("a", range(3)), *last_drive]
    off = fix("a", None, at(3, 8, 10) + timedelta(seconds=1), WORK, ignition=False)
    quick = {"ignition_off_s": 1, "merge_s": 1}
    flags = "--ignition-off-s", 1, "--merge-s", 1, "--grace-s", 0
    send(kafka, records)
    with worker(kafka, tmp_path, *flags) as running:
        running.wait_ready().wait_for_metric("events_total", len(records), kind="position")
        _, trip = running.get("/vehicles/a/trip")
        published = kafka_outcome(kafka)
        assert trip["status"] == "driving"
        assert trip["prediction"] == published.predictions["a"][-1]
        assert trip["update"] == published.updates["a"][-1]
        assert running.metric("updates_total") == len(published.updates["a"])
        _, described = running.get("/openapi.json")
        jsonschema.validate(trip, described | {"$ref": "#/components/schemas/Trip"})

        send(kafka, [off])
        running.wait_for_metric("trips_learned_total", 7)
        parked = {"vehicle_id": "a", "status": "parked", "prediction": None, "update": None}
        assert running.get("/vehicles/a/trip") == (200, parked)
    assert_same(kafka_outcome(kafka), direct_outcome([*records, off], positions="cut", **quick))


def test_positions_can_be_turned_on_and_off_under_the_same_state(kafka, tmp_path):
    plain, followed = with_positions(kafka, "off"), with_positions(kafka, "follow")
    stages = [
        (plain, commute("a", range(3))),
        (followed, tracked_commute("a", [3], with_trips=True)),
        (plain, commute("a", [4])),
        (followed, tracked_commute("a", [5], with_trips=True)),
    ]
    for settings, records in stages:
        send(settings, records)
        with worker(settings, tmp_path) as running:
            running.wait_ready().wait_for_metric(
                "trips_learned_total", sum(each.kind is Kind.END for each in records)
            )
            assert running.metric("events_total") == len(records)
            running.stop()
    everything = [record for _, records in stages for record in records]
    assert_same(kafka_outcome(followed), direct_outcome(everything, positions="follow"))
