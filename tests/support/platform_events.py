"""Synthetic Traccar and MDS 2.0 records, in the shapes that those platforms publish."""

import uuid
from datetime import UTC, datetime, timedelta

import orjson

MORNING = datetime(2026, 3, 2, 6, 0, tzinfo=UTC)
HOME, WORK, SHOP = (57.7089, 11.9746), (57.6887, 11.9781), (57.7210, 11.9380)
# A day is two rounds, so that there is something to predict in the second.
ROUTE = [HOME, WORK, SHOP, HOME, WORK, SHOP, HOME]


def traccar(event_type, device=7, at=MORNING, position=HOME):
    """Traccar leaves `position` out for events such as deviceOnline."""
    time = at.isoformat(timespec="milliseconds")
    event = {"id": 1, "deviceId": device, "type": event_type, "eventTime": time, "attributes": {}}
    record = {"event": event, "device": {"id": device, "name": "Van", "uniqueId": "3569380356438"}}
    if position:
        fix = {"deviceId": device, "fixTime": time, "valid": True, "speed": 0.0}
        record["position"] = fix | {"latitude": position[0], "longitude": position[1]}
    return record


def mds_id(number):
    return str(uuid.UUID(int=number))


def mds(event_types, device=7, at=MORNING, position=HOME, trip_ids=("t-1",)):
    return {
        "device_id": mds_id(device),
        "provider_id": mds_id(10**9),
        "event_id": str(uuid.uuid5(uuid.NAMESPACE_OID, f"{device}{at}{event_types}")),
        "vehicle_state": "on_trip" if "trip_start" in event_types else "available",
        "event_types": event_types,
        "timestamp": round(at.timestamp() * 1000),
        "location": {"lat": position[0], "lng": position[1]},
        "trip_ids": list(trip_ids),
    }


def day_of(platform, devices, day=0):
    """`(key, value)` records of six trips a device, among events of other types."""
    for leg in range(len(ROUTE) - 1):
        origin, destination = ROUTE[leg : leg + 2]
        start = MORNING + timedelta(days=day, hours=2 * leg)
        end, minute = start + timedelta(minutes=20), timedelta(minutes=1)
        for device in range(1, devices + 1):
            if platform == "traccar":
                key = str(device)
                records = [
                    traccar("deviceOnline", device, start - minute, None),
                    traccar("ignitionOn", device, start - minute, origin),
                    traccar("deviceMoving", device, start, (origin[0] + 0.005, origin[1])),
                    traccar("deviceStopped", device, end, destination),
                    traccar("ignitionOff", device, end + minute, destination),
                ]
            else:
                key, trip = mds_id(device), [mds_id((day * 10 + leg) * 10**6 + device)]
                records = [
                    mds(["reservation_start"], device, start - minute, origin, trip),
                    mds(["trip_start"], device, start, origin, trip),
                    mds(["trip_end", "battery_low"], device, end, destination, trip),
                ]
            yield from ((key.encode(), orjson.dumps(record)) for record in records)
