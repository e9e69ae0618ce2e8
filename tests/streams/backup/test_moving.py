"""The docs' recipe for more partitions, as it is printed, and retiring what it leaves behind."""

import os
import re
import shlex
from pathlib import Path

import pytest
from confluent_kafka.admin import AdminClient

from tests.streams.backup.test_on_kafka import load, successor
from tests.support.commands import tripcast, wait_until
from tests.support.kafka_topics import environment, unique_settings
from tests.support.outcomes import assert_same, direct_outcome, kafka_outcome, wait_until_consumed
from tests.support.records import commute, send, tracked_commute
from tests.support.workers import WorkerProcess, work_off
from tripcast.agents.data_folder import stored_copies
from tripcast.model import ModelSettings, TripcastError
from tripcast.streams.backup.exporting import export_state
from tripcast.streams.backup.retiring import check_is_succeeded, delete_topics
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

PAGE = Path(__file__).parents[3] / "docs" / "backup.md"
CARS = [f"car-{number}" for number in range(6)]


def recipe(app_id):
    """`$NEW` and the commands, with names that belong to one test."""
    block = re.search(r"## More partitions\n.*?```sh\n(.*?)```", PAGE.read_text(), re.DOTALL)[1]
    block = re.sub(r"[\w-]+-2\b", rf"{app_id}.\g<0>", block.replace("\\\n", ""))
    (assignment,), *lines = filter(None, (shlex.split(x, comments=True) for x in block.split("\n")))
    new = assignment.removeprefix("NEW=").split()
    words = {"$NEW": new, "tripcast": [app_id]}
    return new, [[w for word in line[1:] for w in words.get(word, [word])] for line in lines]


@pytest.mark.parametrize("mode", ["cut", pytest.param("off", marks=pytest.mark.long)])
def test_the_recipe_for_more_partitions(kafka_broker, tmp_path, mode):
    old = unique_settings(kafka_broker.address, positions=mode)
    ensure_topics(old, TopicSettings(partitions=2))
    data = tmp_path / "tripcast-data"
    tracks = [(tracked_commute if mode == "cut" else commute)(car, range(2)) for car in CARS]
    switch = len(tracks[0]) * 5 // 8  # In the middle of the third trip.
    send(old, [record for track in tracks for record in track[:switch]])
    work_off(old, data)

    flags, commands = recipe(old.app_id)
    names = (flag.removeprefix("--").replace("-", "_") for flag in flags[::2])
    new = old.model_copy(update=dict(zip(names, flags[1::2], strict=True)))
    assert [each[0] for each in commands] == ["topics", "export", "import", "worker", "retire"]
    topics, export, import_, worker, retire = commands
    how = {"env": os.environ | environment(old), "cwd": tmp_path}
    del how["env"]["TRIPCAST_PARTITIONER"]
    tripcast(*topics, **how)
    send(new, [record for track in tracks for record in track[switch:]])
    tripcast(*export, **how)
    assert "no whole state" in tripcast(*retire, status=1, **how).stderr
    assert "into the 16 partitions" in tripcast(*import_, **how).stdout
    with WorkerProcess(old, data, *worker[1:]):
        wait_until_consumed(new)
        tripcast(*retire, **how)
    assert list((data / old.app_id).iterdir()) == []
    wait_until(lambda: old.changelog_topic not in connect(old).topics, "the changelog to go")

    found = kafka_outcome(new)
    expected = direct_outcome([record for track in tracks for record in track], positions=mode)
    if mode == "cut":  # The last trips are under way, and the cutter holds their last fixes back.
        for car in CARS:
            del expected.regret[car][-1]
            assert expected.stops[car].pop()["type"] == "arrived"
            assert len(found.updates[car]) >= len(expected.updates[car]) - 2
            del expected.updates[car][len(found.updates[car]) :]
    assert_same(found, expected)


def test_nothing_is_retired_that_the_successor_lacks_and_no_import_misses_erasures(kafka, tmp_path):
    def check(new):
        with stored_copies(tmp_path / "data", kafka.app_id) as copies:
            check_is_succeeded(kafka, new, copies)

    send(kafka, commute("a", [0]))
    work_off(kafka, tmp_path / "data")
    export_state(kafka, ModelSettings(), tmp_path / "export", int)
    new = successor(kafka, "starts", "ends", "erasures")
    load(new, tmp_path / "export")
    check(new)
    with pytest.raises(TripcastError, match="nothing shows that"):
        check_is_succeeded(new, kafka, {})

    send(kafka, commute("a", [1]))
    with WorkerProcess(kafka, tmp_path / "data") as worker:
        wait_until_consumed(kafka)
        env = os.environ | environment(new)
        retire = "retire", kafka.app_id, "--accept-lost-state"
        assert "workers are running" in tripcast(*retire, env=env, status=1, cwd=tmp_path).stderr
        worker.stop()
    with pytest.raises(TripcastError, match="has changed since the export"):
        check(new)
    assert delete_topics(kafka) == [kafka.changelog_topic]
    wait_until(lambda: kafka.changelog_topic not in connect(kafka).topics, "the changelog to go")
    with pytest.raises(TripcastError, match="is newer than the export"):
        check(new)

    admin = AdminClient(client_config(kafka))
    admin.delete_topics([kafka.erasures_topic])[kafka.erasures_topic].result()
    wait_until(lambda: kafka.erasures_topic not in connect(kafka).topics, "the erasures to go")
    another = successor(kafka, "starts", "ends")
    with pytest.raises(TripcastError, match="would bring back whatever was forgotten"):
        load(another, tmp_path / "export")
    assert load(another, tmp_path / "export", accept_lost_erasures=True)
