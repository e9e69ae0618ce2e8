"""Input records written by hand, and ways to publish them. Free of pytest."""

from datetime import UTC, datetime, timedelta

import orjson

from tripcast.schemas.events import FileRecord, Kind
from tripcast.streams.ingest.replay import replay
from tripcast.trips.reading import open_events
from tripcast.trips.settings import FileSettings

MONDAY = datetime(2024, 3, 4, tzinfo=UTC)
HOME, WORK, GYM = (57.70, 11.97), (57.75, 12.05), (57.66, 11.90)


def at(day, hour=0, minute=0):
    return MONDAY + timedelta(days=day, hours=hour, minutes=minute)


def event(kind, vehicle_id, trip_id, time, position, **changes):
    fields = {"vehicle_id": vehicle_id, "trip_id": trip_id, "time": time}
    fields |= dict(zip(("lat", "lon"), position or (), strict=False)) | changes
    value = orjson.dumps({name: each for name, each in fields.items() if each is not None})
    return FileRecord(kind, vehicle_id.encode(), value, line=1)


def start(*fields, **changes):
    return event(Kind.START, *fields, **changes)


def end(*fields, **changes):
    return event(Kind.END, *fields, **changes)


def trip(vehicle_id, trip_id, time, origin, destination, minutes=20):
    arrival = time + timedelta(minutes=minutes)
    return [
        start(vehicle_id, trip_id, time, origin),
        end(vehicle_id, trip_id, arrival, destination),
    ]


def commute(vehicle_id, days, *, home=HOME, work=WORK, with_ids=True):
    """To work at 8 and home at 17, on each of `days`. Trip ids are like `3-out`."""
    records = []
    for day in days:
        out, back = (f"{day}-{way}" if with_ids else None for way in ("out", "back"))
        records += trip(vehicle_id, out, at(day, 8), home, work)
        records += trip(vehicle_id, back, at(day, 17), work, home)
    return records


def file_records(path):
    return list(open_events(path, FileSettings(), lambda _: None))


def send(kafka, records):
    for _ in replay(records, kafka):
        pass
