"""Forecasts with a plan, and drivers who do not keep to it."""

import pytest

from tests.model.en_route.streets import circle, halfway, miss_m, zones_file
from tests.model.stops.courier import ADDRESSES, CANTEEN, DEPOT, Courier, ids, seconds, updates_in
from tests.schemas.test_json_schemas import validator
from tripcast.model.stops import round as rounds
from tripcast.model.tracking import TrackedVehicle
from tripcast.schemas.events import Kind


def test_a_new_van_is_followed_through_its_round(tmp_path):
    van = Courier(zones_file=zones_file(tmp_path, circle("Mill", ADDRESSES["b"])), approach_s=200)
    van.plan("abc", service_s=300)
    for at, name in enumerate("abc"):
        prediction, departed, *events, regret, arrived = van.drive(name, speed_m_s=8)
        assert ids(prediction) == ids(departed) == list("abc"[at:])
        assert (arrived["stop_id"], ids(arrived)) == (name, list("abc"[at + 1 :]))
        assert departed["stop_id"] == (None, "a", "b")[at]
        (near,) = (each for each in events if each.get("type") == "approaching")
        assert (near["stop_id"], near["zone"]) == (name, "Mill" if name == "b" else None)
        update = halfway(updates_in(events))
        assert update["destinations"][0]["stop_id"] == name
        assert update["planned"][0]["probability"] > 0.9
        assert regret["hit"] and regret["en_route"]["half"]
        for forecast in prediction, update:
            listed = sum(each["probability"] for each in forecast["destinations"])
            rest = forecast["other_probability"] + forecast["new_place_probability"]
            assert listed + rest == pytest.approx(1)
        validator("trip-predictions").validate(prediction)
        validator("trip-updates").validate(update)
        validator("vehicle-stops").validate(arrived)
    for promised, arrived in zip(van.events[0]["planned"], van.told("arrived"), strict=True):
        assert promised["earliest_time"] < arrived["time"] < promised["latest_time"]


def test_the_papers_regret_knows_no_plan():
    planned, unplanned = Courier(), Courier()
    planned.plan("abcd")
    for name in "abcdabcd":
        ours, theirs = (van.drive(name, sends_fixes=False)[-2] for van in (planned, unplanned))
        for field in "step", "cumulative", "regret_model_hit", "end_place":
            assert ours[field] == theirs[field]


def test_the_route_overrules_the_order_and_then_the_plan():
    van = Courier()
    van.plan("adb")
    late = updates_in(van.drive("d"))[-3]
    assert ids(late)[0] == late["destinations"][0]["stop_id"] == "d"
    assert set(ids(late)) == set("adb")

    van = Courier()
    van.plan("d")
    events = van.drive(CANTEEN)
    assert halfway(updates_in(events))["planned"][0]["probability"] < 0.4
    assert (events[-1]["stop_id"], ids(events[-1])) == (None, ["d"])


def test_how_far_a_driver_keeps_to_plans_is_learned():
    chances = []
    for goes_to in "a", CANTEEN:
        van = Courier()
        for day in range(12):
            van.plan("a", suffix=str(day))
            prediction = van.drive(goes_to, sends_fixes=False)[0]
            van.plan("")
            van.next_morning()
        chances.append(prediction["planned"][0]["probability"])
    assert chances[1] < 0.3 < 0.9 < chances[0]


def test_the_dispatchers_times_are_corrected():
    van = Courier()
    for day in range(12):
        van.plan("bcd", suffix=str(day), service_s=100, drive_s=100)
        for name in "bcd":
            van.drive(name, stay_s=400, sends_fixes=False)
        arrived = van.told("arrived")[-2]
        van.next_morning()
    assert arrived["stay"]["p50_s"] == pytest.approx(400, rel=0.25)
    assert seconds(arrived["planned"][0]["arrival_time"]) - seconds(arrived["time"]) > 600


