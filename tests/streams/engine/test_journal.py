"""Live fixes go through the live table and the journal, and give what a direct run gives."""

import json
import random
import threading
from collections import Counter
from datetime import timedelta
from itertools import zip_longest

import pytest

from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome, without_journal
from tests.support.records import GYM, HOME, WORK, at, drive, end, fix, start, tracked_commute
from tests.support.traces import keys_with_traces
from tripcast.model.en_route.model import EnRouteModel
from tripcast.model.en_route.open_trip import OpenTrip
from tripcast.model.en_route.scored import score_updates
from tripcast.schemas.events import FixRun
from tripcast.schemas.fix_rows import FIX
from tripcast.streams.state import live_scoring
from tripcast.streams.state.journal import SNAPSHOT_EVERY_S, Journal
from tripcast.streams.state.keys import JOURNAL_PREFIX, purge_key
from tripcast.streams.state.rewriting import StoredVehicle
from tripcast.streams.state.store import MemoryStore

SETTINGS = {"positions": "cut", "gap": 900}
LONG_SILENCE_S = 1000
CLINIC, CABIN = (57.812345, 12.134567), (57.867891, 12.213579)


def in_turns(*tracks):
    return [record for turn in zip_longest(*tracks) for record in turn if record]


def one_by_one(driver, records):
    for record in records:
        driver.publish([record])
        driver.work_quietly(after_s=0.1)


def changed(records, **fields):
    return [r._replace(value=json.dumps(json.loads(r.value) | fields).encode()) for r in records]


def position_of(record):
    fields = json.loads(record.value)
    return fields["lat"], fields["lon"]


def whole_vehicle(entries, rules, vehicle_id):
    store = MemoryStore()
    store.write(without_journal(entries, rules.vehicles))
    return StoredVehicle(vehicle_id, rules.vehicles, store).tracked.to_bytes()


def zones_file(folder):
    """A circle at the gym, and a square at work."""
    lat, lon = WORK
    square = [(lon + east / 200, lat + north / 400) for east, north in ((-1, -1), (1, -1), (1, 1))]
    shapes = {
        "gym": ({"type": "Point", "coordinates": GYM[::-1]}, {"radius_m": 300}),
        "work": (
            {"type": "Polygon", "coordinates": [[*square, (lon - 0.005, lat + 0.0025), square[0]]]},
            {},
        ),
    }
    features = [
        {"type": "Feature", "geometry": shape, "properties": {"name": name, **more}}
        for name, (shape, more) in shapes.items()
    ]
    path = folder / "zones.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def errand(vehicle_id, day):
    """With the tracker always on, and stops that are too short to end a trip outside a zone."""
    records, time = [], at(day, 8)
    for origin, destination in ((HOME, WORK), (WORK, GYM), (GYM, HOME)):
        records += drive(vehicle_id, time, origin, destination)[:-1]
        records += drive(vehicle_id, time + timedelta(minutes=10), *[destination] * 2, 3)[:-1]
        time += timedelta(minutes=13)
    return records + drive(vehicle_id, time, HOME, HOME, 15)


@pytest.fixture
def taken(monkeypatch):
    """How many runs of each vehicle the live table has taken."""
    counts, add = Counter(), Journal.add

    def counting(journal, run):
        counts[run.vehicle_id] += 1
        add(journal, run)

    monkeypatch.setattr(Journal, "add", counting)
    return counts


