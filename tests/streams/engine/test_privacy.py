"""Private trips, erased periods and keep_days, in each mode. Every write is searched."""

import random
from datetime import timedelta

import orjson
import pytest

from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome, without_place_ids
from tests.support.records import HOME, WORK, at, drive, end, fix, start, trip
from tests.support.traces import has_trace, keys_with_traces
from tripcast.model.relearning.past import Moment, PastTrip, past_of
from tripcast.schemas.events import Kind
from tripcast.schemas.times import DAY_S
from tripcast.streams.engine.inbox import Record
from tripcast.streams.state.keys import purge_key, vehicle_prefix
from tripcast.streams.state.rewriting import StoredVehicle
from tripcast.streams.state.seeds import Seed

CLINIC, CABIN = (57.812347, 12.214563), (57.853219, 12.287654)
MODES = "off", "follow", "cut"
# By default the cutter waits three hours for a moving vehicle, which is slow to tick through.
GAP_S = 900


class Watched(Driver):
    """Keeps all that was ever written, as a changelog does."""

    def __init__(self, **settings):
        self.writes = []
        super().__init__(gap=GAP_S, **settings)
        write = self.store.write
        self.store.write = lambda writes: (self.writes.extend(writes.items()), write(writes))

    def settle(self, records=()):
        self.work(records)
        self.work(after_s=3)
        return self.idle(4000) if self.rules.vehicles.cut else self.outcome

    def trickle(self, records):
        """One at a time, with a restart after each, so that whatever can be held is stored."""
        for record in records:
            self.work([record])
            self.restart()
            self.work(after_s=3)
            self.work(after_s=3)

    def learned(self):
        past = past_of(StoredVehicle("a", self.rules.vehicles, self.store).tracked)
        return [each.first_us for each in past]

    def holds(self, records):
        return keys_with_traces(self.store.entries, positions_in(records))


def journey(mode, time, origin, destination, trip_id=None):
    fixes = drive("a", time, origin, destination, every_s=60)
    first, last = trip("a", trip_id, time, origin, destination, minutes=10)
    return {"off": [first, last], "follow": [first, *fixes, last], "cut": fixes}[mode]


def workdays(mode, days):
    legs = (8, HOME, WORK), (17, WORK, HOME)
    return [
        each for day in days for hour, *way in legs for each in journey(mode, at(day, hour), *way)
    ]


def errand(mode, day=2, trip_id=None):
    return journey(mode, at(day, 20), CLINIC, CABIN, trip_id)


def marked(records, which=slice(None)):
    records = list(records)
    records[which] = [
        each._replace(value=orjson.dumps(orjson.loads(each.value) | {"private": True}))
        for each in records[which]
    ]
    return records


def positions_in(records):
    return [(each["lat"], each["lon"]) for each in (orjson.loads(one.value) for one in records)]


def published(outcome):
    return orjson.dumps(
        [outcome.predictions, outcome.regret, outcome.updates, outcome.dead_letters]
    )


def us(time):
    return int(time.timestamp() * 1e6)


def regret_of(records, mode):
    return without_place_ids(direct_outcome(records, positions=mode, gap=GAP_S)).regret["a"]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("which", [slice(None), slice(1)], ids=["all", "first"])
@pytest.mark.parametrize("trip_id", [None, "errand"])
def test_a_private_trip_is_as_if_it_had_never_been(mode, which, trip_id):
    before, after = workdays(mode, range(3)), workdays(mode, [3])
    private = marked(errand(mode, trip_id=trip_id), which)
    expected = direct_outcome(before + after, positions=mode, gap=GAP_S)
    assert_same(direct_outcome(before + private + after, positions=mode, gap=GAP_S), expected)

    driver = Watched(positions=mode)
    driver.work(before)
    driver.trickle(private)
    found = driver.settle(after)
    assert found.regret == expected.regret
    assert not has_trace(published(found), positions_in(private))
    assert not any(has_trace(value or b"", positions_in(private)) for _, value in driver.writes)
    assert driver.tally["private_events"] == len(private)


@pytest.mark.parametrize(
    ("mode", "index"), [("off", 1), ("follow", 6), ("follow", 12), ("cut", 6), ("cut", 10)]
)
def test_a_trip_that_turns_private_is_wiped_and_no_replay_restores_it(mode, index):
    before, after = workdays(mode, range(3)), workdays(mode, [3])
    private = marked(errand(mode), slice(index, index + 1))
    driver = Watched(positions=mode)
    driver.work(before)
    driver.trickle(private[:index])
    assert driver.holds(private)
    count = driver.outcome.count()
    driver.trickle(private[index:])
    assert not driver.holds(private)
    assert (purge_key(vehicle_prefix("a")), None) in driver.writes
    assert driver.settle(errand(mode)).count() == count
    assert not driver.holds(private)
    assert without_place_ids(driver.settle(after)).regret["a"] == regret_of(before + after, mode)


