from zoneinfo import ZoneInfo

import pytest

from tests.dashboard.outputs import (
    as_records,
    at,
    followed,
    index_of,
    prediction,
    regret,
    store_of,
    update,
)
from tripcast.dashboard.views.learning import along_the_trip, over_the_calendar, over_trips_seen
from tripcast.dashboard.views.shadow import comparison
from tripcast.dashboard.views.vehicle import vehicle


def refitted(vehicle_id, trips, scale, first=1):
    """Each oracle is stricter than the last, and finds that trip n cost in proportion to 1 / n."""

    def curve(horizon):
        sums = [sum(scale * horizon / n for n in range(1, last + 1)) for last in range(horizon + 1)]
        return [
            {"trip_number": n, "distribution": sums[n], "state_space": 0}
            for n in sorted({1, min(2, horizon), horizon})
        ]

    return [regret(vehicle_id, n, curve=curve(n), hit=scale > 0.1) for n in range(first, trips + 1)]


def figures(bands, name):
    return [(band["first_trip"], band["last_trip"], pytest.approx(band[name])) for band in bands]


def test_a_curve_follows_the_same_vehicles_against_one_oracle():
    db = index_of(refitted("a", 4, 0.1) + refitted("b", 6, 0.15) + refitted("short", 2, 0.5))
    found = over_trips_seen(db, 4)
    assert (found["regret_vehicles"], found["hit_vehicles"]) == (2, 2)
    assert figures(found["regret"], "distribution") == [
        (1, 1, 0.5),
        (2, 2, 0.25),
        (3, 4, (0.5 / 3 + 0.5 / 4) / 2),
    ]
    assert figures(found["hits"], "hit_rate") == [(n, n, 0.5) for n in range(1, 5)]
    assert [each["vehicles"] for each in found["horizons"]] == [3, 3, 2, 2, 1, 1]
    assert figures(vehicle(db, "a")["curve"], "distribution")[0] == (1, 1, 0.4)


def test_a_vehicle_whose_first_trips_are_gone_has_a_curve_but_no_early_hits():
    found = over_trips_seen(index_of(refitted("a", 4, 0.1) + refitted("b", 4, 0.2, first=3)))
    assert (found["horizon"], found["regret_vehicles"], found["hit_vehicles"]) == (4, 2, 1)
    assert {band["hit_rate"] for band in found["hits"]} == {0}


def test_events_with_no_curve_still_give_hits_over_trips_seen():
    found = over_trips_seen(index_of([regret("a", n) for n in range(1, 12)]))
    assert (found["horizon"], found["regret"], found["hits"][-1]["first_trip"]) == (10, [], 9)


@pytest.mark.parametrize(
    ("hours", "period", "start"),
    [(50, "hour", "15T00"), (500, "day", "15T00"), (5000, "week", "13T00")],
)
def test_the_calendar_counts_in_local_periods_that_suit_its_span(hours, period, start):
    events = [regret("a", 1, 0.1, 0.1), regret("b", 1, 0.3, 0.1, hit=False), regret("a", hours)]
    calendar = over_the_calendar(index_of(events), ZoneInfo("Europe/Stockholm"))
    first, _ = calendar["periods"]
    assert at(1) == "2023-11-15T00:13:20+01:00"
    assert (calendar["period"], first["start"]) == (period, f"2023-11-{start}:00:00+01:00")
    assert (first["trips"], first["hit_rate"], first["regret"]) == (2, 0.5, pytest.approx(0.3))


@pytest.mark.parametrize("ends_first", [True, False])
def test_every_trip_is_scored_by_what_stood_at_each_quarter_even_if_it_is_not_kept(ends_first):
    ends = [regret("a", n, hit=False, **followed(quarter=n > 2)) for n in range(1, 6)]
    ends.append(regret("a", 6))
    forecasts = [prediction("a", n) for n in range(1, 7)] + [
        update("a", n, minute, 1800 + n * error_s)
        for n in range(1, 6)
        for minute, error_s in [(7, 40), (8, 99), (15, 20), (22, 10), (23, 99), (31, 99)]
    ]
    records = as_records(ends + forecasts if ends_first else forecasts + ends)
    db = store_of(*([record] for record in records), playback_trips=2).db
    assert [tuple(quarter.values()) for quarter in along_the_trip(db)] == [
        (0, 5, 0, 300, None),
        (0.25, 5, 0.6, 120, 160),
        (0.5, 5, 1, 60, 60),
        (0.75, 5, 1, 30, 30),
    ]
    playable = [trip["playback"] for trip in vehicle(db, "a")["latest"]]
    assert playable == ["start-6", "start-5", None, None, None, None]


def test_a_shadow_is_compared_only_on_the_trips_that_both_scored():
    live = [regret(f"v{v}", n, hit=n > 2) for v in range(20) for n in range(1, 5)]
    shadow = [
        regret(f"v{v}", n, hit=n > 2 or v < 10, model="other", is_shadow=True)
        for v in range(25)
        for n in (2, 3, 9)
    ]
    found = comparison(index_of(live + shadow))
    expected = {"trips": 40, "vehicles": 20, "hit_rate": 0.5, "shadow_hit_rate": 0.75}
    expected |= {"gain": 0.25, "only_live": 0, "only_shadow": 10, "models": ["other"]}
    assert expected.items() <= found.items()
    # Half the vehicles gain 0.5 and half gain nothing.
    assert found["gain_margin"] == pytest.approx(1.96 * 0.25 / 19**0.5)
    assert comparison(index_of(live[:8] + shadow))["gain_margin"] is None
    assert comparison(index_of(live)) is None