@pytest.mark.parametrize("seed", range(8))
def test_a_live_fleet_gives_what_a_direct_run_does(seed, tmp_path, taken):
    rng = random.Random(seed)
    wild = tracked_commute("wild", range(2))
    wild[20::25] = changed(wild[20::25], lat=10.0)
    named = [
        r for n in range(3) for r in changed(drive("named", at(n), HOME, GYM), trip_id=f"t{n}")
    ]
    carrying = tracked_commute("carrying", range(2))
    carrying = changed(carrying[:45], driver="first") + changed(carrying[45:], driver="second")
    tracks = tracked_commute("plain", range(2)), errand("van", 0), wild, named, carrying
    records = in_turns(*tracks)
    settings = SETTINGS | ({"zones_file": zones_file(tmp_path)} if seed % 2 else {})
    settings |= {"carry": ["driver"]} if seed % 4 < 2 else {}

    driver = Driver(**settings)
    driver.publish(records)
    while driver.engine.inbox.positions != (len(records),):
        driver.now_s += rng.choice([0.1, 0.1, 0.1, 4])
        driver.fetch([rng.choice([1, 3, 5, 12])])
        driver.step()
        if rng.random() < 0.04:
            driver.restart()
        elif rng.random() < 0.1:
            driver.engine.vehicles.keep_within(rng.choice([0, 60_000, 120_000]))
    found, expected = driver.idle(LONG_SILENCE_S), direct_outcome(records, **settings)
    assert_same(found, expected)
    assert len(taken) == len(tracks) and min(taken.values()) > 20
    for name in ("wild_fixes", "parked_fixes", "repeat_fixes"):
        assert driver.tally[name] == expected.tally[name]
    for vehicle_id in taken:
        ours = whole_vehicle(driver.store.entries, driver.rules, vehicle_id)
        assert ours == whole_vehicle(expected.state, driver.rules, vehicle_id)


@pytest.mark.parametrize("seed", range(6))
def test_a_followed_fleet_gives_what_a_direct_run_does(seed, tmp_path, taken):
    rng = random.Random(seed)
    plain, wild, carrying = (
        tracked_commute(name, range(2), with_trips=True) for name in ("plain", "wild", "carrying")
    )
    wild[20::25] = changed(wild[20::25], lat=10.0)
    carrying = changed(carrying[:45], driver="first") + changed(carrying[45:], driver="second")
    records = in_turns(plain, wild, carrying)
    settings = {"positions": "follow", "carry": ["driver"]}
    settings |= {"zones_file": zones_file(tmp_path)} if seed % 2 else {}

    driver, unsent = Driver(**settings), records.copy()
    while unsent:
        count = rng.choice([1, 3, 5, 12])
        driver.publish(unsent[:count])
        del unsent[:count]
        driver.work_quietly(after_s=rng.choice([0.1, 0.1, 0.1, 4]))
        if rng.random() < 0.04:
            driver.restart()
        elif rng.random() < 0.1:
            driver.engine.vehicles.keep_within(rng.choice([0, 60_000, 120_000]))
    found, expected = driver.idle(4), direct_outcome(records, **settings, batch_events=1)
    assert_same(found, expected)
    assert {each["carried"]["driver"] for each in found.updates["carrying"]} == {"first", "second"}
    assert len(taken) == 3 and min(taken.values()) > 20
    for vehicle_id in taken:
        ours = whole_vehicle(driver.store.entries, driver.rules, vehicle_id)
        assert ours == whole_vehicle(expected.state, driver.rules, vehicle_id)


@pytest.mark.parametrize("how", ["forgotten", "private fix", "private end"])
def test_an_erasure_reaches_the_journal_of_followed_fixes(how):
    driver = Driver(positions="follow")
    driver.work(
        [start(car, None, at(0, 8), origin) for car, origin in (("a", CLINIC), ("b", HOME))]
    )
    secret, other = drive("a", at(0, 8), CLINIC, CABIN), drive("b", at(0, 8), HOME, WORK)
    positions = list(map(position_of, secret))
    for first in range(20):
        driver.work([secret[first], other[first]])
    holding = keys_with_traces(driver.store.entries, positions)
    assert any(key.startswith(JOURNAL_PREFIX) for key in holding)
    if how == "forgotten":
        driver.forget("a", at(1))
    elif how == "private fix":
        driver.publish(changed(secret[20:21], private=True))
    else:
        driver.publish([end("a", None, at(0, 8, 10), CABIN, private=True)])
    driver.wait(4)
    assert not keys_with_traces(driver.store.entries, positions)
    assert list(Journal(driver.store).unstored) == ["b"]