def test_lateness_is_against_the_planned_time():
    chances = []
    for after_s in 60, 3600:
        van = Courier()
        van.plan("a", planned_us=(van.now_s + after_s) * 10**6)
        chances.append(van.send(Kind.START, DEPOT)["planned"][0]["late_probability"])
    assert chances[1] < 0.01 < 0.95 < chances[0]


def test_no_forecast_depends_on_a_later_plan():
    early, never = Courier(), Courier()
    early.plan("ab", after_s=200)
    ours, theirs = early.drive("a"), never.drive("a")
    before = sum(seconds(each["time"]) < seconds(theirs[0]["time"]) + 200 for each in theirs)
    assert ours[:before] == theirs[:before]
    assert ids(ours[before]) == ["a", "b"]


def test_a_plan_is_replaced_cleared_and_lapses():
    van = Courier()
    van.plan("abc")
    van.drive("a")
    van.plan("acd")
    van.plan("b", after_s=-10_000)
    assert ids(van.drive("c")[0]) == ["c", "d"]
    van.plan("b", after_s=-10_000)
    assert van.tally["outdated_plans"] == 2
    van.plan("")
    assert ids(van.drive(DEPOT)[0]) == []
    van.plan("b")
    van.now_s += 86_401
    assert ids(van.drive("b")[0]) == []
    assert van.vehicle.round.has_plans is False


@pytest.mark.parametrize(("made", "left"), [("abcd", "abcd"), ("a", "bcd")])
def test_the_same_ids_count_again_on_the_day_after_a_finished_round(made, left):
    van = Courier()
    van.plan("abcd")
    for name in made:
        van.drive(name, sends_fixes=False)
    van.next_morning()
    van.plan("abcd", after_s=-60)
    assert ids(van.send(Kind.START, DEPOT)) == list(left)


def test_a_stop_is_made_within_a_trip_that_its_platform_does_not_end():
    van = Courier()
    van.plan("ab")
    van.send(Kind.START, DEPOT)
    van.follow([DEPOT, ADDRESSES["a"]])
    van.stand(200)
    assert van.events[-1]["planned"][0]["arrival_time"] < van.events[-1]["time"]
    van.follow([ADDRESSES["a"], (4000, 1500)])
    update = updates_in(van.events)[-1]
    assert ids(update) == ["b"]
    assert miss_m(update["destinations"][0], ADDRESSES["b"]) < 1


def test_restarts_change_nothing():
    vans = Courier(), Courier(restarts=True)
    for van in vans:
        van.plan("abc", drive_s=300)
        van.plan("abdc", after_s=900, service_s=200)
        for name in "b", "a", CANTEEN, "d":
            van.drive(name, interval_s=30)
    assert vans[0].events == vans[1].events
    whole = vans[0].vehicle.to_bytes()
    assert whole == vans[1].vehicle.to_bytes()
    assert TrackedVehicle.from_bytes("van", vans[0].fleet, whole).to_bytes() == whole


def test_of_too_many_waiting_plans_the_briefest_goes(monkeypatch):
    monkeypatch.setattr(rounds, "MAX_WAITING_PLANS", 3)
    van = Courier()
    for names, after_s in ("a", 0), ("b", 1000), ("c", 1010), ("d", 2000):
        van.plan(names, after_s)
    in_force = (van.vehicle.round.plan_at((van.now_s + s) * 10**6) for s in (1005, 1500, 2500))
    assert [plan.all[0].stop_id for plan in in_force] == ["a", "c", "d"]


def test_an_erased_period_takes_its_plans_and_stops_with_it():
    van = Courier()
    van.plan("ab", suffix="-secret")
    van.drive("a")
    van.plan("c", after_s=3600)
    kept, period = van.vehicle.round.copy(), (0, int(van.now_s * 1e6))
    kept.erase(*period)
    assert van.vehicle.round.has_traces_of(*period) and not kept.has_traces_of(*period)
    assert b"secret" not in kept.to_bytes()
    assert kept.progress.adherence == van.vehicle.round.progress.adherence
    assert kept.advance(int((van.now_s + 3600) * 1e6)).all[0].stop_id == "c"
