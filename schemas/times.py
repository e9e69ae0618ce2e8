"""Event times: an instant in microseconds since 1970, and the vehicle's offset from UTC."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

SECOND_US = 1_000_000
HOUR_US = 3600 * SECOND_US
DAY_US = 24 * HOUR_US

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# As seconds this is the year 5138, and as milliseconds 1973, so the two cannot be confused.
_LEAST_MILLISECONDS = 1e11
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d", re.ASCII)
_NUMBER = re.compile(r"[+-]?\d{1,30}(\.\d*)?([eE][+-]?\d{1,3})?", re.ASCII)
_LEAP_SECOND = re.compile(r"(?<=\d\d:\d\d:)60(\.\d+)?")


def parse_time(value: object, zone: tzinfo) -> tuple[int, int]:
    """Read RFC 3339, or epoch seconds or milliseconds, as `(time_us, utc_offset_s)`.

    Raises ValueError if it is none of these, and OverflowError if no calendar holds it.
    """
    if isinstance(value, str):
        text = value.strip()
        if _DATE_AND_TIME.match(text):
            return _from_text(text, zone)
        if _NUMBER.fullmatch(text):
            return _from_epoch(float(text), zone)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        return _from_epoch(value, zone)
    raise ValueError("not RFC 3339, nor seconds or milliseconds since 1970")


def from_datetime(moment: datetime, zone: tzinfo) -> tuple[int, int]:
    """`(time_us, utc_offset_s)` of a moment, which is read in `zone` if it is naive."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
    offset = moment.utcoffset()
    return (moment - _EPOCH) // _MICROSECOND, int(offset.total_seconds()) if offset else 0


def format_time(time_us: int, utc_offset_s: int = 0) -> str:
    return (_local_epoch(utc_offset_s) + _MICROSECOND * time_us).isoformat()


def _from_text(text: str, zone: tzinfo) -> tuple[int, int]:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = datetime.fromisoformat(_LEAP_SECOND.sub("59.999999", text.upper()))
    # RFC 3339 lets "-00:00", like "Z", say that the local offset is unknown.
    if text.endswith(("Z", "z", "-00:00")):
        moment = moment.astimezone(zone)
    return from_datetime(moment, zone)


def _from_epoch(number: float, zone: tzinfo) -> tuple[int, int]:
    time_us = round(number * (1000 if abs(number) >= _LEAST_MILLISECONDS else SECOND_US))
    return from_datetime((_EPOCH + _MICROSECOND * time_us).astimezone(zone), zone)


@lru_cache(maxsize=256)
def _local_epoch(utc_offset_s: int) -> datetime:
    return _EPOCH.astimezone(timezone(timedelta(seconds=utc_offset_s)))
