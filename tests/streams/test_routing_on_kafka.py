"""Producers that keep librdkafka's default partitioner, and commands that are told nothing."""

import os

import pytest
from confluent_kafka import OFFSET_END, Producer, TopicPartition
from confluent_kafka.admin import AdminClient

from tests.streams.backup.test_on_kafka import successor
from tests.support.commands import tripcast
from tests.support.kafka_topics import environment, read_committed
from tests.support.outcomes import changelog_state, wait_until_consumed
from tests.support.records import GYM, at, commute, send
from tests.support.workers import WorkerProcess, wait_until_shared, work_off
from tripcast.schemas.erasures import Erasure
from tripcast.streams.backup import load_vehicle
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.kafka.erasures import publish_erasures
from tripcast.streams.kafka.partitioning import partition_for, partitioners_that_give
from tripcast.streams.state.keys import vehicle_prefix

CARS = [f"van-{number}" for number in range(8)]
NO_SETTING = {"TRIPCAST_PARTITIONER": ""}


def run(kafka, *arguments, **options):
    return tripcast(*arguments, env=os.environ | environment(kafka) | NO_SETTING, **options)


def produce(kafka, records, **options):
    producer = Producer({"bootstrap.servers": kafka.broker})
    for kind, key, value, *_ in records:
        producer.produce(kafka.topic_of(kind), value, key, **options)
    assert producer.flush(60) == 0


def expire_inputs(kafka):
    admin = AdminClient(client_config(kafka))
    ends = [TopicPartition(name, n, OFFSET_END) for name in kafka.input_topics for n in range(4)]
    for deletion in admin.delete_records(ends).values():
        deletion.result()


def trips_file(path, day):
    rows = (f"{car},{at(day, 8)},{at(day, 9)},{GYM[0]},{GYM[1]}\n" for car in CARS)
    path.write_text("vehicle_id,start_time,end_time,end_lat,end_lon\n" + "".join(rows))
    return path


def odd_id(partition):
    ids = (f"odd-{partition}-{number}" for number in range(100))
    return next(each for each in ids if not partitioners_that_give(each.encode(), 4, partition))


def homes(kafka, car):
    state = changelog_state(kafka)
    return {n for n in state if any(key.startswith(vehicle_prefix(car)) for key in state[n])}


def trips_seen(workers, car):
    answers = [worker.get(f"/vehicles/{car}/places") for worker in workers]
    return {body["trips_seen"] if status == 200 else status for status, body in answers}


def test_seed_replay_and_queries_follow_the_producers_even_after_retention(kafka, tmp_path):
    history = trips_file(tmp_path / "history.csv", -1)
    with (
        WorkerProcess(kafka, tmp_path / "a", env=NO_SETTING) as one,
        WorkerProcess(kafka, tmp_path / "b", env=NO_SETTING) as other,
    ):
        assert "give --partitioner" in run(kafka, "seed", history, status=1).stderr
        assert read_committed(kafka, kafka.seeds_topic) == []
        wait_until_shared(workers := [one, other])
        produce(kafka, [record for car in CARS for record in commute(car, [0])])
        wait_until_consumed(kafka)
        assert "Seeded 8 of 8" in run(kafka, "seed", history).stdout
        assert [trips_seen(workers, car) for car in CARS] == [{3}] * 8

        expire_inputs(kafka)
        run(kafka, "replay", trips_file(tmp_path / "later.csv", 1))
        wait_until_consumed(kafka)
        assert [trips_seen(workers, car) for car in CARS] == [{4}] * 8
        assert all(homes(kafka, car) == {partition_for(car.encode(), 4, "crc32")} for car in CARS)
        assert trips_seen(workers, "stranger") == {404}

        # A partitioner of the producer's own, which puts these where no known one would.
        odd = [odd_id(number) for number in range(4)]
        for number, car in enumerate(odd):
            produce(kafka, commute(car, [0]), partition=number)
        wait_until_consumed(kafka)
        assert [trips_seen(workers, car) for car in odd] == [{2}] * 4
        assert "no one partitioner fits" in run(kafka, "replay", history, status=1).stderr


@pytest.mark.parametrize("inputs", ["same", pytest.param("new", marks=pytest.mark.long)])
def test_an_import_merges_split_vehicles_less_what_is_forgotten(kafka, tmp_path, inputs):
    send(kafka, [record for car in CARS for record in commute(car, [0, 1], work=GYM)])
    work_off(kafka, tmp_path / "data")
    expire_inputs(kafka)
    produce(kafka, [record for car in CARS for record in commute(car, [2, 3])[:-1]])
    work_off(kafka, tmp_path / "data")
    split = [car for car in CARS if len(homes(kafka, car)) == 2]
    assert len(split) >= 4
    run(kafka, "export", "--out", tmp_path / "split")
    sold, scrapped = split[:2]
    day_1_us, day_9_us = (int(at(day).timestamp() * 1e6) for day in (1, 9))
    publish_erasures(kafka, {sold: Erasure(day_1_us, is_whole=False), scrapped: Erasure(day_9_us)})

    kept = ("starts", "ends") if inputs == "same" else ()
    new = successor(kafka, "erasures", *kept, partitions=4 if kept else 5)
    if kept:
        flags = "--partitioner", "crc32"
    else:
        assert "give --partitioner" in run(new, "import", tmp_path / "split", status=1).stderr
        flags = ()
    produce(new, [commute(car, [3])[-1] for car in CARS])
    report = run(new, "import", tmp_path / "split", *flags).stdout
    assert "Placed them by crc32" in report
    assert f"Merged {len(split) - 1} vehicles" in report
    work_off(new, tmp_path / "data")

    assert homes(new, scrapped) == set()
    run(new, "export", "--out", tmp_path / "whole")
    for car in set(CARS) - {scrapped}:
        assert homes(new, car) == {partition_for(car.encode(), 4 if kept else 5, "crc32")}
        assert load_vehicle(tmp_path / "whole", car).trips_seen == (6 if car == sold else 8)
    regret = read_committed(new, new.regret_topic)
    assert len(regret) == 7
    assert not any(b'"hit":null' in each.value() for each in regret)