@pytest.mark.parametrize(("mode", "index"), [("off", 0), ("off", 1), ("follow", 5), ("cut", 5)])
def test_a_mark_that_comes_late_unlearns_the_trip(mode, index):
    driver = Watched(positions=mode)
    driver.settle(workdays(mode, range(3)) + errand(mode) + workdays(mode, [3]))
    assert us(at(2, 20)) in driver.learned()
    driver.settle(marked(errand(mode))[index : index + 1])
    assert len(driver.learned()) == 8
    driver.settle(errand(mode))
    assert not driver.holds(errand(mode))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", range(4))
def test_marks_give_the_same_however_the_topics_are_fetched(mode, seed):
    chance, records, public, secret = random.Random(seed), [], [], []
    for hour in range(24):
        trip_id = f"trip-{hour}" if seed % 2 else None
        if chance.random() < 0.5:
            hidden = journey(mode, at(0, hour), CLINIC, CABIN, trip_id)
            index = chance.choice([0, 0, len(hidden) // 2, len(hidden) - 1])
            records += marked(hidden, slice(index, chance.choice([index + 1, None])))
            secret += hidden
        else:
            shown = journey(mode, at(0, hour), *chance.sample([HOME, WORK], 2), trip_id)
            records, public = records + shown, public + shown
    driver = Watched(positions=mode, batch_events=chance.choice([3, 50]))
    driver.publish(records)
    for _ in range(100):
        driver.fetch([chance.choice([0, 1, 9]) for _ in Kind])
        driver.step()
        if chance.random() < 0.2:
            driver.restart()
    found = driver.settle()
    assert_same(found, direct_outcome(records, positions=mode, gap=GAP_S))
    assert without_place_ids(found).regret["a"] == regret_of(public, mode)
    assert not driver.holds(secret)


def test_a_private_end_that_overtakes_its_start_hides_it():
    first, last = errand("off", trip_id="errand")
    driver = Watched()
    driver.trickle([*marked([last]), first])
    assert driver.outcome.count() == 0
    assert not driver.holds([first])
    assert driver.engine.vehicles.peek("a") is None


def test_a_lost_end_on_either_side_mixes_no_trips():
    lost, errand_start, errand_end = start("a", None, at(0, 8), HOME), *errand("off", day=0)
    records = [
        lost,
        *marked([errand_start]),
        errand_end,
        *marked([start("a", None, at(1, 7), CABIN)]),
    ]
    found = direct_outcome(records + workdays("off", [1]))
    assert [(each["lat"], each["lon"]) for each in found.regret["a"]] == [WORK, HOME]


def test_a_switch_that_is_on_while_parked_costs_neither_neighbour():
    night = [
        fix("a", None, at(0, 17, 25) + timedelta(minutes=minute), HOME, private=True)
        for minute in range(0, 875, 2)
    ]
    found = direct_outcome(workdays("cut", [0]) + night + workdays("cut", [1]), positions="cut")
    assert [(each["lat"], each["lon"]) for each in found.regret["a"]] == [WORK, HOME] * 2


@pytest.mark.parametrize(
    ("minutes", "parked", "is_over"),
    [
        (3, {}, False),
        (12, {}, True),
        (3, {"ignition": False}, True),
        (12, {"ignition": True}, False),
    ],
)
def test_a_private_trip_lasts_until_the_vehicle_has_really_stopped(minutes, parked, is_over):
    ignition = {"ignition": True} if parked else {}
    records = marked(drive("a", at(0, 8), CLINIC, HOME, **ignition), slice(1))
    records += [fix("a", None, at(0, 8, 11 + each), HOME, **parked) for each in range(minutes)]
    records += drive("a", at(0, 8, 11 + minutes), HOME, WORK, **ignition)
    assert bool(direct_outcome(records, positions="cut").regret) == is_over


@pytest.mark.parametrize(("which", "is_over"), [(slice(1), False), (slice(None), True)])
def test_a_dead_zone_ends_a_private_trip_only_if_its_marks_end_there(which, is_over):
    records = marked(drive("a", at(0, 8), CABIN, CLINIC, speed_kmh=70), which)
    records += drive("a", at(0, 8, 50), WORK, HOME, speed_kmh=70)
    assert bool(direct_outcome(records, positions="cut").regret) == is_over


@pytest.mark.parametrize("mode", MODES)
def test_no_dead_letter_quotes_a_private_trip(mode):
    kind = Kind.END if mode == "off" else Kind.POSITION
    broken = [
        end("b", None, "noon", CLINIC, private="yes"),
        (whole := end("c", None, at(2, 20), CLINIC, private=True))._replace(value=whole.value[:-1]),
        end("a", None, "noon", CABIN),
        end("public", None, "noon", WORK),
    ]
    driver = Watched(positions=mode)
    driver.work(marked(errand(mode))[:1])
    letters = driver.settle([each._replace(kind=kind) for each in broken]).dead_letters
    assert len(letters) == 4
    assert [each["key"] for each in letters if each["value"]] == ["public"]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("minutes", [(-60, 60), (-60, 5), (5, 60), (4, 6)], ids=str)
def test_a_period_takes_every_trip_that_touches_it_for_good(mode, minutes):
    before, secret, after = workdays(mode, range(3)), errand(mode), workdays(mode, [3])
    period = [at(2, 20, each) for each in minutes]
    driver = Watched(positions=mode)
    driver.settle(before + secret + after)
    assert driver.holds(secret)
    driver.forget_period("a", *period)
    count = driver.settle().count()
    assert not driver.holds(secret)
    driver.restart()
    assert driver.settle(secret).count() == count
    assert not driver.holds(secret)
    assert len(driver.learned()) == 8

    fresh = Watched(positions=mode)
    fresh.forget_period("a", *period)
    found = fresh.settle(before + secret + after)
    assert not fresh.holds(secret)
    assert mode == "cut" or not has_trace(published(found), positions_in(secret))
    assert without_place_ids(found).regret["a"] == regret_of(before + after, mode)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("is_whole", [True, False])
@pytest.mark.parametrize("has_run", [True, False], ids=["live", "replayed"])
def test_an_erasure_inside_a_trip_takes_the_rest_of_it(mode, is_whole, has_run):
    old, after = workdays(mode, range(3)) + errand(mode), workdays(mode, [3])
    cut = len(old) - len(errand(mode)) // 2
    driver = Watched(positions=mode)
    driver.now_s = at(2, 20, 5).timestamp()
    if has_run:
        driver.work(old[:cut])
    driver.forget("a", at(2, 20, 5) + timedelta(seconds=30), is_whole=is_whole)
    count = driver.work(after_s=DAY_S).count()
    assert not driver.holds(errand(mode))
    driver.restart()
    assert driver.settle(old[cut:] if has_run else old).count() == count
    assert driver.settle(old).count() == count
    assert not driver.holds(errand(mode))
    assert driver.engine.vehicles.peek("a") is None
    driver.settle(after)
    assert driver.learned() == [us(at(3, 8)), us(at(3, 17))]


def test_several_periods_hold_against_a_seed_even_if_the_topic_loses_them():
    driver = Watched()
    driver.settle(workdays("off", range(6)))
    for day in (3, 1):
        driver.forget_period("a", at(day), at(day + 1))
        driver.work()
    driver.settle(marked(errand("off", day=4)))
    driver.erasures.clear()
    driver.restart()
    trips = [
        PastTrip(
            Moment(2 * n, us(time), 0, CLINIC), Moment(2 * n + 1, us(time) + 6 * 10**8, 0, CABIN), 0
        )
        for n, time in enumerate([at(1, 12), at(2, 12), at(2, 23, 55), at(4, 20)])
    ]
    seed = Record(0, b"a", Seed("job", trips).to_bytes(), int(driver.now_s * 1e6))
    driver.engine.seeds.add("topic", [seed])
    driver.settle(workdays("off", range(6)))
    days = [(each - us(at(0))) // (DAY_S * 10**6) for each in driver.learned()]
    assert days == [0, 0, 2, 2, 2, 4, 4, 5, 5]


@pytest.mark.parametrize(("mode", "index"), [("off", 1), ("follow", 6), ("cut", 6)])
def test_a_seeded_trip_goes_when_the_feed_brings_it_as_a_private_one(mode, index):
    driver = Watched(positions=mode)
    driver.settle(workdays(mode, range(3)))
    moments = Moment(0, us(at(2, 20)), 0, CLINIC), Moment(1, us(at(2, 20, 10)), 0, CABIN)
    seed = Seed("job", [PastTrip(*moments, 0)]).to_bytes()
    driver.engine.seeds.add("topic", [Record(0, b"a", seed, int(driver.now_s * 1e6))])
    driver.work()
    assert len(driver.learned()) == 7
    driver.trickle(marked(errand(mode), slice(index, index + 1)))
    driver.idle(1000)
    assert len(driver.learned()) == 6
    assert not driver.holds(errand(mode))


def test_a_route_that_began_at_an_erased_end_goes_too():
    driver = Watched(positions="follow")
    onward = journey("follow", at(3, 8), HOME, WORK)
    driver.settle([*errand("follow"), start("a", None, at(3, 8), None), *onward[1:]])
    driver.forget("a", at(3), is_whole=False)
    driver.work()
    assert driver.learned() == [us(at(3, 8))]
    assert not driver.holds(errand("follow"))


@pytest.mark.parametrize("mode", MODES)
def test_keep_days_erases_old_trips_each_day_and_refuses_them_again(mode):
    driver = Watched(positions=mode, keep_days=3)
    driver.now_s = at(3, 20).timestamp()
    driver.settle(errand(mode, day=0) + workdays(mode, range(1, 4)))
    assert len(driver.learned()) == 7
    driver.work(after_s=DAY_S)
    assert (len(driver.learned()), driver.tally["expired_trips"]) == (6, 1)
    driver.restart()
    driver.settle(errand(mode, day=0))
    assert not driver.holds(errand(mode))
    driver.work(after_s=4 * DAY_S)
    assert list(driver.store.scan(vehicle_prefix("a"))) == []
    assert direct_outcome(errand(mode), positions=mode, keep_days=3).regret
