from itertools import chain
from random import Random

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.dashboard.outputs import (
    as_records,
    at,
    erasure,
    everything_in,
    followed,
    hour_now,
    hour_us,
    letter,
    planned,
    prediction,
    regret,
    stop,
    store_of,
    update,
)
from tripcast.dashboard.feeds.batch import FeedBatch, FeedRecord, Offset, Stream, Topic
from tripcast.dashboard.views import fleet as fleet_view
from tripcast.schemas.dead_letters import Reason
from tripcast.schemas.errors import TripcastError

JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


def history(vehicle_id, trips):
    return [
        event
        for n in trips
        for event in (
            prediction(vehicle_id, n),
            *(update(vehicle_id, n, minute, 1800 + n * minute) for minute in (5, 20)),
            regret(vehicle_id, n, 0.1 / n, 0.3 / (n + 2), **followed(quarter=n % 2 == 0)),
            regret(vehicle_id, n, hit=n % 3 == 0, is_shadow=True),
        )
    ]


def test_fleet_figures_are_those_of_the_events():
    events = [
        regret("a", 1, 0.5, 0.1, hit=False, hit_probability=None),
        regret("a", 2, 0.1, 0.1, hit_probability=1.0, regret_model_hit=True),
        regret("b", 1, 0.3, 0.3, hit=None, regret_model_hit=None),
        regret("b", 2, 0.0, 0.2, hit=False, hit_probability=0.9),
        prediction("c", 1),
    ]
    db = store_of(as_records(events)).db
    fleet = fleet_view.totals(db)
    expected = {"vehicles": 3, "trips": 4, "predictions": 1, "scored": 3, "hits": 1}
    expected |= {"hit_rate": 1 / 3, "regret_model_hit_rate": 1 / 3, "regret": 0.2}
    expected |= {"distribution": 0.05, "state_space": 0.15}
    assert {name: fleet[name] for name in expected} == pytest.approx(expected)
    assert fleet_view.calibration(db) == [{"trips": 2, "claimed": 0.95, "hit_rate": 0.5}]


def test_an_event_published_twice_counts_once():
    events = history("a", range(1, 6))
    once, twice = store_of(as_records(events)), store_of(as_records(events * 2))
    assert everything_in(once) == everything_in(twice)


@pytest.mark.parametrize("seed", range(6))
def test_figures_do_not_depend_on_how_partitions_and_topics_interleave(seed):
    random = Random(seed)
    partitions = [
        as_records([*history(name, range(1, 60)), letter(name), erasure(erased, hour)], number)
        for number, (name, erased, hour) in enumerate(
            [("a", "b", 9), ("b", "b", 4), ("c", "a", 100)]
        )
    ]
    records = list(chain(*partitions))
    lanes = {}
    for record in records:
        lanes.setdefault((record.stream, record.partition), []).append(record)
    batches = []
    while lanes:
        key, size = random.choice(list(lanes)), random.randint(10, 60)
        batches.append(lanes[key][:size])
        lanes[key] = lanes[key][size:]
        lanes = {key: rest for key, rest in lanes.items() if rest}
    stores = store_of(*batches, playback_trips=100), store_of(records, playback_trips=100)
    assert everything_in(stores[0]) == everything_in(stores[1])


@pytest.mark.parametrize("erasure_first", [True, False])
@pytest.mark.parametrize(("hour", "kept"), [(20, []), (7.2, [8, 9])])
def test_an_erasure_leaves_what_was_there_had_the_old_trips_never_come(erasure_first, hour, kept):
    others = history("b", range(1, 4))
    batches = [as_records([erasure("a", hour)], 3), as_records(others + history("a", range(1, 10)))]
    store = store_of(*batches[:: 1 if erasure_first else -1])
    assert everything_in(store) == everything_in(store_of(as_records(others + history("a", kept))))


@pytest.mark.parametrize("erasure_first", [True, False])
def test_a_sale_keeps_the_later_trips_but_no_forecast_that_knew_the_earlier(erasure_first):
    sale = erasure("a", 6.7) | {"keep_later_trips": True, "requested_time": at(9.2)}
    events = [
        as_records([prediction("a", n), regret("a", n, duration_s=1800)], n, logged_hour=n)
        for n in range(5, 11)
    ]
    db = store_of(*[as_records([sale]), *events][:: 1 if erasure_first else -1]).db
    # Trip 7 was under way at the sale, and trip 10 began after the erasure.
    assert [n for (n,) in db.execute("SELECT trip_number FROM trips ORDER BY 1")] == [8, 9, 10]
    assert db.execute("SELECT count(*) FROM predictions").fetchone()[0] == 3
    assert [us for (us,) in db.execute("SELECT time_us FROM forecasts")] == [hour_us(9.5)]


@pytest.mark.parametrize("erasure_first", [True, False])
def test_an_erasure_finds_dead_letters_by_key_by_content_and_by_either_time(erasure_first):
    old = orjson.dumps({"vehicle_id": "a", "time": at(1), "lat": 57.7})
    batches = [
        as_records([erasure("a", 5)]),
        as_records([letter("a"), letter("b")], 0, logged_hour=4),
        as_records([letter("a", old), letter(None, old), letter("a", b"new")], 1, logged_hour=6),
    ]
    (reason,) = fleet_view.dead_letters(store_of(*batches[:: 1 if erasure_first else -1]).db)
    assert reason["count"] == 2
    assert [(each["key"], each["value"]) for each in reason["examples"]] == [
        ("a", "new"),
        ("b", "{"),
    ]


