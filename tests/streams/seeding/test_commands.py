"""`seed`, `forget` and `replay`'s warning, against running workers on real Kafka."""

import os
from datetime import UTC, datetime

import numpy as np

from tests.support.commands import tripcast, wait_until
from tests.support.kafka_topics import environment
from tests.support.outcomes import (
    changelog_state,
    direct_outcome,
    kafka_outcome,
    wait_until_consumed,
    without_place_ids,
)
from tests.support.records import commute, file_records, send
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.schemas.times import DAY_US
from tripcast.streams.backup import load_vehicle
from tripcast.streams.ingest.ages import AgeCheck
from tripcast.streams.kafka.erasures import read_erasures
from tripcast.trips.reading import read_trips
from tripcast.trips.settings import FileSettings
from tripcast.trips.writing import write_trips

ERASED = "erased_vehicles_total"


def run(kafka, *arguments, **options):
    return tripcast(*arguments, env=os.environ | environment(kafka), **options)


def time_us(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() * 1e6)


def vehicle_parts(kafka):
    entries = (entry for each in changelog_state(kafka).values() for entry in each.items())
    return {key: value for key, value in entries if key[:1] in b"vi"}


def test_history_is_seeded_behind_live_trips_and_then_a_vehicle_is_sold(kafka, ved_trips, tmp_path):
    trips = read_trips(ved_trips, FileSettings(), print)
    trips = trips.take(np.isin(trips.vehicle_id, sorted(set(trips.vehicle_id))[::12]))
    period = np.searchsorted([time_us("2018-08-01"), time_us("2018-09-01")], trips.start_us)
    history, live, later = (tmp_path / f"{name}.csv" for name in ("history", "live", "later"))
    for number, path in enumerate((history, live, later)):
        write_trips(path, trips.take(period == number))
    expected = without_place_ids(
        direct_outcome([record for path in (history, live, later) for record in file_records(path)])
    )

    with WorkerProcess(kafka, tmp_path / "a") as one, WorkerProcess(kafka, tmp_path / "b") as other:
        wait_until_shared([one, other])
        send(kafka, file_records(live))
        wait_until_consumed(kafka)
        before = kafka_outcome(kafka)
        assert f"with {np.sum(period == 0):,} of the file's" in run(kafka, "seed", history).stdout
        seeded = vehicle_parts(kafka)
        assert "Seeded 0 of" in run(kafka, "seed", history).stdout
        assert vehicle_parts(kafka) == seeded
        assert kafka_outcome(kafka) == before

        assert "too old" not in run(kafka, "replay", later).stderr
        wait_until_consumed(kafka)
        found = without_place_ids(kafka_outcome(kafka))
        cars = trips.vehicle_id[period == 2].tolist()
        assert len(cars) > 200
        for car in set(cars):
            count = cars.count(car)
            assert found.predictions[car][-count:] == expected.predictions[car][-count:]
            assert found.regret[car][-count:] == expected.regret[car][-count:]

        sold, scrapped = sorted(set(cars), key=cars.count)[-2:]
        done = run(kafka, "forget", sold, "tpyo", "--before", "2018-09-01")
        assert "no such vehicle as 'tpyo'" in done.stderr
        assert repr(sold) not in done.stderr
        run(kafka, "forget", scrapped)
        assert "already" in run(kafka, "forget", scrapped, "--before", "2018-09-01").stdout
        assert read_erasures(kafka)[scrapped].is_whole
        wait_until(lambda: one.metric(ERASED) + other.metric(ERASED) == 2, "the erasures")
        run(kafka, "export", "--out", tmp_path / "export")
    assert load_vehicle(tmp_path / "export", sold).trips_seen == cars.count(sold)


def test_replay_warns_of_history_and_seed_says_that_no_worker_runs(kafka, tmp_path):
    history = tmp_path / "history.csv"
    history.write_text(
        "vehicle_id,start_time,end_time,end_lat,end_lon\n"
        "a,2024-01-02T08:00Z,2024-01-02T08:20Z,57.7,11.9\n"
        "a,yesterday,2024-01-02T09:20Z,57.7,11.9\n"
        "acquired,2024-01-02T08:00Z,2024-01-02T08:20Z,57.7,11.9\n"
    )
    send(kafka, commute("a", range(60)))
    assert not any(map(AgeCheck(kafka, 28 * DAY_US).is_too_old, commute("a", range(60))))
    notices = run(kafka, "replay", history).stderr
    assert f"tripcast seed {history}" in notices
    assert "about 2 events" in notices

    notices = run(kafka, "seed", history, "--seed-timeout-s", 0.5, status=1).stderr
    assert "Left out 1 as bad_time; line 3" in notices
    assert "no worker is running" in notices


def test_a_time_that_is_none_or_is_still_to_come_erases_nothing(kafka):
    assert "give a date" in run(kafka, "forget", "a", "--before", "March", status=2).stderr
    assert "still to come" in run(kafka, "forget", "a", "--before", "2099-01-01", status=2).stderr
    assert read_erasures(kafka) == {}
