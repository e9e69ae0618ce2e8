"""Recognise a table's columns by their headers, with the words of vocabulary.toml."""

import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from itertools import product
from typing import NamedTuple

from ...schemas.errors import UnusableInputError

VOCABULARY = tomllib.loads(files(__package__).joinpath("vocabulary.toml").read_text("utf-8"))
# Columns that a row can do without. Of two headers for one of them, the first is taken.
EXTRAS = ("speed", "ignition", "accuracy_m", "odometer_m", "distance_m")

_PARTS = ("time", "date", "lat", "lon", "lat_hemisphere", "lon_hemisphere")
_SIDED = tuple(f"{side}_{part}" for side, part in product(("start", "end"), _PARTS))
_TRIP_NEEDS, _FIX_NEEDS = ("start_time", "end_time", "end_lat", "end_lon"), ("time", "lat", "lon")
_TRIP_COLUMNS = ("vehicle_id", "trip_id", *_SIDED, "date", "distance_m")
_FIX_COLUMNS = ("vehicle_id", "trip_id", *_PARTS, "fix", *EXTRAS[:-1])
COLUMNS = tuple(dict.fromkeys(_TRIP_COLUMNS + _FIX_COLUMNS))
_OF_A_FIX = ("time", "lat", "lon", "speed", "fix", "odometer_m")

_QUANTITIES = {"time": "time", "date": "time", "lat": "degrees", "lon": "degrees", "m": "length"}
_FILLERS = re.compile("|".join(VOCABULARY["fillers"].split()))


class _Meaning(NamedTuple):
    column: str
    # Of two headers that could be one column, the lower rank wins.
    rank: float
    unit: str = ""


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
        return [each for at, each in enumerate(self.headers) if plain(each) and at not in used]


def count_known(headers: Sequence[str], chosen: Mapping[str, str]) -> int:
    """How much this row looks like a header."""
    wanted = {plain(header) for header in chosen.values() if not header.isdecimal()}
    return sum(bool(meaning_of(name) or name in wanted) for name in set(map(plain, headers)) - {""})


def find_layout(headers: Sequence[str], chosen: Mapping[str, str], file_name: str) -> Layout:
    """`chosen` maps our names to the headers or positions that the user picked, or "" for none."""
    known = [meaning_of(header) for header in headers]
    named = {meaning.column for meaning in known if meaning} | chosen.keys()
    as_trips, as_fixes = len(named & set(_SIDED)), len(named & set(_FIX_NEEDS))
    holds_fixes = as_fixes > as_trips and not named >= set(_TRIP_NEEDS)
    columns = _FIX_COLUMNS if holds_fixes else _TRIP_COLUMNS

    index = {c: _position(headers, chosen[c], file_name) for c in columns if chosen.get(c)}
    units = {column: _chosen_unit(column, headers[at]) for column, at in index.items()}
    for column in (column for column in columns if column not in chosen):
        ranks = {
            at: meaning._replace(rank=-1) if headers[at].strip() == column else meaning
            for at, meaning in enumerate(known)
            if meaning and meaning.column == column and at not in index.values()
        }
        best = [at for at in ranks if ranks[at].rank == min(ranks.values()).rank]
        if len(best) > 1 and column not in EXTRAS and (column, holds_fixes) != ("trip_id", True):
            raise UnusableInputError(
                f"{file_name}: {listed([headers[at] for at in best])} could each be {column}; "
                f"rename one, or choose with --column {column}=HEADER"
            )
        if best:
            index[column], units[column] = best[0], ranks[best[0]].unit
    for export in VOCABULARY["exports"]:
        if set(export["headers"].split()) <= set(map(plain, headers)):
            units |= {name: units.get(name) or unit for name, unit in export["units"].items()}
    units["accuracy_m"] = units.get("accuracy_m") or "m"
    for side in [""] if holds_fixes else ["start_", "end_"]:
        _pair_up(side, index, units, len(headers))

    needs = list(_FIX_NEEDS if holds_fixes else _TRIP_NEEDS)
    if index.keys() & {"start_lat", "start_lon"}:
        needs += ["start_lat", "start_lon"]
    if missing := [column for column in needs if column not in index]:
        flags = " ".join(f"--column {column}=NAME" for column in missing)
        raise UnusableInputError(
            f"{file_name} has no column for {', '.join(missing)}; name each by its header, nested "
            f"key or position from 1, with {flags} (found {listed(headers)})"
        )
    return Layout(holds_fixes, headers, index, units)


def listed(texts: Sequence[str], most: int = 500) -> str:
    """A file's own words, made safe for a terminal."""
    return ", ".join(repr(text[:60]) for text in texts[:most]) + (", …" if texts[most:] else "")


