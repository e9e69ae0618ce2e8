"""Recognise a table's columns by their headers."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

from tripcast.schemas.errors import UnusableInputError

_TRIP_NEEDS = ("vehicle_id", "start_time", "end_time", "end_lat", "end_lon")
_FIX_NEEDS = ("time", "lat", "lon")
_TRIP_ONLY = (*_TRIP_NEEDS[1:], "start_lat", "start_lon", "start_date", "end_date")
_TRIP_COLUMNS = ("vehicle_id", "trip_id", *_TRIP_ONLY, "date", "distance_m")
_FIX_EXTRAS = ("speed", "ignition", "accuracy_m", "odometer_m")
_FIX_COLUMNS = ("vehicle_id", "trip_id", *_FIX_NEEDS, "date", "fix", *_FIX_EXTRAS)
COLUMNS = tuple(dict.fromkeys(_TRIP_COLUMNS + _FIX_COLUMNS))

_SIDES = {
    "start": "start started begin departure depart origin from pickup",
    "end": "end ended stop finish arrival destination dest to dropoff",
}
_PARTS = {
    "time": "time timestamp datetime ts at",
    "date": "date",
    "lat": "lat latitude",
    "lon": "lon lng long longitude",
}
# For each column: its usual names, then those that count only if no usual one is there.
_NAMES = {
    "vehicle_id": (
        "vehicleid vehid deviceid carid unitid assetid trackerid",
        "vehicle device car devicename vehiclename vehicleno vehiclenumber vin imei",
    ),
    "trip_id": ("tripid journeyid rideid", "trip tripno tripnumber"),
    "time": ("time timestamp datetime fixtime", "ts devicetime recordedat"),
    "date": ("date", ""),
    "lat": (_PARTS["lat"], ""),
    "lon": (_PARTS["lon"], ""),
    "speed": ("speed vehiclespeed", "velocity"),
    "fix": ("fix fixstatus fixquality hasfix", "valid fixtype status"),
    "ignition": ("ignition ignitionon ignitionstatus ignitionstate", "ign engineon accstatus"),
    "accuracy_m": ("accuracy horizontalaccuracy", "hacc positionaccuracy locationaccuracy"),
    "odometer_m": ("odometer odo", "mileage totaldistance"),
    "distance_m": ("distance dist length", ""),
}
# What may follow a name, and the unit that it states.
_TIME_UNITS = {"utc": "utc gmt", "": "local ms s epoch unix iso"}
_DEGREE_UNITS = {"": "deg degrees dd wgs84"}
_LENGTH_UNITS = {"m": "m metres meters", "km": "km kilometres kilometers", "mi": "mi miles"}
_UNITS = {
    "time": _TIME_UNITS,
    "date": _TIME_UNITS,
    "lat": _DEGREE_UNITS,
    "lon": _DEGREE_UNITS,
    "speed": {"kmh": "kmh kph kmph", "mps": "ms mps", "mph": "mph", "knots": "kn kt kts knots"},
    **dict.fromkeys(("distance_m", "odometer_m", "accuracy_m"), _LENGTH_UNITS),
}


class _Meaning(NamedTuple):
    column: str
    # Of two headers that could be one column, the lower rank wins.
    rank: int
    unit: str


@dataclass(frozen=True)
class Layout:
    """What a table holds, and where: `index` maps our column names to positions in `headers`."""

    holds_fixes: bool
    headers: Sequence[str]
    index: dict[str, int]
    units: dict[str, str]

    @property
    def unused_headers(self) -> list[str]:
        used = set(self.index.values())
        return [header for at, header in enumerate(self.headers) if header and at not in used]


def count_known(headers: Sequence[str], chosen: Mapping[str, str]) -> int:
    """How much this row looks like a header."""
    wanted = {_plain(header) for header in chosen.values()}
    return sum(name in _meanings() or name in wanted for name in set(map(_plain, headers)) - {""})


def find_layout(headers: Sequence[str], chosen: Mapping[str, str], file_name: str) -> Layout:
    """`chosen` maps our names to the headers that the user picked, or to "" for none."""
    known = [_meanings().get(_plain(header)) for header in headers]
    named = {meaning.column for meaning in known if meaning} | chosen.keys()
    as_trips, as_fixes = len(named & set(_TRIP_ONLY)), len(named & set(_FIX_NEEDS))
    holds_fixes = as_fixes > as_trips and not named >= set(_TRIP_NEEDS)
    columns = _FIX_COLUMNS if holds_fixes else _TRIP_COLUMNS

    index = {
        column: _position(headers, header, file_name)
        for column, header in chosen.items()
        if header and column in columns
    }
    for column in (column for column in columns if column not in chosen):
        ranks = {
            at: -1 if headers[at].strip() == column else meaning.rank
            for at, meaning in enumerate(known)
            if meaning and meaning.column == column and at not in index.values()
        }
        best = [at for at, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1 and column not in (*_FIX_EXTRAS, "distance_m"):
            raise UnusableInputError(
                f"{file_name}: {listed([headers[at] for at in best])} could each be {column}; "
                f"rename one, or choose with --column {column}=HEADER"
            )
        if best:
            index[column] = best[0]
    for time in ("time", "start_time", "end_time"):
        # With no clock column beside it, a "date" holds the whole time.
        if time in columns and time not in index and (date := time[:-4] + "date") in index:
            index[time] = index.pop(date)

    needs = list(_FIX_NEEDS if holds_fixes else _TRIP_NEEDS)
    if index.keys() & {"start_lat", "start_lon"}:
        needs += ["start_lat", "start_lon"]
    if missing := [column for column in needs if column not in index]:
        raise UnusableInputError(
            f"{file_name} has no column for {', '.join(missing)}; name its header with "
            f"--column {missing[0]}=NAME (found {listed(headers)})"
        )
    units = {column: meaning.unit for column, at in index.items() if (meaning := known[at])}
    for column in {"accuracy_m"} | (chosen.keys() & {"distance_m", "odometer_m"}):
        units[column] = units.get(column) or "m"
    return Layout(holds_fixes, headers, index, units)


def listed(texts: Sequence[str]) -> str:
    """A few of a file's own words, fit for one line of a terminal."""
    return ", ".join(repr(text[:40]) for text in texts[:12]) + (", …" if len(texts) > 12 else "")