@pytest.mark.parametrize("mode", ["cut", "off"])
def test_followed_fixes_are_kept_by_a_worker_in_another_mode(mode):
    records = tracked_commute("a", range(1), with_trips=True)[:20]
    before, after = Driver(positions="follow"), Driver(positions=mode)
    one_by_one(before, records)
    assert Journal(before.store).unstored
    after.store.write(before.store.entries)
    after.restart()
    after.wait(2 * SNAPSHOT_EVERY_S)
    assert not list(after.store.scan(JOURNAL_PREFIX))
    expected = direct_outcome(records, positions="follow").state
    assert whole_vehicle(after.store.entries, before.rules, "a") == whole_vehicle(
        expected, before.rules, "a"
    )


@pytest.mark.parametrize("mode", ["cut", "off"])
def test_fixes_that_were_held_are_taken_by_a_worker_in_another_mode(mode):
    records = tracked_commute("a", range(1), with_trips=True)[:20]
    before, after = Driver(positions="follow"), Driver(positions=mode)
    before.work(records[:10])
    # They wait for a start that has not been fetched.
    before.publish([*records[10:], start("b", None, at(0, 8), HOME)])
    before.fetch([0, 0, 10])
    before.step()
    assert len(before.engine.held) == 10
    after.store.write(before.store.entries)
    after.topics = {kind: before.topics[kind] for kind in after.kinds}
    after.positions = [before.positions[kind] for kind in after.kinds]
    after.restart()
    assert not after.idle(10).dead_letters
    assert not after.engine.held


def test_a_batch_of_ordinary_fixes_is_one_record_and_each_update_one_more():
    cars = [f"car-{number}" for number in range(20)]
    records, driver = (
        in_turns(*(drive(car, at(0, 8), HOME, WORK) for car in cars)),
        Driver(**SETTINGS),
    )
    driver.work(records[:200])
    for first, updates in ((200, 20), (220, 0)):
        driver.publish(records[first : first + 20])
        driver.fetch()
        batch = driver.engine.step(driver.now_s)
        driver.store.write(batch.writes)
        assert sum(map(len, batch.outputs)) == updates
        assert len(batch.writes) == 1 + updates


def test_the_journal_stays_short_and_empties_when_the_fixes_cease():
    cars = [f"car-{number}" for number in range(10)]
    records = in_turns(*(drive(car, at(0), HOME, HOME, 30, every_s=3) for car in cars))
    driver, keys = Driver(**SETTINGS), set()
    for first in range(0, len(records), len(cars)):
        driver.publish(records[first : first + len(cars)])
        driver.work_quietly(after_s=3)
        keys.update(key for key, _ in driver.store.scan(JOURNAL_PREFIX))
    assert 50 < len(keys) < 1.2 * SNAPSHOT_EVERY_S / 3
    driver.wait(4 * SNAPSHOT_EVERY_S)
    assert not list(driver.store.scan(JOURNAL_PREFIX))


@pytest.mark.parametrize("how", ["forgotten", "forgotten after a restart", "private"])
@pytest.mark.parametrize("has_ended", [False, True], ids=["under way", "stored since"])
def test_an_erasure_reaches_the_journal_and_spares_the_others(how, has_ended):
    secret, other = drive("a", at(0, 8), CLINIC, CABIN), drive("b", at(0, 8), HOME, WORK)
    driver, positions = Driver(**SETTINGS), list(map(position_of, secret))
    for first in range(20):
        driver.work([secret[first], other[first]])
    if has_ended:  # A repeat is not ordinary, so its vehicle is stored.
        driver.work([secret[19]])
    assert any(
        k.startswith(JOURNAL_PREFIX) for k in keys_with_traces(driver.store.entries, positions)
    )
    if how == "private":
        driver.publish(changed(secret[20:21], private=True))
    else:
        driver.forget("a", at(1))
    if "restart" in how:
        driver.restart()
    driver.fetch()
    batch = driver.engine.step(driver.now_s)
    driver.store.write(batch.writes)
    assert purge_key(JOURNAL_PREFIX) in batch.writes
    assert not keys_with_traces(driver.store.entries, positions)

    driver.positions = driver.engine.inbox.positions
    driver.restart()
    driver.work(other[20:])
    expected = direct_outcome(other, **SETTINGS)
    found = driver.idle(LONG_SILENCE_S)
    assert (found.updates["b"], found.regret) == (expected.updates["b"], expected.regret)


