"""Turn a record into a row of the index. Each function raises ValueError if it cannot read it."""

import zlib
from bisect import bisect_left
from contextlib import suppress
from datetime import UTC
from typing import Any

import orjson

from ...schemas.erasures import decode_erasure
from ...schemas.times import SECOND_US, parse_time
from ..feeds.batch import FeedRecord, Stream
from . import events

# Sums of integers do not depend on the order of arrival, as sums of floats do.
UNIT = 10**9
CLAIM_BINS = 10
_QUOTED_CHARACTERS = 400
_OFFSET_BITS = 46
# The years 1970 to 9000, which leaves room to add a duration and still have a date.
_TIMES_US = range(221_845_392_000 * 10**6)

# By column name. A key that its table lacks is there for the code that writes the row.
Row = dict[str, Any]


def _band_ends() -> list[int]:
    """Bands of trip numbers end where the oracle is refitted by default, and a curve published."""
    ends = [1]
    while ends[-1] < 2**53:
        ends.append(ends[-1] + max(1, ends[-1] // 4))
    return ends


BAND_ENDS = _band_ends()


def position(partition: int, offset: int) -> int:
    """One integer that orders a topic's records by partition, then by offset."""
    return partition << _OFFSET_BITS | offset


def partition_of(position: int) -> int:
    return position >> _OFFSET_BITS


def read_time(time: object) -> tuple[int, int]:
    """`(time_us, utc_offset_s)`."""
    with suppress(OverflowError):
        if (moment := parse_time(time, UTC))[0] in _TIMES_US:
            return moment
    raise ValueError("not a time between the years 1970 and 9000")


def forecast_row(record: FeedRecord) -> Row:
    """A prediction or an update: where a trip was expected to end, at one moment."""
    kind = events.UpdateFields if record.stream is Stream.UPDATES else events.PredictionFields
    event = kind.model_validate_json(record.value or b"")
    pick = event.destinations[0] if event.destinations else None
    row: Row = _identity(record, event) | {
        "event": event,
        "prediction_event_id": event.event_id,
        "elapsed_s": 0,
        "lat": None,
        "lon": None,
        "stopped_s": 0,
        "here_zone": None,
        "late_chance": _late_chance(event.planned),
        "place_id": pick and pick.place_id,
        "zone": pick and pick.zone,
        "pick_lat": pick and pick.lat,
        "pick_lon": pick and pick.lon,
        "probability": pick and pick.probability,
        "eta_s": pick and pick.eta and pick.eta.p50_s,
        "zones": _json_or_null(
            [
                (zone.name, zone.probability, zone.arrival_time and read_time(zone.arrival_time)[0])
                for zone in event.zones or ()
            ]
        ),
    }
    if isinstance(event, events.UpdateFields):
        row |= {
            "prediction_event_id": event.prediction_event_id,
            "elapsed_s": event.elapsed_s,
            "lat": event.lat,
            "lon": event.lon,
            "stopped_s": event.stopped_s,
            "here_zone": event.zone,
        }
    row["start_us"] = row["time_us"] - round(row["elapsed_s"] * 10**6)
    return row


def trip_row(record: FeedRecord) -> Row:
    event = events.RegretFields.model_validate_json(record.value or b"")
    claim = event.hit_probability if event.hit is not None else None
    en_route = event.en_route
    merges = [(merge.gone, merge.into) for merge in event.merged_places]
    curve = {
        point.trip_number: (
            point.trip_number,
            round(UNIT * min(point.distribution, point.trip_number)),
            round(UNIT * min(point.state_space, point.trip_number)),
        )
        for point in event.curve or ()
    }
    row = _identity(record, event)
    start_us = row["time_us"] - round((event.duration_s or 0) * SECOND_US)
    return row | {
        "start_us": read_time(event.start_time)[0] if event.start_time else start_us,
        "start_zone": event.start_zone,
        "is_late": event.late,
        "replaces": [each for each in event.replaces or () if each != event.event_id],
        "prediction_event_id": event.prediction_event_id,
        "model": event.model,
        "model_version": event.model_version,
        "regret_model": event.regret_model,
        "trip_number": event.trip_number,
        "band": bisect_left(BAND_ENDS, event.trip_number),
        "source_place": event.source_place,
        "end_place": event.end_place,
        "lat": event.lat,
        "lon": event.lon,
        "zone": event.zone,
        "duration_s": event.duration_s,
        "place_changes": _json_or_null(
            [merges, event.dropped_places] if merges or event.dropped_places else []
        ),
        "hit": event.hit,
        "hit_at_quarter": en_route and en_route.quarter,
        "hit_at_half": en_route and en_route.half,
        "hit_at_three_quarters": en_route and en_route.three_quarters,
        "regret_model_hit": event.regret_model_hit,
        "miss_distance_m": event.miss_distance_m,
        "claim": 0 if claim is None else round(claim * UNIT),
        "claim_bin": -1 if claim is None else min(int(claim * CLAIM_BINS), CLAIM_BINS - 1),
        "step": round(UNIT * event.step.total),
        "cumulative_distribution": event.cumulative.distribution,
        "cumulative_state_space": event.cumulative.state_space,
        "curve": _json_or_null(sorted(curve.values())),
    }


def stop_row(record: FeedRecord) -> Row:
    event = events.Stop.model_validate_json(record.value or b"")
    row = _identity(record, event) | {
        "type": event.type,
        "late_chance": _late_chance(event.planned),
        "planned": packed([each.model_dump() for each in event.planned or ()]),
    }
    where = event.model_dump(include={"lat", "lon", "zone", "place_id", "stop_id"})
    stay = event.stay and orjson.dumps(event.stay.model_dump()).decode()
    # A departure names the end of the trip before, which an erasure of that trip would not find.
    return row | (where if event.type == "arrived" else dict.fromkeys(where)) | {"stay": stay}


def packed(value: object) -> bytes:
    return zlib.compress(orjson.dumps(value), 1)


def unpacked(blob: bytes) -> Any:
    return orjson.loads(zlib.decompress(blob))


def dead_letter_row(record: FeedRecord) -> Row:
    letter = events.DeadLetterFields.model_validate_json(record.value or b"")
    # An erasure must find the letter by its key, and also by what its value says.
    quoted = _quoted_object(letter.value)
    named = quoted.get("vehicle_id")
    time_us = None
    with suppress(ValueError):
        time_us, _ = read_time(quoted.get("time"))
    origin = None if letter.line is None else f"line {letter.line}"
    if letter.topic is not None:
        origin = f"{letter.topic}, partition {letter.partition}, offset {letter.offset}"
    return {
        "position": position(record.partition, record.offset),
        "vehicle_id": letter.key,
        "named_vehicle_id": str(named) if isinstance(named, str | int) else None,
        "time_us": time_us,
        "logged_us": record.logged_us,
        "reason": letter.reason,
        "message": _shorten(letter.message),
        "value": _shorten(letter.value),
        "value_encoding": letter.value_encoding,
        "origin": origin,
    }


def erasure_row(record: FeedRecord) -> Row:
    if (decoded := decode_erasure(record.value)) is None:
        raise ValueError("not an erasure")
    vehicle_id, erasure = decoded
    from_us, until_us = erasure.periods[0] if erasure.periods else (0, erasure.before_us)
    return {
        "vehicle_id": vehicle_id,
        "from_us": from_us,
        "until_us": until_us,
        "requested_us": erasure.requested_us,
    }


def _late_chance(planned: list[events.PlannedArrivalFields] | None) -> float:
    """The greatest among the stops. It also refuses one with a time that cannot be sorted."""
    chance = 0.0
    for stop in planned or ():
        read_time(stop.arrival_time)
        chance = max(chance, stop.late_probability or 0)
    return chance


def _identity(record: FeedRecord, event: events.Event) -> Row:
    time_us, utc_offset_s = read_time(event.time)
    return {
        "stream": record.stream,
        "position": position(record.partition, record.offset),
        "vehicle_id": event.vehicle_id,
        "event_id": event.event_id,
        "time": event.time,
        "time_us": time_us,
        "utc_offset_s": utc_offset_s,
        "logged_us": record.logged_us,
    }


def _json_or_null(values: list[Any]) -> str | None:
    return orjson.dumps(values).decode() if values else None


def _quoted_object(value: str | None) -> dict[str, Any]:
    try:
        found = orjson.loads(value or "")
    except orjson.JSONDecodeError:
        return {}
    return found if isinstance(found, dict) else {}


def _shorten(text: str | None) -> str | None:
    if text is None or len(text) <= _QUOTED_CHARACTERS:
        return text
    return text[:_QUOTED_CHARACTERS] + "…"