def plain(text: str) -> str:
    """In lower case, with no accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text[:200]).casefold())


@cache
def unit_spellings(column: str) -> dict[str, str]:
    """The unit that each spelling states, among those that this column may have."""
    last = column.rpartition("_")[2]
    units = VOCABULARY["units"].get(_QUANTITIES.get(last, last), {})
    return {word: unit for unit, words in units.items() for word in words.split()}


@lru_cache(maxsize=4096)
def meaning_of(header: str) -> _Meaning | None:
    name = plain(header)
    # A name counts for less the more has to be stripped from it.
    nested = 0.25 if "." in header else 0
    bare = ((name, 0), (re.sub("^(gps|trip)", "", name), 1.5), (_FILLERS.sub("", name), 5))
    for (text, penalty), cut in product(bare, range(min(len(name), 40), 0, -1)):
        if meaning := _names().get(text[:cut]):
            ending = text[cut:].removeprefix("in") or text[cut:]
            unit = unit_spellings(meaning.column).get(ending) if ending else meaning.unit
            # "Trip time" and "Trip speed" are about a whole trip, and no fix.
            if unit is not None and not (
                penalty and "trip" in name and meaning.column in _OF_A_FIX
            ):
                # A length with no unit could be metres or miles, so one that has a unit goes first.
                is_vague = not unit and meaning.column in ("distance_m", "odometer_m")
                return _Meaning(
                    meaning.column, meaning.rank + penalty + nested + 20 * is_vague, unit
                )
    return None


@cache
def _names() -> dict[str, _Meaning]:
    names = {
        name: _Meaning(column, rank, "utc" if name.startswith("utc") else "")
        for column, ranks in VOCABULARY["columns"].items()
        for rank, words in enumerate(ranks)
        for name in words.split()
    }
    parts = {name: each for name, each in names.items() if each.column in _PARTS}
    parts |= dict.fromkeys(("ts", "at"), _Meaning("time", 0))
    for side, ranks in VOCABULARY["sides"].items():
        names |= dict.fromkeys(ranks[0].split(), _Meaning(f"{side}_time", 1))
        sides = [
            (word, rank // 2 * 2) for rank, words in enumerate(ranks) for word in words.split()
        ]
        for (where, rank), (what, part) in product(sides, parts.items()):
            meaning = _Meaning(f"{side}_{part.column}", rank + part.rank, part.unit)
            names[where + what] = names[what + where] = meaning
    return names | {name: _Meaning(c, 9, unit) for name, (c, unit) in VOCABULARY["implied"].items()}


def _pair_up(side: str, index: dict[str, int], units: dict[str, str], width: int) -> None:
    time, date, lat, lon = (side + part for part in _PARTS[:4])
    for whole, part in ((time, date), (lat, f"{lat}_hemisphere"), (lon, f"{lon}_hemisphere")):
        # On its own, a "Date" holds the whole time, and a "Latitude N/S" the whole latitude.
        if whole not in index and part in index:
            index[whole], units[whole] = index.pop(part), units[part]
    if lat in index and index.get(lon) == index[lat] + 2 < width - 1:
        # In "33.7, S, 70.65, W" the letters show what they are, whatever their headers.
        beside = {f"{name}_hemisphere": index[name] + 1 for name in (lat, lon)}
        if not (beside.keys() & index.keys() or set(beside.values()) & set(index.values())):
            index |= beside


def _chosen_unit(column: str, header: str) -> str:
    """The unit that the header's last word states. A length is otherwise in metres."""
    meaning = meaning_of(header)
    last_word = re.split(r"[\s_(\[]|(?<=[a-z])(?=[A-Z])", header.strip())[-1]
    unit = unit_spellings(column).get(plain(last_word), "")
    if meaning and meaning.unit in unit_spellings(column).values():
        unit = meaning.unit or unit
    return unit or ("m" if column.endswith("_m") else "")


def _position(headers: Sequence[str], wanted: str, file_name: str) -> int:
    # A nested key may begin with the key of the array that holds the rows.
    spellings: list[Callable[[str], str]] = [str.strip, plain]
    for spell, name in product(spellings, (wanted, wanted.partition(".")[2])):
        found = [at for at, each in enumerate(headers) if name and spell(each) == spell(name)]
        if len(found) == 1:
            return found[0]
    if wanted.isdecimal() and 0 < int(wanted) <= len(headers):
        return int(wanted) - 1
    raise UnusableInputError(
        f"{file_name} has no one column headed {wanted!r}; "
        f"give --column a position from 1, or one of {listed(headers)}"
    )
