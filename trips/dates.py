"""Dates as people and spreadsheets spell them, rewritten as RFC 3339."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from typing import get_args

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.settings import DateOrder

# Only the order of its parts says what such a date means.
NUMERIC_DATE = r"^(?P<date>\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d))(?:[ T,]|$)"

_MONTHS = "january february march april may june july august september october november december"
_DATE_AND_CLOCK = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>.+?)(?:t|,? (?:at )?)"
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt)? ?"
    r"(?:(?P<hours>[+-]\d\d?):?(?P<minutes>\d\d)?)?",
    re.ASCII,
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)", re.ASCII)


def plain_text(cell: str) -> str:
    """Lower case, with plain digits, minus signs and single spaces."""
    text = unicodedata.normalize("NFKC", cell[:100]).lower()
    return " ".join(text.replace("−", "-").replace("–", "-").split())


def respell(cell: str, order: DateOrder | None) -> str | None:
    """RFC 3339, with a zone only if the cell has one. None if it is no date and time."""
    found = _DATE_AND_CLOCK.fullmatch(_COMPACT.sub(r"\1-\2-\3t\4:\5:\6", plain_text(cell)))
    if not found or not (day := read_date(found["date"], order)):
        return None
    hour = int(found["hour"])
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    zone = "Z" if found["zone"] else ""
    if hours := found["hours"]:
        zone = f"{hours[0]}{hours[1:]:0>2}:{found['minutes'] or '00'}"
    seconds = f"{found['second'] or '00'}.{(found['fraction'] or '0')[:6]}"
    return f"{day}T{hour:02}:{found['minute']}:{seconds}{zone}"


@lru_cache(maxsize=4096)
def read_date(text: str, order: DateOrder | None) -> date | None:
    parts = re.split(r"[-/., ]+", text.strip(". "))
    if len(parts) != 3:
        return None
    names = [at for at, part in enumerate(parts) if part.isalpha()]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif names:
        order = "mdy" if names == [0] else "dmy"
    for at in names:
        months = enumerate(_MONTHS.split(), 1)
        parts[at] = next((str(n) for n, name in months if name.startswith(parts[at])), "")
    if order is None or any(len(text) < 3 for text in re.findall("[a-z]+", text)):
        return None
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        return date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    except (ValueError, OverflowError):
        return None


def settle_order(dates: Iterable[str], file_name: str) -> DateOrder:
    """The one order in which all these dates make sense, leaving aside those that make none."""
    orders: tuple[DateOrder, ...] = get_args(DateOrder)
    readings = {text: {order: read_date(text, order) for order in orders} for text in sorted(dates)}
    readings = {text: each for text, each in readings.items() if any(each.values())}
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
