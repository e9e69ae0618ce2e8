"""Seeds and erasures that keep later trips, as they meet a partition's live events."""

import zlib

import orjson
import pytest

from tests.support.driver import Driver
from tests.support.outcomes import direct_outcome, rules_with, without_place_ids
from tests.support.records import GYM, HOME, WORK, at, commute, tracked_commute
from tripcast.model.relearning import teaching
from tripcast.model.relearning.past import past_of
from tripcast.streams.engine.inbox import Record
from tripcast.streams.state.keys import LAST_SEED_KEY
from tripcast.streams.state.rewriting import StoredVehicle
from tripcast.streams.state.seeds import Seed, SeedReceipt
from tripcast.streams.state.store import MemoryStore

ELSEWHERE = (57.60, 12.20)

# By default the cutter waits three hours for a moving vehicle, which is slow to tick through.
GAP_S = 900


def seed_of(records, vehicle_id="a", **settings):
    store = MemoryStore()
    store.write(direct_outcome(records, **settings).state)
    vehicle = StoredVehicle(vehicle_id, rules_with(**settings).vehicles, store)
    return Seed("job", past_of(vehicle.tracked)).to_bytes()


def give(driver, *seeds):
    """Returns what the last batch's receipt says of them."""
    queue, now_us = driver.engine.seeds, int(driver.now_s * 1e6)
    offsets = range(queue.next_offset("topic"), 100)
    queue.add(
        "topic", [Record(n, b"a", seed, now_us) for n, seed in zip(offsets, seeds, strict=False)]
    )
    driver.work()
    return SeedReceipt.from_bytes(driver.store.entries[LAST_SEED_KEY]).tallies.get("job")


def settled(driver, records):
    driver.work(records)
    return driver.idle(4000 if driver.rules.engine.positions == "cut" else 4)


@pytest.mark.parametrize("positions", ["off", "follow", "cut"])
def test_after_a_seed_in_the_middle_of_a_trip_all_is_as_if_history_had_come_first(positions):
    def days(numbers):
        if positions == "off":
            return commute("a", numbers)
        return tracked_commute("a", numbers, with_trips=positions == "follow")

    history, live, later = days(range(6)), days(range(60, 62)), days(range(62, 64))
    cut = len(live) - (1 if positions == "off" else 12)
    driver = Driver(positions=positions, gap=GAP_S)
    driver.work(live[:cut])
    before = driver.idle(4)
    assert give(driver, seed_of(history, positions=positions))["trips"] == 12
    assert driver.outcome == before
    driver.restart()
    found = without_place_ids(settled(driver, live[cut:] + later))
    expected = without_place_ids(
        direct_outcome(history + live + later, positions=positions, gap=GAP_S)
    )
    assert found.predictions["a"][4:] == expected.predictions["a"][16:]
    assert found.regret["a"][3:] == expected.regret["a"][15:]

    def picks(outcome):
        updates = outcome.updates.get("a", [])[-len(found.updates.get("a", [])) :]
        return [(each["time"], each["travelled_m"]) for each in updates]

    assert picks(found) == picks(expected)


def test_places_keep_their_ids_through_seeds():
    driver = Driver()
    settled(driver, commute("a", range(60, 63)))
    old = {(each["lat"], each["lon"]): each["end_place"] for each in driver.outcome.regret["a"][2:]}
    give(driver, seed_of(commute("a", range(3), work=GYM)))
    give(driver, seed_of(commute("a", range(3, 6), work=ELSEWHERE)))
    driver.restart()
    *later, to_gym, _ = settled(driver, commute("a", [63]) + commute("a", [64], work=GYM)).regret[
        "a"
    ][-4:]
    assert {(each["lat"], each["lon"]): each["end_place"] for each in later} == old
    assert to_gym["end_place"] == 2
    assert not any(each["merged_places"] or each["dropped_places"] for each in later)


def test_the_next_regret_event_names_the_places_that_a_seed_has_joined():
    north, between = (WORK[0] + 0.0022, WORK[1]), (WORK[0] + 0.0011, WORK[1])
    driver = Driver()
    live = commute("a", [60, 61]) + commute("a", [62, 63], work=north)
    regret = settled(driver, live).regret["a"]
    older, newer = regret[2]["end_place"], regret[6]["end_place"]
    give(driver, seed_of(commute("a", range(57, 60), work=between)))
    driver.restart()
    first, second = settled(driver, commute("a", [64], work=north)).regret["a"][-2:]
    assert first["merged_places"] == [{"from": newer, "into": older}]
    assert (first["end_place"], second["merged_places"]) == (older, [])
    assert not any(key.endswith(b"~retired") for key in driver.store.entries)


