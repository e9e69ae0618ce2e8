"""Dates as people, spreadsheets and loggers spell them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from typing import ClassVar, get_args

from dateutil import parser

from ...schemas.errors import UnusableInputError
from ..headers.vocabulary import VOCABULARY
from ..settings import DateOrder

# Only the order of its parts says what such a date means.
NUMERIC_DATE = (
    r"^(?:[a-z]+,? )?(?P<date>\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|\d{6})\.?(?:[ t,]|$)"
)
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "


class _Words(parser.parserinfo):
    MONTHS: ClassVar = [tuple(names.split()) for names in VOCABULARY["calendar"]["months"]]  # type: ignore[misc]


_PARSER = parser.parser(_Words())


@lru_cache(maxsize=2**16)
def read_hour(text: str, order: DateOrder | None) -> datetime | None:
    """A date, an hour and perhaps a zone, in lower case. None if a part is missing or unclear."""
    if found := re.match(NUMERIC_DATE, text):
        if not (order and (day := _numeric_date(found["date"], order))):
            return None
        text = f"{day} {text[found.end() :]}"
    # dateutil takes GMT+2 for two hours west, as POSIX does. Java and JavaScript mean east.
    text = re.sub(rf"(utc|gmt) ?(?=[+-])|\([a-z ]*\)$|^{_WEEKDAY}", "", text)
    text = re.sub(r"(?<=:00) *([ap])\.? ?m\.?", r" \1m ", text).upper()
    with suppress(ValueError, ArithmeticError):
        # A part that the text lacks is taken from the default, and so differs between the two.
        first, second = (
            _PARSER.parse(text, datetime(year, month, month), tzinfos=_zone)
            for year, month in ((2004, 1), (2008, 3))
        )
        return first if first == second else None
    return None


def settle_order(dates: Iterable[str], file_name: str) -> DateOrder:
    """The one order in which all these dates make sense, leaving aside those that make none."""
    orders: tuple[DateOrder, ...] = get_args(DateOrder)
    readings = {text: {order: _numeric_date(text, order) for order in orders} for text in dates}
    readings = {text: each for text, each in sorted(readings.items()) if any(each.values())}
    fitting = [order for order in orders if all(each[order] for each in readings.values())]
    if not fitting:
        raise UnusableInputError(
            f"{file_name} has some dates with the day first and some with the month first; "
            "mend them, or choose with --date-order dmy or mdy"
        )
    for text, each in readings.items():
        if len({each[order] for order in fitting}) > 1:
            raise UnusableInputError(
                f"{file_name}: no row settles the order of day and month in dates such as {text}; "
                f"set --date-order {' or '.join(fitting)}"
            )
    return fitting[0]


def _numeric_date(text: str, order: DateOrder) -> date | None:
    # dateutil takes an order only as a hint, and would turn round a date that does not fit it.
    parts = re.findall(r"\d\d" if text.isdigit() else r"\d+", text)
    form = " ".join(f"%{letter}" for letter in order)
    with suppress(ValueError):
        is_long = len(parts[order.index("y")]) == 4
        return datetime.strptime(
            " ".join(parts), form.replace("y", "Y") if is_long else form
        ).date()
    return None


def _zone(name: str | None, offset_s: int | None) -> timezone | None:
    if abs(offset_s or 0) >= 15 * 3600 or (name and offset_s is None):
        raise ValueError("no such offset, or an abbreviation such as CST that several zones share")
    return None if offset_s is None else timezone(timedelta(seconds=offset_s))