def test_fixes_are_taken_again_under_the_settings_that_they_came_under():
    fixes = drive("a", at(0, 8), HOME, WORK) + drive("a", at(0, 8, 10), WORK, WORK, 3)[1:]
    before, after = Driver(**SETTINGS), Driver(**SETTINGS, stop_s=60, update_interval_s=1)
    one_by_one(before, fixes)
    assert Journal(before.store).unstored
    after.store.write(before.store.entries)
    after.restart()
    after.engine.vehicles.snapshot("a")
    after.step()
    assert not after.outcome.count() and not Journal(after.store).unstored
    assert not after.engine.vehicles["a"].needs_review
    ours = whole_vehicle(after.store.entries, before.rules, "a")
    assert ours == whole_vehicle(before.store.entries, before.rules, "a")


def test_a_worker_that_no_longer_cuts_still_stores_what_the_journal_has():
    before, after = Driver(**SETTINGS), Driver()
    one_by_one(before, drive("a", at(0, 8), HOME, WORK)[:20])
    after.store.write(before.store.entries)
    after.restart()
    after.wait(2 * SNAPSHOT_EVERY_S)
    assert not list(after.store.scan(JOURNAL_PREFIX))
    assert whole_vehicle(after.store.entries, before.rules, "a") == whole_vehicle(
        before.store.entries, before.rules, "a"
    )


def test_a_bug_in_scoring_one_trip_costs_the_others_of_its_batch_nothing(monkeypatch):
    ours, theirs = (drive(car, at(0, 8), HOME, WORK) for car in "ab")
    prepared_for = OpenTrip.prepared_for

    def prepared_or_fail(trip, *rest):
        if trip.start.vehicle_id == "a" and trip.latest_update:
            raise ZeroDivisionError
        return prepared_for(trip, *rest)

    expected = direct_outcome(theirs, **SETTINGS)
    monkeypatch.setattr(OpenTrip, "prepared_for", prepared_or_fail)
    driver = Driver(**SETTINGS)
    for pair in zip(ours, theirs, strict=True):
        driver.work(pair)
    found = driver.idle(LONG_SILENCE_S)
    assert {letter["reason"] for letter in found.dead_letters} == {"model_error"}
    assert found.updates["b"] == expected.updates["b"]


@pytest.mark.parametrize("turns", [12, 2], ids=["large", "beside a start or an end"])
def test_a_batch_is_scored_on_another_thread_with_the_same_result(taken, monkeypatch, turns):
    threads = set()

    def watched(*arguments):
        threads.add(threading.current_thread())
        return score_updates(*arguments)

    monkeypatch.setattr(live_scoring, "score_updates", watched)
    cars = [f"car-{number}" for number in range(30)]
    tracks = [drive(car, at(0, 8, n % 9), HOME, (WORK, GYM)[n % 2]) for n, car in enumerate(cars)]
    records = in_turns(*([None] * turns_late + each for turns_late, each in enumerate(tracks)))
    driver = Driver(**SETTINGS)
    for first in range(0, len(records), turns * len(cars)):
        driver.work(records[first : first + turns * len(cars)])
    assert taken.total() >= len(cars)
    assert threads - {threading.main_thread()}
    assert_same(driver.idle(LONG_SILENCE_S), direct_outcome(records, **SETTINGS))