def _position(headers: Sequence[str], header: str, file_name: str) -> int:
    found = [at for at, each in enumerate(headers) if each.strip() == header] or [
        at for at, each in enumerate(headers) if _plain(each) == _plain(header)
    ]
    if len(found) != 1:
        raise UnusableInputError(
            f"{file_name} has {len(found) or 'no'} columns headed {header!r}; "
            f"give --column one of {listed(headers)}"
        )
    return found[0]


def _plain(header: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header).casefold())


@cache
def _meanings() -> dict[str, _Meaning]:
    meanings: dict[str, _Meaning] = {}
    for column, part, rank, name in _names():
        meanings[name] = _Meaning(column, rank, "")
        for unit, spellings in _UNITS.get(part, {}).items():
            meanings |= {name + end: _Meaning(column, rank, unit) for end in spellings.split()}
    prefixed = {
        prefix + name: meaning._replace(rank=meaning.rank + 2)
        for prefix, (name, meaning) in product(("gps", "trip"), meanings.items())
        if prefix == "gps" or meaning.column in (*_TRIP_ONLY, "distance_m")
    }
    # A distance with no unit could be metres or miles, so one that has a unit goes first.
    return {
        name: meaning._replace(rank=9) if meaning[::2] == ("distance_m", "") else meaning
        for name, meaning in (prefixed | meanings).items()
    }


def _names() -> Iterator[tuple[str, str, int, str]]:
    for column, ranks in _NAMES.items():
        for rank, names in enumerate(ranks):
            yield from ((column, column, rank, name) for name in names.split())
    for (side, sides), (part, parts) in product(_SIDES.items(), _PARTS.items()):
        for where, what in product(sides.split(), parts.split()):
            yield f"{side}_{part}", part, 0, where + what
            yield f"{side}_{part}", part, 0, what + where
    for side, sides in _SIDES.items():
        yield from ((f"{side}_time", "time", 1, where) for where in sides.split()[:5])
