"""Turn an input's fields into an event, or say why they are none. The encoding plays no part."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import Any
from zoneinfo import ZoneInfo

from .dead_letters import Reason, RefusedError
from .events import Fix, Kind, TripEvent
from .settings import EventSettings
from .times import SECOND_US, from_datetime, parse_time

Fields = Mapping[str, Any]

_DECIMAL = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_IGNITION = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}
# A million kilometres a year for a century. Anything larger stands for "unknown".
_LARGEST_MEASURE = 1e11
# A day at 200 km/h. Devices send the largest number of their type for "unknown".
LONGEST_TRIP_M = 4_800_000
_NOT_PRIVATE = {"", "false", "f", "no", "n", "off", "null", "none", "business", "public"}


class EventValidator:
    """Checks plain values: text, numbers and None.

    Each method raises `RefusedError`, whose message never quotes a position. `received_us` is
    when the event came, against which its own clock is checked.
    """

    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings
        # A fleet's fixes share their times. 1 and True are equal, but do not read alike.
        self._parse_time = lru_cache(maxsize=4096, typed=True)(
            partial(parse_time, zone=ZoneInfo(settings.timezone))
        )
        self._earliest_us, _ = from_datetime(datetime(settings.earliest_year, 1, 1), UTC)
        self._max_future_us = round(settings.max_future_s * SECOND_US)

    def vehicle_id(self, fields: Fields) -> str:
        vehicle_id = self.id("vehicle_id", fields.get("vehicle_id"))
        if vehicle_id is None:
            raise RefusedError(Reason.BAD_ID, "vehicle_id is missing or empty; send one")
        return vehicle_id

    def trip_event(
        self, kind: Kind, vehicle_id: str, fields: Fields, received_us: int
    ) -> TripEvent:
        """A start or an end. One with an unusable position still opens or closes its trip."""
        trip_id = self.id("trip_id", fields.get("trip_id"))
        time_us, utc_offset_s = self.time(fields.get("time"), received_us)
        event = TripEvent(kind, vehicle_id, trip_id, time_us, utc_offset_s, math.nan, math.nan)
        if is_private(fields.get("private")):
            event.private = True
            return event
        try:
            event.lat, event.lon = position_in(fields)
        except RefusedError as refused:
            event.fault = refused.rejection if kind is Kind.END else None
        if kind is Kind.END and "distance_m" in fields:
            distance_m = _measure(fields["distance_m"])
            event.distance_m = distance_m if distance_m <= LONGEST_TRIP_M else None
        return event

    def fix(self, vehicle_id: str, fields: Fields, received_us: int) -> Fix:
        """A position. A tracker with no fix may send null or 0, 0, and still tell its ignition."""
        get = fields.get
        trip_id = self.id("trip_id", get("trip_id")) if "trip_id" in fields else None
        time_us, utc_offset_s = self.time(get("time"), received_us)
        private = "private" in fields and is_private(get("private"))
        try:
            lat, lon = position_in(fields)
        except RefusedError:
            given = (get(name, "absent") for name in ("lat", "lon"))
            if not private and not all(map(_means_no_fix, given)):
                raise
            lat = lon = math.nan
        return Fix(
            vehicle_id,
            trip_id,
            time_us,
            utc_offset_s,
            lat,
            lon,
            _measure(get("speed_kmh")),
            ignition_in(get("ignition")),
            _measure(get("accuracy_m")),
            _measure(get("odometer_m")),
            None,
            private,
        )

    def id(self, name: str, found: object) -> str | None:
        if type(found) is int:
            found = str(found)
        elif found is None:
            return None
        elif not isinstance(found, str):
            raise RefusedError(Reason.BAD_ID, f"{name} must be a string or an integer")
        if len(found) > self._settings.max_id_length:
            raise RefusedError(
                Reason.BAD_ID,
                f"{name} is over {self._settings.max_id_length} characters; "
                "shorten it or raise max_id_length",
            )
        return found or None

    def time(self, found: object, received_us: int) -> tuple[int, int]:
        try:
            time_us, utc_offset_s = self._parse_time(found)
        except (ValueError, TypeError):
            problem = "missing" if found is None else "unreadable"
            raise RefusedError(
                Reason.BAD_TIME,
                f"time is {problem}; send RFC 3339, or seconds or milliseconds since 1970",
            ) from None
        except OverflowError:
            problem = "is beyond any calendar; send seconds or milliseconds, not microseconds"
        else:
            if time_us < self._earliest_us:
                problem = f"is before {self._settings.earliest_year}; check the device's clock"
            elif time_us > received_us + self._max_future_us:
                problem = "lies in the future; check the device's clock"
            else:
                return time_us, utc_offset_s
        raise RefusedError(Reason.TIME_OUT_OF_RANGE, f"time {problem}")


def ignition_in(found: object) -> bool | None:
    if found is None or type(found) is bool:
        return found
    return _IGNITION.get(str(found).lower())


def is_private(found: object) -> bool:
    """A word that is not plainly a no counts as a yes, since a leak cannot be taken back."""
    if found is None or type(found) is bool:
        return bool(found)
    if (number := number_in(found)) is not None:
        return abs(number) > 0
    return isinstance(found, str) and found.strip().lower() not in _NOT_PRIVATE


def position_in(fields: Fields) -> tuple[float, float]:
    lat, lon = fields.get("lat"), fields.get("lon")
    if not (type(lat) is float and type(lon) is float and abs(lat) <= 90 and abs(lon) <= 180):
        lat, lon = _degrees("lat", lat, 90), _degrees("lon", lon, 180)
    if lat == 0 and lon == 0:
        raise RefusedError(
            Reason.BAD_POSITION, "lat and lon are 0, 0, which means no fix; send the last good fix"
        )
    return lat, lon


def _degrees(name: str, given: object, limit: int) -> float:
    if (found := number_in(given)) is None:
        raise RefusedError(
            Reason.BAD_POSITION, f"{name} is missing or not a number; send decimal degrees"
        )
    if not -limit <= found <= limit:
        raise RefusedError(
            Reason.BAD_POSITION, f"{name} is outside -{limit} to {limit}; send decimal degrees"
        )
    return found


def _means_no_fix(degrees: object) -> bool:
    return degrees is None or number_in(degrees) == 0


def _measure(found: object) -> float:
    """An optional speed or length, or NaN. Trackers send -1 and the like for "unknown"."""
    if type(found) is not float and (found is None or (found := number_in(found)) is None):
        return math.nan
    return found if 0 <= found < _LARGEST_MEASURE else math.nan


def number_in(found: object) -> float | None:
    if isinstance(found, str):
        return float(found) if len(found) < 64 and _DECIMAL.fullmatch(found) else None
    if isinstance(found, float | int) and not isinstance(found, bool):
        return float(found) if not abs(found) > 1e300 else math.inf
    return None
