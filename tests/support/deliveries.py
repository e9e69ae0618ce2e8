"""The ways in which trackers deliver their fixes, and the trips that consumers end up with."""

import csv
import lzma
from collections import defaultdict
from datetime import datetime
from itertools import groupby, islice

import orjson

from tripcast.schemas.events import FileRecord, Kind

_TRIP = ("start_time", "start_lat", "start_lon", "time", "lat", "lon", "distance_m")


def standing_trips(outcome):
    """Each vehicle's trips, for a consumer that follows `replaces`."""
    trips = {}
    for vehicle_id, events in outcome.regret.items():
        standing = {}
        for event in events:
            for replaced in event["replaces"]:
                del standing[replaced]
            standing[event["event_id"]] = tuple(event[name] for name in _TRIP)
        assert len({event["event_id"] for event in events}) == len(events)
        trips[vehicle_id] = sorted(standing.values(), key=lambda trip: trip[3])
    return trips


def real_routes(folder, cars, trips, *, with_ids):
    """The first trips of the first cars that make so many in four weeks, as live records."""
    found = {}
    with lzma.open(folder / "ved-fixes.csv.xz", "rt") as file:
        for car, rows in groupby(csv.DictReader(file), lambda row: row["vehicle_id"]):
            by_trip = groupby(sorted(rows, key=_time_of), lambda row: row["trip_id"])
            routes = [list(route) for _, route in islice(by_trip, trips)]
            if (
                len(routes) == trips
                and (_time_of(routes[-1][-1]) - _time_of(routes[0][0])).days < 27
            ):
                found[car] = [_record(row, with_ids) for route in routes for row in route]
            if len(found) == cars:
                break
    return found


def _time_of(row):
    return datetime.fromisoformat(row["time"])


def _record(row, with_id):
    fields = {name: float(row[name]) for name in ("lat", "lon", "speed_kmh") if row[name]}
    fields |= {name: row[name] for name in ("vehicle_id", "time", *["trip_id"] * with_id)}
    return FileRecord(Kind.POSITION, row["vehicle_id"].encode(), orjson.dumps(fields), line=0)


def deliveries(fixes, chance):
    """One tracker's fixes as lists that it sends, each of them at least once."""
    rounds = defaultdict(list)
    at = number = 0
    while at < len(fixes):
        size = chance.choice([1, 3, 10, 10, 20, 40, 150])
        stretch, at, number = fixes[at : at + size], at + size, number + 1
        later = number + chance.choice([1, 2, 5, 20])
        match chance.choice(["prompt"] * 4 + _FAULTS):
            case "prompt":
                rounds[number] += stretch
            case "buffered":
                rounds[later] += stretch
            case "reversed":
                rounds[chance.choice([number, later])] += stretch[::-1]
            case "repeated":
                rounds[number] += stretch
                rounds[chance.choice([number, later])] += stretch[chance.randrange(len(stretch)) :]
            case "thinned":
                rounds[number] += stretch[::3]
                rounds[later] += [fix for index, fix in enumerate(stretch) if index % 3]
            case "jostled":
                places = [index + chance.uniform(0, 3) for index in range(len(stretch))]
                rounds[number] += [fix for _, fix in sorted(zip(places, stretch, strict=True))]
    return [rounds[number] for number in sorted(rounds)]


_FAULTS = ["buffered", "buffered", "reversed", "repeated", "thinned", "jostled"]