def test_a_second_seed_changes_no_byte_and_a_restart_reads_on_from_the_receipt():
    driver, seed = Driver(), seed_of(commute("a", range(5)))
    assert give(driver, seed, seed) == {"unchanged": 1, "trips": 0, "erased_trips": 0}
    state = dict(driver.store.entries)
    driver.restart()
    assert driver.engine.seeds.next_offset("topic") == 2
    assert driver.engine.seeds.next_offset("the topic, made again") == 0
    give(driver, seed)
    assert {key for key in state if driver.store.entries[key] != state[key]} == {LAST_SEED_KEY}
    assert driver.tally["seeded_trips"] == 10


def test_no_seed_brings_back_what_is_erased():
    driver = Driver()
    driver.forget("a", at(3))
    assert give(driver, seed_of(commute("a", range(5)))) == {
        "changed": 1,
        "trips": 4,
        "erased_trips": 6,
    }
    driver.restart()
    assert settled(driver, commute("a", [5])).predictions["a"][0]["trips_seen"] == 4


@pytest.mark.parametrize(
    "value",
    [
        None,
        b"no seed",
        zlib.compress(b"[2, 0]"),
        zlib.compress(b" " * 10**7),
        *(
            zlib.compress(orjson.dumps([1, "job", [trip]]))
            for trip in (
                [None, None, 0, None, None],
                [None, [1, 5, 0, [91, 0]], 0, None, None],
                [None, [1, 2**63 - 1, 0, [1, 0]], 0, None, None],
                [None, [1, 5, 0, [1, 0]], 0, None, "c2hvcnQ="],
            )
        ),
    ],
    ids=range(8),
)
def test_a_record_that_is_no_seed_is_logged_and_passed_over(value, caplog):
    driver = Driver()
    assert give(driver, value, seed_of(commute("a", [0])))["trips"] == 2
    assert "offset 0 is of no format" in caplog.text


def test_a_sale_keeps_the_new_owners_trips_and_no_trace_of_the_old_places():
    first, second = commute("a", range(5)), commute("a", range(5, 9), home=GYM, work=ELSEWHERE)
    driver = Driver()
    settled(driver, first + second[:-5])
    driver.forget("a", at(5), is_whole=False)
    driver.work()
    driver.restart()
    found = settled(driver, second[-5:] + first)
    assert driver.tally["erased_vehicles"] == 1
    assert driver.tally["erased_events"] == len(first)
    expected = without_place_ids(direct_outcome(second))
    assert without_place_ids(found).predictions["a"][-2:] == expected.predictions["a"][-2:]
    assert without_place_ids(found).regret["a"][-3:] == expected.regret["a"][-3:]
    assert set(found.regret["a"][-3]["dropped_places"]) == {0, 1}
    kept = past_of(StoredVehicle("a", driver.rules.vehicles, driver.store).tracked)
    assert {trip.end.position for trip in kept} == {GYM, ELSEWHERE}


def test_a_sale_leaves_the_trip_under_way_to_end_by_silence():
    records = tracked_commute("a", range(4))
    driver = Driver(positions="cut", gap=GAP_S)
    driver.work(records)
    driver.forget("a", at(2), is_whole=False)
    last = driver.idle(4000).regret["a"][-1]
    assert (last["trip_number"], last["lat"], last["lon"]) == (4, *HOME)
    routes = StoredVehicle("a", driver.rules.vehicles, driver.store).tracked.routes()
    assert len(routes.rows) == 4
    assert routes.rows["local_start_s"].min() >= at(2).timestamp()


def test_a_sale_after_the_last_trip_erases_all():
    driver = Driver()
    settled(driver, commute("a", range(3), work=WORK))
    driver.forget("a", at(4), is_whole=False)
    driver.work()
    assert list(driver.store.entries) == [b"ia"]


def test_a_bug_in_relearning_costs_a_seed_but_stops_no_erasure(monkeypatch, caplog):
    def fail(*_, **__):
        raise ZeroDivisionError(HOME)

    driver, seed = Driver(), seed_of(commute("a", range(3)))
    settled(driver, commute("a", range(3, 6)))
    monkeypatch.setattr(teaching, "_taught", fail)
    assert give(driver, seed) == {"failed": 1}
    assert settled(driver, commute("a", [6])).regret["a"][-1]["trip_number"] == 8
    driver.forget("a", at(4), is_whole=False)
    driver.work()
    assert not any(key.startswith(b"v") for key in driver.store.entries)
    assert caplog.text.count("raised ZeroDivisionError") == 2
    assert str(HOME) not in caplog.text
