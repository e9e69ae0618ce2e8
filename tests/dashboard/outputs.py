"""Made-up output events, and a store to put them in."""

import time
from collections import Counter

import orjson

from tripcast.dashboard.feeds.batch import FeedBatch, FeedRecord, Stream
from tripcast.dashboard.index.database import FILE_NAME
from tripcast.dashboard.index.store import IndexStore
from tripcast.dashboard.settings import DashboardSettings
from tripcast.dashboard.views import fleet, learning, live_map
from tripcast.dashboard.views.arrivals import board
from tripcast.dashboard.views.moments import busiest
from tripcast.dashboard.views.playback import playback
from tripcast.dashboard.views.shadow import comparison
from tripcast.dashboard.views.vehicle import vehicle
from tripcast.schemas.dead_letters import Reason, Rejection, dead_letter
from tripcast.schemas.times import HOUR_US, format_time

_FIRST_US = 1_700_000_000_000_000


def hour_us(hour):
    return _FIRST_US + round(hour * HOUR_US)


def at(hour):
    return format_time(hour_us(hour), 3600)


def hour_now():
    """The present, in the hours that `at` takes."""
    return (int(time.time()) * 10**6 - _FIRST_US) / HOUR_US


def destination(place_id=0, probability=0.7, p50_s=1500, **changes):
    """Place 0 is where trips end by default, and each next one lies a kilometre to the north."""
    return {
        "place_id": place_id,
        "lat": 57.7 + 0.009 * place_id,
        "lon": 11.9,
        "probability": probability,
        "hit_probability": probability,
        "eta": {"p10_s": p50_s - 120, "p50_s": p50_s, "p90_s": p50_s + 300},
        **changes,
    }


def prediction(vehicle_id, number, place_id=0, **changes):
    """Trip `number` starts half an hour before hour `number`. It has only the first fields."""
    return {
        "schema_version": 1,
        "event_id": f"start-{number}",
        "vehicle_id": vehicle_id,
        "trip_id": f"trip-{number}",
        "time": at(number - 0.5),
        "destinations": [destination(place_id)],
        **changes,
    }


def update(vehicle_id, number, minute, p50_s=1800, probability=0.9, zone="Depot", **changes):
    """That many minutes into trip `number`, on its way east to place 0."""
    due = at(number - 0.5 + p50_s / 3600)
    ahead = {
        "zone": zone,
        "arrival_time": due,
        "distance_m": 6000,
        "stop_id": None,
        "remaining_m": 6000 - 200 * minute,
    }
    return prediction(vehicle_id, number) | {
        "event_id": f"update-{number}-{minute}",
        "prediction_event_id": f"start-{number}",
        "time": at(number - 0.5 + minute / 60),
        "lat": 57.7,
        "lon": 11.8 + minute / 300,
        "elapsed_s": 60 * minute,
        "travelled_m": 200 * minute,
        "destinations": [destination(0, probability, p50_s, **ahead)],
        "zones": [{"name": zone, "probability": probability, "arrival_time": due}],
        **changes,
    }


def followed(quarter=True, half=True, three_quarters=True):
    """The fields of a regret event whose trip had updates."""
    en_route = {"quarter": quarter, "half": half, "three_quarters": three_quarters}
    return {"duration_s": 1800, "en_route": en_route}


def regret(vehicle_id, number, distribution=0.1, state_space=0.2, **changes):
    """Trip `number` ends at hour `number`."""
    step = {"distribution": distribution, "state_space": state_space}
    step["total"] = distribution + state_space
    return {
        "schema_version": 1,
        "event_id": f"end-{number}",
        "vehicle_id": vehicle_id,
        "time": at(number),
        "prediction_event_id": f"start-{number}",
        "model": "v1+context",
        "regret_model": "v1+bayes",
        "trip_number": number,
        "source_place": None,
        "end_place": 0,
        "lat": 57.7,
        "lon": 11.9,
        "hit": True,
        "hit_probability": 0.75,
        "miss_distance_m": {True: 20.0, False: 900.0}.get(changes.get("hit", True)),
        "regret_model_hit": False,
        "merged_places": [],
        "dropped_places": [],
        "step": step,
        "cumulative": {part: number * value for part, value in step.items()},
        "exact": False,
        **changes,
    }


def stop(vehicle_id, kind, hour, **changes):
    """At place 0."""
    return {
        "schema_version": 1,
        "event_id": f"{kind}-{hour}",
        "type": kind,
        "vehicle_id": vehicle_id,
        "time": at(hour),
        "lat": 57.7,
        "lon": 11.9,
        "zone": "Depot",
        "stay": {"p10_s": 240, "p50_s": 420, "p90_s": 1500} if kind == "arrived" else None,
        **changes,
    }


def planned(number, hour, late_probability=0.1, planned_hour=None):
    """A stop at place `number`, expected at this hour, give or take three minutes."""
    return {
        "stop_id": f"order-{number}",
        "lat": 57.7 + 0.009 * number,
        "lon": 11.9,
        "planned_time": at(planned_hour or hour),
        "probability": 0.5,
        "arrival_time": at(hour),
        "earliest_time": at(hour - 0.05),
        "latest_time": at(hour + 0.05),
        "remaining_m": 4000,
        "late_probability": late_probability,
    }


def letter(key, value=b"{", reason=Reason.NOT_JSON):
    return dead_letter(Rejection(reason, "send JSON"), key and key.encode(), value, {"line": 1})


def erasure(vehicle_id, hour):
    return {"vehicle_id": vehicle_id, "time": at(hour)}


def stream_of(event):
    marks = {
        "is_shadow": Stream.SHADOW_REGRET,
        "step": Stream.REGRET,
        "type": Stream.STOPS,
        "elapsed_s": Stream.UPDATES,
        "destinations": Stream.PREDICTIONS,
        "reason": Stream.DEAD_LETTERS,
    }
    return next((marks[field] for field in marks if field in event), Stream.ERASURES)


def as_records(events, partition=0, logged_hour=None):
    """With no `logged_hour` they are as if read from a folder."""
    offsets, records = Counter(), []
    logged_us = None if logged_hour is None else hour_us(logged_hour)
    for event in events:
        stream = stream_of(event)
        records.append(
            FeedRecord(stream, partition, offsets[stream], logged_us, orjson.dumps(event))
        )
        offsets[stream] += 1
    return records


def store_of(*batches, folder=None, **settings):
    store = IndexStore(DashboardSettings(**settings), folder and folder / FILE_NAME)
    for batch in batches:
        store.apply(batch if isinstance(batch, FeedBatch) else FeedBatch("live", batch))
        assert store.summarise(10**6)
    return store


def index_of(events, **settings):
    return store_of(as_records(events), **settings).db


def everything_in(store):
    """The fleet's figures, and then what every other view shows."""
    db = store.db
    listed = fleet.vehicles(db)
    pages = [vehicle(db, row["vehicle_id"]) for row in listed["vehicles"]]
    trips = [
        playback(db, page["vehicle_id"], trip["playback"])
        for page in pages
        for trip in page["latest"]
        if trip["playback"]
    ]
    moment = busiest(db)
    return (
        fleet.totals(db),
        *(listed, pages, trips, fleet.dead_letters(db), fleet.calibration(db), comparison(db)),
        *(
            learning.over_trips_seen(db),
            learning.over_the_calendar(db),
            learning.along_the_trip(db),
        ),
        live_map.live_map(db, moment, live_map.Box(), ""),
        sorted(live_map.traces(db)),
        learning.arrival_scores_by_period(db),
        board(db, moment, 1800, None),
    )
