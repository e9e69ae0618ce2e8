"""Made-up output events, and a store to put them in."""

from collections import Counter

import orjson

from tripcast.dashboard import fleet_view, vehicle_view
from tripcast.dashboard.feed import Batch, Record, Stream
from tripcast.dashboard.store import Store
from tripcast.schemas.dead_letters import Reason, Rejection, dead_letter
from tripcast.schemas.times import HOUR_US, format_time

_FIRST_US = 1_700_000_000_000_000


def at(hour):
    return format_time(_FIRST_US + round(hour * HOUR_US), 3600)


def prediction(vehicle_id, number, place_id=0):
    """Trip `number` starts half an hour before hour `number`."""
    return {
        "schema_version": 1,
        "event_id": f"start-{number}",
        "vehicle_id": vehicle_id,
        "time": at(number - 0.5),
        "destinations": [{"place_id": place_id, "probability": 0.7}],
    }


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
        "miss_distance_m": 20.0,
        "regret_model_hit": False,
        "merged_places": [],
        "dropped_places": [],
        "step": step,
        "cumulative": {part: number * value for part, value in step.items()},
        "exact": False,
        **changes,
    }


def letter(key, value=b"{", reason=Reason.NOT_JSON):
    return dead_letter(Rejection(reason, "send JSON"), key and key.encode(), value, {"line": 1})


def erasure(vehicle_id, hour):
    return {"vehicle_id": vehicle_id, "time": at(hour)}


def stream_of(event):
    marks = {"step": Stream.REGRET, "destinations": Stream.PREDICTIONS}
    marks["reason"] = Stream.DEAD_LETTERS
    return next((marks[field] for field in marks if field in event), Stream.ERASURES)


def as_records(events, partition=0, logged_hour=0):
    offsets, records = Counter(), []
    logged_us = _FIRST_US + logged_hour * HOUR_US
    for event in events:
        stream = stream_of(event)
        records.append(Record(stream, partition, offsets[stream], logged_us, orjson.dumps(event)))
        offsets[stream] += 1
    return records


def store_of(*batches):
    store = Store()
    for batch in batches:
        store.apply(batch if isinstance(batch, Batch) else Batch("live", batch))
        assert store.summarise(10**6)
    return store


def everything_in(store):
    listed = fleet_view.vehicles(store.db)
    pages = [vehicle_view.vehicle(store.db, row["vehicle_id"]) for row in listed["vehicles"]]
    return fleet_view.fleet(store.db), listed, pages
