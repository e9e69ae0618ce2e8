"""Event times: an instant in microseconds since 1970, and the vehicle's offset from UTC."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

DAY_S = 86_400
SECOND_US = 1_000_000
HOUR_US = 3600 * SECOND_US
DAY_US = 24 * HOUR_US

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# As seconds this is the year 5138, and as milliseconds 1973, so the two cannot be confused.
_LEAST_MILLISECONDS = 1e11
# `fromisoformat` alone takes more, and not the same in each Python: it reads 07:41.5 as half a
# second, and allows offsets that no place has and that RFC 3339 cannot write.
_DATE_AND_TIME = re.compile(
    r"(?P<local>\d{4}-\d\d-\d\d[Tt ](?:[01]\d|2[0-3]):\d\d(?::\d\d(?:[.,]\d++)?)?)"
    r" ?(?P<offset>[Zz]|[+-](?:0\d|1[0-4])(?::?[0-5]\d)?|)",
    re.ASCII,
)
# Most libraries write any time in UTC with "+00:00", so it says no more of local time than "Z".
_UTC_WITH_NO_LOCAL_OFFSET = frozenset(
    {"Z", "z", "+00:00", "+0000", "+00", "-00:00", "-0000", "-00"}
)
_NUMBER = re.compile(r"[+-]?\d{1,30}(\.\d*)?([eE][+-]?\d{1,3})?", re.ASCII)
_MINUTES = tuple(f"{minute // 60:02}:{minute % 60:02}:" for minute in range(24 * 60))
_SECONDS = tuple(f"{second:02}" for second in range(60))
_SECOND_OF = {text: second for second, text in enumerate(_SECONDS)}
_PLAIN_LENGTH = len("2025-03-05T07:20:43+01:00")
_LEAP_SECOND = re.compile(r"(?<=\d\d:\d\d:)60.*")


def parse_time(value: object, zone: tzinfo) -> tuple[int, int]:
    """Read RFC 3339, or epoch seconds or milliseconds, as `(time_us, utc_offset_s)`.

    Raises ValueError if it is none of these, and OverflowError if no calendar holds it.
    """
    if isinstance(value, str):
        # A vehicle's fixes share their minute, and the seconds are quick to add.
        is_plain = len(value) <= _PLAIN_LENGTH and value[13:17:3] == "::"
        if is_plain and (second := _SECOND_OF.get(value[17:19])):
            minute_us, utc_offset_s = _parse_minute(f"{value[:17]}00{value[19:]}", zone)
            return minute_us + second * SECOND_US, utc_offset_s
        text = value.strip()
        if parts := _DATE_AND_TIME.fullmatch(text):
            return _from_text(parts["local"], parts["offset"], zone)
        if _NUMBER.fullmatch(text):
            return _from_epoch(float(text), zone)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        return _from_epoch(value, zone)
    raise ValueError("not RFC 3339, nor seconds or milliseconds since 1970")


_parse_minute = lru_cache(maxsize=4096)(parse_time)


def from_datetime(moment: datetime, zone: tzinfo) -> tuple[int, int]:
    """`(time_us, utc_offset_s)` of a moment, which is read in `zone` if it is naive."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
    offset = moment.utcoffset()
    return (moment - _EPOCH) // _MICROSECOND, int(offset.total_seconds()) if offset else 0


def format_time(time_us: int, utc_offset_s: int = 0) -> str:
    """As `datetime.isoformat` writes it, in a third of the time."""
    local_s, fraction_us = time_us // SECOND_US + utc_offset_s, time_us % SECOND_US
    date, offset = _date_and_offset(local_s // DAY_S, utc_offset_s)
    clock = _MINUTES[local_s % DAY_S // 60] + _SECONDS[local_s % 60]
    return f"{date}{clock}.{fraction_us:06}{offset}" if fraction_us else f"{date}{clock}{offset}"


def formatter_from(time_us: int, utc_offset_s: int) -> Callable[[int], str]:
    """Formats the time so many seconds later. On the same day, only the clock is written anew."""
    text = format_time(time_us, utc_offset_s)
    date, second, rest = text[:11], (time_us // SECOND_US + utc_offset_s) % DAY_S, text[19:]

    def time_after(seconds: int) -> str:
        if 0 <= (then := second + seconds) < DAY_S:
            return f"{date}{_MINUTES[then // 60]}{_SECONDS[then % 60]}{rest}"
        return format_time(time_us + seconds * SECOND_US, utc_offset_s)

    return time_after


def _from_text(local: str, offset: str, zone: tzinfo) -> tuple[int, int]:
    try:
        moment = datetime.fromisoformat(local + offset)
    except ValueError:
        moment = datetime.fromisoformat(_LEAP_SECOND.sub("59.999999", local) + offset.upper())
    if offset in _UTC_WITH_NO_LOCAL_OFFSET:
        moment = moment.astimezone(zone)
    return from_datetime(moment, zone)


def _from_epoch(number: float, zone: tzinfo) -> tuple[int, int]:
    time_us = round(number * (1000 if abs(number) >= _LEAST_MILLISECONDS else SECOND_US))
    return from_datetime((_EPOCH + _MICROSECOND * time_us).astimezone(zone), zone)


@lru_cache(maxsize=4096)
def _date_and_offset(day: int, utc_offset_s: int) -> tuple[str, str]:
    midnight = _EPOCH.replace(tzinfo=timezone(timedelta(seconds=utc_offset_s))) + timedelta(day)
    date, _, offset = midnight.isoformat().partition("00:00:00")
    return date, offset
