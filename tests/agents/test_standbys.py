"""Standbys, warming up and calm rebalances, with real workers. tests/faults strikes them."""

from contextlib import closing

from tests.support.commands import wait_until
from tests.support.outcomes import (
    assert_same,
    changelog_state,
    direct_outcome,
    kafka_outcome,
    wait_until_consumed,
)
from tests.support.records import commute, send
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.agents.data_folder import stored_copies
from tripcast.streams.kafka.erasures import publish_erasure
from tripcast.streams.kafka.partitioning import partition_for
from tripcast.streams.state.keys import vehicle_prefix

CARS = [f"car-{letter * 12}" for letter in "abcdefghijkl"]


def fleet(days):
    return [record for car in CARS for record in commute(car, days)]


def cars_in(partitions):
    return [car for car in CARS if partition_for(car.encode(), 4, "murmur2") in partitions]


def test_a_new_worker_warms_up_and_what_stays_keeps_its_cache(kafka, tmp_path):
    flags = "--warm-up-mib", 0
    send(kafka, fleet(range(2)))
    with WorkerProcess(kafka, tmp_path / "first", *flags) as first:
        wait_until_consumed(kafka)
        first.wait_for_metric("caught_up", 4)
        cached_bytes = first.metric("cache_bytes")
        with WorkerProcess(kafka, tmp_path / "second", *flags) as second:
            wait_until_shared([first, second])
            moved = second.partitions()
            assert len(moved) == 2
            warming, _, running = second.log.partition(f"Assigned partitions {moved}")
            assert f"Assigned partitions [] of 4, and standbys of {moved}" in warming
            assert warming.count("is warm") == 2
            assert "rebuilding" not in running
            assert second.metric("standbys") == 0

            # Two rebalances have passed, and nothing has been loaded since.
            assert first.metric("recovery_seconds_count") == 4
            assert first.metric("cache_bytes") == cached_bytes * len(
                cars_in(first.partitions())
            ) / len(CARS)
            send(kafka, fleet(range(2, 4)))
            wait_until_consumed(kafka)
    assert_same(kafka_outcome(kafka), direct_outcome(fleet(range(4))))


def test_a_standby_follows_erasures_and_takes_over_from_its_copy(kafka, tmp_path):
    flags = "--standby-replicas", 1, "--session-timeout-s", 3
    send(kafka, fleet(range(2)))
    with (
        WorkerProcess(kafka, tmp_path / "victim", *flags) as victim,
        WorkerProcess(kafka, tmp_path / "heir", *flags) as heir,
    ):
        for each in (victim, heir):
            each.wait_for_metric("standbys", 2, state="warm")
        wait_until_shared([victim, heir])
        wait_until_consumed(kafka)
        forgotten = cars_in(victim.partitions())[0]
        number = partition_for(forgotten.encode(), 4, "murmur2")
        folder = next((tmp_path / "heir").glob(f"*/*/vehicles-{number}"))
        tables = set(folder.glob("*.sst"))
        publish_erasure(kafka, forgotten)
        wait_until(
            lambda: (now := set(folder.glob("*.sst"))) and not now & tables, "the standby's purge"
        )
        assert victim.metric("failed_batches_total") == 0

        victim.kill()
        wait_until_shared([heir])
        assert heir.get(f"/vehicles/{forgotten}/places")[0] == 404
        assert "rebuilding" not in heir.log
        assert "try again" not in heir.log
        heir.stop()
    with stored_copies(tmp_path / "heir", kafka.app_id) as copies:
        for number, entries in changelog_state(kafka).items():
            with closing(copies[number][0]) as copy:
                assert dict(copy.scan(b"")) == entries
                assert not any(copy.scan(vehicle_prefix(forgotten)))