def test_a_running_dashboard_loses_what_retention_removes_as_a_restart_would():
    records = as_records([*history("gone", [1, 2]), letter("a"), *history("a", range(1, 9))])
    records.append(FeedRecord(Stream.DEAD_LETTERS, 0, 1, 0, b"garbage"))
    untouched = as_records(history("b", [1]), 1)
    first = {stream: 8 if stream is Stream.UPDATES else 4 for stream in Stream}
    starts = [Offset(stream, 0, offset) for stream, offset in first.items()]
    running = store_of(records + untouched, FeedBatch("live", log_starts=starts))
    restarted = store_of(
        [each for each in records if each.offset >= first[each.stream]] + untouched
    )
    assert everything_in(running) == everything_in(restarted)
    assert fleet_view.totals(running.db)["trips"] == 7


@pytest.mark.parametrize("erasure_first", [True, False])
def test_an_erasure_takes_a_vehicle_whose_clock_runs_ahead(erasure_first):
    ahead = as_records([*history("a", [5]), prediction("a", 6), update("a", 6, 1)], logged_hour=4)
    batches = [as_records([erasure("a", 4.1)], 1), ahead]
    db = store_of(*batches[:: 1 if erasure_first else -1]).db
    tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    naming = [
        name
        for name in tables
        if any("a" in tuple(row) for row in db.execute(f"SELECT * FROM {name}"))
    ]
    assert naming == ["erasures"]


def test_a_folder_keeps_what_kafka_drops_until_its_own_retention_ends(tmp_path):
    today = hour_now()
    batches = [
        as_records(history(name, [1]), partition, today - 24 * days)
        for partition, (name, days) in enumerate([("new", 1), ("older", 20), ("too old", 40)])
    ]
    starts = FeedBatch("live", log_starts=[Offset(stream, 0, 99) for stream in Stream])
    for days, read, kept in [(30, [*batches, starts], ["new", "older"]), (10, [[]], ["new"])]:
        store = store_of(*read, folder=tmp_path, index_days=days)
        assert [row["vehicle_id"] for row in fleet_view.vehicles(store.db)["vehicles"]] == kept
        store.close()


def test_a_folder_serves_one_dashboard_one_cluster_and_one_format(tmp_path):
    def reading(cluster_id):
        topics = [Topic(Stream.REGRET, cluster_id, "trip-regret", f"topic in {cluster_id}")]
        return FeedBatch("live", as_records([regret("a", 1)]), topics)

    store = store_of(reading("ours"), folder=tmp_path)
    with pytest.raises(TripcastError, match="another dashboard is using it"):
        store_of(folder=tmp_path)
    with pytest.raises(TripcastError, match="check --broker"):
        store.apply(reading("theirs"))
    assert fleet_view.totals(store.db)["trips"] == 1
    store.db.execute("PRAGMA user_version = 3")
    store.close()
    with pytest.raises(TripcastError, match="has format 3"):
        store_of(folder=tmp_path)


def test_a_busy_vehicle_does_not_keep_the_others_from_being_listed():
    store = store_of(as_records([]))
    store.apply(FeedBatch("live", as_records([regret("y", 1), regret("z", 1)], 1)))
    for record in as_records([regret("a", n) for n in (1, 2, 3)]):
        store.apply(FeedBatch("live", [record]))
        store.summarise(1)
    assert fleet_view.vehicles(store.db)["count"] == 3


def test_dead_letters_are_counted_by_reason_with_the_latest_few_cut_short():
    events = [letter(str(n), b"x" * 1000) for n in range(5)] + [letter(None, None, Reason.BAD_KEY)]
    common, rare = fleet_view.dead_letters(store_of(as_records(events)).db)
    assert (common["reason"], common["count"], rare["count"]) == ("not_json", 5, 1)
    assert [each["key"] for each in common["examples"]] == ["4", "3", "2"]
    assert common["examples"][0]["value"] == "x" * 400 + "…"


@pytest.mark.parametrize("stream", Stream)
def test_garbage_is_counted_and_changes_nothing_else(stream):
    newer = orjson.dumps(regret("a", 1, schema_version=2, time="soon"))
    values = [b"", b"\xff", b"null", b"[" * 5000, b'{"vehicle_id": "\\ud800"}', b"{}", newer]
    garbage = [FeedRecord(stream, 1, offset, None, value) for offset, value in enumerate(values)]
    good = as_records(history("a", [1, 2]))
    (fleet, *rest), (clean, *clean_rest) = map(
        everything_in, [store_of(garbage + good), store_of(good)]
    )
    assert fleet == clean | {"unreadable": len(values)}
    assert rest == clean_rest


@settings(max_examples=150)
@given(st.data())
def test_no_value_in_any_field_breaks_a_view(data):
    events = [regret("a", 2, **followed(), curve=None), prediction("a", 2), update("a", 2, 5)]
    events += [letter("a"), erasure("a", 0), stop("a", "departed", 2.5, planned=[planned(1, 4)])]
    events += [stop("a", "arrived", 3), regret("a", 3, replaces=["end-1"], start_time=at(2.5))]
    records = as_records(events)
    index = data.draw(st.integers(0, len(events) - 1))
    changed = events[index] | {data.draw(st.sampled_from(list(events[index]))): data.draw(JSON)}
    records[index] = records[index]._replace(value=orjson.dumps(changed))
    assert orjson.loads(orjson.dumps(everything_in(store_of(records))))[0]["unreadable"] <= 1
