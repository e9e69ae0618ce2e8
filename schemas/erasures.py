"""The record that makes workers, the dashboard and other consumers forget a vehicle."""

from collections.abc import Iterable
from datetime import UTC
from typing import NamedTuple

import orjson

from .times import format_time, parse_time


class Erasure(NamedTuple):
    """Drop a vehicle's events from before `before_us`. Of two erasures, the greater counts.

    One that `is_whole` deletes all that was learned. Any other keeps the later trips, and was
    asked for at `requested_us`: forecasts from before then can name the places that it erases.
    """

    before_us: int
    is_whole: bool = True
    requested_us: int = 0


def encode_erasure(vehicle_id: str, erasure: Erasure) -> bytes:
    fields: dict[str, object] = {"vehicle_id": vehicle_id, "time": format_time(erasure.before_us)}
    if not erasure.is_whole:
        fields |= {"keep_later_trips": True, "requested_time": format_time(erasure.requested_us)}
    return orjson.dumps(fields)


def decode_erasure(value: bytes | None) -> tuple[str, Erasure] | None:
    """The vehicle and its erasure, or None if the record is no erasure."""
    try:
        fields = orjson.loads(value or b"")
        vehicle_id, erasure = fields["vehicle_id"], Erasure(parse_time(fields["time"], UTC)[0])
    except (ValueError, KeyError, TypeError, OverflowError):
        return None
    if fields.get("keep_later_trips") is True:
        try:
            requested_us = parse_time(fields["requested_time"], UTC)[0]
        except (ValueError, KeyError, TypeError, OverflowError):
            requested_us = erasure.before_us
        erasure = Erasure(erasure.before_us, is_whole=False, requested_us=requested_us)
    return (str(vehicle_id), erasure) if type(vehicle_id) in (str, int) else None


def add_erasures(known: dict[str, Erasure], found: Iterable[tuple[str, Erasure]]) -> list[str]:
    """Keep the one that counts for each vehicle, and return the vehicles for which it is new."""
    changed = []
    for vehicle_id, erasure in found:
        if vehicle_id not in known or erasure > known[vehicle_id]:
            known[vehicle_id] = erasure
            changed.append(vehicle_id)
    return changed
