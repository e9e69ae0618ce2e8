"""A record that holds a list of fixes gives what those fixes give one by one, exactly once."""

import random
from itertools import groupby

import orjson
import pytest

from tests.support.driver import Driver
from tests.support.outcomes import assert_same, direct_outcome
from tests.support.records import tracked_commute
from tripcast.schemas.events import Kind
from tripcast.schemas.settings import EventSettings, EventTypeSettings
from tripcast.streams.bridge.dry_run import dry_run
from tripcast.streams.bridge.sampling import Sample
from tripcast.streams.bridge.settings import BridgeSettings
from tripcast.streams.bridge.translating import Translator

IN_A_LIST = [f"position.{name}=gps[].{name}" for name in ("time", "lat", "lon")]
FORMS = {
    "member": (IN_A_LIST, lambda fixes: {"vehicle_id": "a", "gps": fixes}),
    "newest first": (IN_A_LIST, lambda fixes: {"vehicle_id": "a", "gps": fixes[::-1]}),
    "bare list": ([], lambda fixes: [each | {"vehicle_id": "a"} for each in fixes]),
}


def batched(records, wrap, size=25):
    """The same records, with the fixes in lists that reach across starts and ends."""
    fixes = [each for each in records if each.kind is Kind.POSITION]
    lists = [each for each in records if each.kind is not Kind.POSITION]
    for _, some in groupby(enumerate(fixes), lambda pair: pair[0] // size):
        items = [orjson.loads(each.value) for _, each in some]
        items = [{name: each[name] for name in ("time", "lat", "lon")} for each in items]
        lists.append(fixes[0]._replace(value=orjson.dumps(wrap(items))))
    return lists


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("mode", ["cut", "follow"])
def test_lists_give_what_single_fixes_give_through_restarts(mode, form, seed):
    rng, (field, wrap) = random.Random(seed), FORMS[form]
    records = tracked_commute("a", range(2), with_trips=mode == "follow")
    driver = Driver(positions=mode, gap=900, field=field, batch_events=rng.choice([1, 7]))
    driver.publish(batched(records, wrap))
    for _ in range(60):
        driver.fetch([rng.randrange(3) for _ in Kind])
        driver.step()
        if rng.random() < 0.3:
            driver.restart()
    driver.work()
    driver.idle(4 if mode == "follow" else 1000)
    assert_same(driver.outcome, direct_outcome(records, positions=mode))
    driver.restart()
    assert not driver.engine.held


@pytest.mark.parametrize("mode", ["cut", "follow"])
def test_a_bad_item_costs_only_itself_and_an_empty_list_nothing(mode):
    records = tracked_commute("a", range(1), with_trips=mode == "follow")
    wrap = FORMS["member"][1]
    lists = batched(records, lambda fixes: wrap([*fixes, {"time": "soon"}]), size=100)
    lists.append(lists[-1]._replace(value=orjson.dumps(wrap([]))))
    driver = Driver(positions=mode, gap=900, field=IN_A_LIST)
    driver.work(lists)
    found = driver.idle(4 if mode == "follow" else 1000)
    assert found.regret == direct_outcome(records, positions=mode).regret
    assert [each["reason"] for each in found.dead_letters] == ["bad_time"]


def signals(**values):
    data = [{"key": key, "value": value} for key, value in values.items()]
    return {"vin": "V1", "createdAt": "2024-03-04T07:00:00Z", "data": data}


LOCATED = signals(
    Soc={"doubleValue": 71}, Location={"locationValue": {"latitude": 57.7, "longitude": 11.9}}
)
FIX = {"time": "2024-03-04T07:00:00Z", "latitude": 57.7, "longitude": 11.9}


@pytest.mark.parametrize(
    ("records", "count"),
    [
        ([signals(Soc={"doubleValue": 71}), LOCATED], 1),
        ([{"id": "V1", "time": 1709540000, "drivers": [{"speed": 1}], "gps": [FIX] * 5}], 5),
        ([{"[]": [FIX | {"vin": "V1"}] * 2}], 2),
    ],
    ids=["signals", "list", "bare list"],
)
def test_what_inspect_suggests_reads_the_records(records, count):
    samples = [Sample(0, n, b"V1", 0, "JSON", record) for n, record in enumerate(records)]
    trial = dry_run(samples, Kind.POSITION, EventSettings(), EventTypeSettings())
    expected = {"vehicle_id": "V1", "trip_id": None, "time": FIX["time"], "lat": 57.7, "lon": 11.9}
    assert [orjson.loads(each.value) for _, each in trial.inputs()] == [expected] * count
    assert all(isinstance(result, list) for _, result in trial.results)


def test_a_bridge_keys_each_item_by_its_vehicle_and_reports_a_bad_one():
    field = ["vehicle_id=fleet[].id", "time=at", "lat=fleet[].y", "lon=fleet[].x"]
    translator = Translator(BridgeSettings(format="custom"), EventSettings(field=field), "cut")
    fleet = [{"id": name, "y": lat, "x": 11.9} for name, lat in (("a", 57), ("b", 99), ("c", 58))]
    inputs, rejection = translator.translate_items({"at": 1709540000, "fleet": fleet}, 2**60)
    assert ([each.key for each in inputs], rejection.reason) == ([b"a", b"c"], "bad_position")
