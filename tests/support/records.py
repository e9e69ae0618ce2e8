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


def fix(*fields, **changes):
    return event(Kind.POSITION, *fields, **changes)


def drive(vehicle_id, time, origin, destination, minutes=10, every_s=20, **changes):
    """Fixes along a straight line, from the very start to the very end."""
    steps = minutes * 60 // every_s
    return [
        fix(
            vehicle_id,
            None,
            time + timedelta(seconds=step * every_s),
            [
                round(a + (b - a) * step / steps, 6)
                for a, b in zip(origin, destination, strict=True)
            ],
            **changes,
        )
        for step in range(steps + 1)
    ]


def live(records):
    """As a feed sends them. With a line, a record is taken for one that `replay` has sent."""
    return [record._replace(line=0) for record in records]


def tracked_commute(vehicle_id, days, *, with_trips=False):
    """`commute` as a tracker that sleeps when parked reports it, perhaps with starts and ends."""
    records = []
    for day in days:
        for hour, origin, destination in ((8, HOME, WORK), (17, WORK, HOME)):
            fixes = drive(vehicle_id, at(day, hour), origin, destination)
            first, last = trip(vehicle_id, None, at(day, hour), origin, destination, minutes=10)
            records += [first, *fixes, last] if with_trips else fixes
    return records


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