def test_an_entry_fits_in_a_kafka_record_however_long_the_ids_are():
    journal, writes, fixes = Journal(MemoryStore()), {}, bytes(3 * FIX.itemsize)
    runs = [FixRun(f"{number:\x01>256}", "\x02" * 256, fixes) for number in range(1000)]
    for run in filter(journal.reserve, runs):
        journal.add(run)
    journal.flush(writes)
    assert 500_000 < max(map(len, writes.values())) < 700_000
    assert journal.reserve(runs[-1])


def test_a_bug_in_one_update_costs_only_its_fix(monkeypatch):
    ours, theirs = (drive(car, at(0, 8), HOME, WORK) for car in "ab")
    write, fateful_us = EnRouteModel.write, round(at(0, 8, 6).timestamp() * 1e6)

    def write_or_fail(*arguments):
        fix, update = write(*arguments)
        if (fix.vehicle_id, fix.time_us) == ("a", fateful_us):
            raise ZeroDivisionError
        return fix, update

    expected = direct_outcome([*ours[:18], *ours[19:], *theirs], **SETTINGS)
    monkeypatch.setattr(EnRouteModel, "write", write_or_fail)
    driver = Driver(**SETTINGS)
    for pair in zip(ours, theirs, strict=True):
        driver.work(pair)
    found = driver.idle(LONG_SILENCE_S)
    assert [letter["reason"] for letter in found.dead_letters] == ["model_error"]
    assert (found.updates, found.regret) == (expected.updates, expected.regret)


def test_with_little_memory_trips_stay_while_their_models_go(monkeypatch):
    cars = [f"car-{number}" for number in range(30)]
    driver, loads = Driver(**SETTINGS, cache_mib=1), []
    driver.work([record for car in cars for record in tracked_commute(car, range(20))])
    records = in_turns(*(drive(car, at(20, 8), HOME, WORK) for car in cars))
    driver.work(records[:300])
    read = driver.store.read
    monkeypatch.setattr(driver.store, "read", lambda keys: loads.extend(keys) or read(keys))
    for first in range(300, 600, 30):
        driver.work_quietly(0.1), driver.publish(records[first : first + 30])
    assert len(driver.work().updates["car-0"]) == 40 * 15 + 9
    assert not [key for key in loads if key.endswith(b"\xffos")]
    assert driver.engine.vehicles.cached_bytes <= 2**20
    assert not driver.engine.vehicles["car-0"].tracked.has_loaded_model


def test_a_believable_ignition_off_is_told_within_sixteen_seconds_of_silence():
    driver = Driver(positions="cut")
    for day in range(5):
        arrival = at(day, 8, 10)
        driver.work(drive("a", at(day, 8), HOME, WORK, every_s=5, ignition=True, speed_kmh=40))
        for seconds, ignition in ((5, True), (10, False)):
            time = arrival + timedelta(seconds=seconds)
            driver.work([fix("a", None, time, WORK, ignition=ignition, speed_kmh=0)], after_s=0.5)
        for _ in range(32):
            driver.work_quietly(after_s=0.5)
        assert [each["type"] for each in driver.outcome.stops["a"]].count("arrived") == day + 1


def test_many_starts_at_once_push_no_trip_out_of_memory(monkeypatch):
    driving, starting = ([f"{name}-{number}" for number in range(12)] for name in ("van", "car"))
    driver, loads = Driver(**SETTINGS, cache_mib=1), []
    driver.work([record for car in starting for record in tracked_commute(car, range(40))])
    records = in_turns(*(drive(van, at(40, 8), HOME, WORK) for van in driving))
    for first in range(0, 120, 12):
        driver.work(records[first : first + 12])
    read = driver.store.read
    monkeypatch.setattr(driver.store, "read", lambda keys: loads.extend(keys) or read(keys))
    driver.work(in_turns(*(drive(car, at(40, 8), HOME, WORK)[:6] for car in starting)))
    assert len(driver.work(records[120:132]).predictions["car-0"]) == 81
    assert not [key for key in loads if b"van" in key and key.endswith(b"\xffos")]
