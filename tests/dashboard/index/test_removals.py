"""Erasures of periods, `keep_days`, and what is left in the index's bytes."""

import struct
from itertools import permutations
from random import Random

import pytest

from tests.dashboard.outputs import (
    as_records,
    at,
    erasure,
    followed,
    hour_now,
    hour_us,
    planned,
    prediction,
    regret,
    stop,
    store_of,
    update,
)
from tripcast.dashboard.feeds.batch import FeedBatch
from tripcast.dashboard.views.fleet import vehicles


def trip(name, hour, lat=57.7, zone="Depot"):
    ahead = [planned(1, hour + 1) | {"lat": lat}]
    return [
        prediction(name, hour),
        stop(name, "departed", hour - 0.5, planned=ahead),
        update(name, hour, 5, zone=zone, lat=lat),
        update(name, hour, 25, zone=zone, lat=lat),
        stop(name, "arrived", hour, lat=lat, zone=zone, planned=ahead),
        regret(name, hour, trip_number=1 + int(hour) % 999, lat=lat, zone=zone, **followed()),
    ]


def period(name, since, until, requested=0):
    span = {"from": at(since), "until": at(until), "requested_time": at(requested)}
    return {"vehicle_id": name, "keep_later_trips": True, **span}


def hours_in(db, table):
    found = db.execute(f"SELECT DISTINCT time_us FROM {table} ORDER BY 1")
    return [round((time_us - hour_us(0)) / 3600e6, 1) for (time_us,) in found]


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_a_period_takes_each_trip_that_touches_it_whole_and_no_other(order):
    records = as_records([event for hour in range(1, 6) for event in trip("a", hour)])
    ends = [each for each in records if each.stream.name == "REGRET"]
    erasures = as_records([period("a", 1.95, 2.55), period("a", 4.7, 4.71)])
    parts = erasures, ends, [each for each in records if each not in ends]
    db = store_of(*(parts[n] for n in order)).db
    assert hours_in(db, "trips") == [1, 4]
    assert hours_in(db, "predictions") == [0.5, 3.5]
    assert hours_in(db, "forecasts") == [0.5, 0.6, 0.9, 3.5, 3.6, 3.9]
    assert hours_in(db, "stops") == [0.5, 1, 3.5, 4]


@pytest.mark.parametrize("erasure_first", [True, False])
@pytest.mark.parametrize("erased", [erasure("a", 0.55), period("a", 0.51, 0.55)])
def test_a_trip_under_way_at_an_erasure_leaves_nothing_of_its_rest(erased, erasure_first):
    batches = [as_records([erased]), as_records(trip("a", 1) + trip("a", 2))]
    db = store_of(*batches[:: 1 if erasure_first else -1]).db
    for table in ("trips", "predictions", "forecasts", "stops"):
        assert min(hours_in(db, table)) >= 1.5


def bytes_in(folder):
    return b"".join(path.read_bytes() for path in folder.iterdir())


@pytest.mark.parametrize("erased", [erasure("7", 999), period("7", 0, 999)])
def test_no_byte_of_an_erased_vehicle_is_left_even_after_a_stop_half_way(erased, tmp_path):
    random, lat = Random(1), 57.123456789
    names = [str(n) for n in range(12)]
    events = [
        event
        for hour in range(1, 41)
        for name in random.sample(names, len(names))
        for event in (trip(name, hour, lat, "Secret street") if name == "7" else trip(name, hour))
    ]
    records = as_records(events)
    store = store_of(*(records[n : n + 97] for n in range(0, len(records), 97)), folder=tmp_path)
    blobs = store.db.execute("SELECT event FROM forecasts WHERE vehicle_id = '7' AND lat")
    traces = [struct.pack(">d", lat), b"Secret street", *(blob[-40:] for (blob,) in blobs)]
    assert all(trace in bytes_in(tmp_path) for trace in traces)
    store.apply(FeedBatch("live", as_records([erased])))
    store.close()

    store = store_of(folder=tmp_path)
    assert store.needs_rewrite
    store.rewrite()
    left = bytes_in(tmp_path)
    assert [trace for trace in traces if trace in left] == []
    assert not store.needs_rewrite
    assert vehicles(store.db)["count"] == 11


def test_keep_days_goes_by_a_trips_own_time_and_leaves_no_byte(tmp_path):
    now, lat = round(hour_now()), 57.123456789
    records = as_records(trip("old", now - 24 * 9, lat) + trip("new", now - 24), logged_hour=now)
    store_of(records, folder=tmp_path).close()
    assert struct.pack(">d", lat) in bytes_in(tmp_path)
    store = store_of([], records, folder=tmp_path, keep_days=7)
    assert [each["vehicle_id"] for each in vehicles(store.db)["vehicles"]] == ["new"]
    assert store.needs_rewrite
    store.rewrite()
    assert struct.pack(">d", lat) not in bytes_in(tmp_path)
