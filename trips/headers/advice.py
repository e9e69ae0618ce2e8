"""Refuse a table that lacks a column, saying what it looks like and which flags should read it."""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from ...schemas.errors import UnusableInputError
from ...schemas.events import Kind
from ...schemas.mapping.suggesting import Samples, best_path, unit_of
from .vocabulary import listed

_DEGREES = r"-?[01]?\d?\d[.,]\d{2,}"
_TIME = r"1\d{9}(\d{3})?(\.\d+)?|.*\d\d.*[ T]\d\d?:\d\d.*"
_DATE = r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}"
_SECONDS = r"\d{1,5}([.,]\d{1,3})?"
_ROUTE = r"(?is)\s*(\[\s*[\[(]|(srid=\d+;)?(multi)?linestring).*"
_OPTIONAL = ("speed", "ignition", "accuracy_m", "odometer_m")
_SIDES = {"start": Kind.START, "end": Kind.END}


class TableSample(NamedTuple):
    """What is known of a file: its headers, and the values at each in its first rows."""

    name: str
    headers: Sequence[str]
    samples: Samples
    holds_fixes: bool


def look_like_trips(samples: Samples) -> bool:
    """A trip has two times and two positions, and a fix one of each."""
    return len(_all_like(samples, _TIME)) > 1 and len(_all_like(samples, _DEGREES)) > 3


def check_columns(
    table: TableSample, found: dict[str, str], needs: list[str], units: dict[str, str]
) -> None:
    """`found` maps our names to the table's headers."""
    unused = {path: each for path, each in table.samples.items() if path not in found.values()}
    if missing := [name for name in needs if name not in found]:
        looks = f"looks like {'GPS fixes' if table.holds_fixes else 'trips'}"
        routes = _all_like(unused, _ROUTE) or [h for h in table.headers if "polyl" in h.lower()]
        if routes and missing[-1].endswith("lon"):
            raise UnusableInputError(
                f"{table.name} holds a whole route in one cell, as a polyline in {routes[0]!r}, "
                "and that is not read; export one row for each fix, or the end_lat and end_lon "
                "of each trip"
            )
        raise UnusableInputError(
            f"{table.name} has no column for {', '.join(missing)}; it {looks}, so "
            f"{_suggestion(table, found, missing, unused)} (found {listed(table.headers)})"
        )
    if table.holds_fixes and units["time"] != "s":
        clock, day = found["time"], found.get("date")
        if day is None and clock in _all_like(table.samples, _DATE):
            day, clock = clock, next(iter(_all_like(unused, _SECONDS)), "")
        if day and clock in _all_like(table.samples, _SECONDS):
            raise UnusableInputError(
                f"{table.name} has a date, but no time of day; if {clock!r} counts seconds since "
                f"midnight, try --column {shlex.quote(f'time={clock}:s')}"
            )


def _suggestion(
    table: TableSample, found: dict[str, str], missing: list[str], unused: Samples
) -> str:
    """Flags for the missing columns and for others that seem to be there, with their doubts."""
    is_nested = any(path not in table.headers or "." in path for path in unused)
    others = _OPTIONAL if table.holds_fixes else ("start_lat", "start_lon")
    wanted = [
        name for name in dict.fromkeys(("vehicle_id", *missing, *others)) if name not in found
    ]
    rules, doubts = dict[str, str](), list[str]()
    for name in wanted:
        side, _, part = name.partition("_")
        ours = part if side in _SIDES else name.replace("speed", "speed_kmh")
        if path := best_path(ours, unused, _SIDES.get(side, Kind.POSITION)):
            rules[name] = path + unit_of(ours, path, table.samples, doubts)
            del unused[path]
    # Failing a telling name, columns are taken in their usual order.
    degrees, lats = _all_like(unused, _DEGREES), [n for n in wanted if n.endswith(("lat", "lon"))]
    if unnamed := sorted((n for n in lats if n not in rules), key=lambda n: not n.startswith("s")):
        unnamed = unnamed if len(degrees) >= len(unnamed) else [n for n in unnamed if n in missing]
        if len(degrees) >= len(unnamed) > 1 and _is_longitude(unused, *degrees[:2]):
            unnamed = [n[:-3] + ("lon" if n.endswith("lat") else "lat") for n in unnamed]
        rules |= zip(unnamed, degrees, strict=False)
        doubts += ["which is the latitude is a guess"] if degrees and unnamed else []
    times = [name for name in missing if name.endswith("time") and name not in rules]
    rules |= zip(times, _all_like(unused, _TIME), strict=False)
    first = table.headers[0]
    ids = [] if "vehicle_id" in rules | found or first in rules.values() else unused.get(first, [])
    if 0 < len(set(map(str, ids))) <= len(ids) / 2:
        rules["vehicle_id"] = first
        doubts.append("the vehicle is a guess")
    rules |= {name: "NAME" for name in missing if name not in rules}
    flag = "--field" if is_nested else "--column"
    flags = " ".join(f"{flag} {shlex.quote(f'{name}={path}')}" for name, path in rules.items())
    if "NAME" in rules.values():
        doubts.append("NAME is a header, a path or a position from 1")
    return f"try {flags}" + "".join(f"; {doubt}" for doubt in dict.fromkeys(doubts))


def _is_longitude(samples: Samples, first: str, second: str) -> bool:
    """Few fleets drive beyond 72°, and in Europe the latitude is the greater number."""
    one, other = (float(str(samples[path][0]).replace(",", ".")) for path in (first, second))
    return abs(one) > 72 or abs(one) < 35 < other < 72


def _all_like(samples: Samples, pattern: str) -> list[str]:
    """The paths at which most values have this form."""
    return [
        path
        for path, values in samples.items()
        if sum(bool(re.fullmatch(pattern, str(each)[:100])) for each in values) > len(values) / 2
    ]
