"""Real workers on a live feed that stalls, or whose fixes come late."""

import random
import time
from itertools import chain, zip_longest

import pytest

from tests.agents.test_positions import kafka, with_positions, worker  # noqa: F401
from tests.support.commands import wait_until
from tests.support.deliveries import deliveries, real_routes, standing_trips
from tests.support.kafka_topics import publish
from tests.support.outcomes import assert_same, direct_outcome, kafka_outcome
from tests.support.records import HOME, WORK, at, drive, send
from tests.support.workers import WorkerProcess

pytestmark = [pytest.mark.long, pytest.mark.timeout(600)]


def produce(settings, records):
    publish(settings, settings.positions_topic, [(each.key, each.value) for each in records])


def test_a_stall_in_real_time_ends_no_trip(kafka, tmp_path):  # noqa: F811
    settings = with_positions(kafka, "cut")
    vans = [drive(f"van-{n}", at(0, 8), HOME, WORK, every_s=1, minutes=4) for n in range(4)]
    quick, flags = {"gap": 3, "merge_s": 1}, ("--gap", 3, "--merge-s", 1, "--grace-s", 0)
    with worker(settings, tmp_path, *flags) as running:
        produce(settings, chain(*(van[:100] for van in vans)))
        running.wait_ready().wait_for_metric("predictions_total", 4)
        time.sleep(20)  # The stall itself: over twice what a timer waits.
        assert running.metric("trips_learned_total") == 0
        send(settings, [record for van in vans for record in van[100:]])
        running.wait_for_metric("trips_learned_total", 4)
    assert_same(kafka_outcome(settings), direct_outcome(chain(*vans), positions="cut", **quick))


def test_real_routes_give_the_sorted_runs_trips_through_kills(kafka, real_data, tmp_path):  # noqa: F811
    settings, chance = with_positions(kafka, "cut"), random.Random(1)
    cars = list(real_routes(real_data, cars=10, trips=12, with_ids=False).values())
    # A timer that runs out within seconds, so that the last trips end.
    cut, flags = {"gap": 12}, ("--positions", "cut", "--gap", 12, "--grace-s", 0)
    flags += ("--session-timeout-s", 2)
    rounds = list(zip_longest(*(deliveries(fixes, chance) for fixes in cars), fillvalue=[]))
    running = WorkerProcess(settings, tmp_path / "0", *flags).wait_ready()
    try:
        for number, lists in enumerate(rounds, 1):
            send(settings, [each._replace(line=1) for each in chain(*lists)])
            if number % (len(rounds) // 4) == 0:
                running.wait_for_metric("events_total", 1)
                running.kill()
                folder = tmp_path / str(chance.randrange(2))
                running = WorkerProcess(settings, folder, *flags).wait_ready()
        expected = standing_trips(direct_outcome(chain(*cars), positions="cut", **cut))
        wait_until(lambda: standing_trips(kafka_outcome(settings)) == expected, "the trips", 240)
    finally:
        running.kill()
    events = list(chain(*kafka_outcome(settings).regret.values()))
    assert any(event["late"] for event in events)
    assert any(event["replaces"] for event in events)
