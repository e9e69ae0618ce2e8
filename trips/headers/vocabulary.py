"""What a header means, by the words of vocabulary.toml."""

import re
import tomllib
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files
from itertools import product
from typing import NamedTuple

from ..settings import SIDED_NAMES

VOCABULARY = tomllib.loads(files(__package__).joinpath("vocabulary.toml").read_text("utf-8"))
_OF_A_FIX = ("time", "lat", "lon", "speed", "fix", "odometer_m")

_QUANTITIES = {"time": "time", "date": "time", "lat": "degrees", "lon": "degrees", "m": "length"}
_FILLERS = re.compile("|".join(VOCABULARY["fillers"].split()))


class Meaning(NamedTuple):
    column: str
    # Of two headers that could be one column, the lower rank wins.
    rank: float
    unit: str = ""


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
def meaning_of(header: str) -> Meaning | None:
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
                return Meaning(
                    meaning.column, meaning.rank + penalty + nested + 20 * is_vague, unit
                )
    return None


@cache
def _names() -> dict[str, Meaning]:
    names = {
        name: Meaning(column, rank, "utc" if name.startswith("utc") else "")
        for column, ranks in VOCABULARY["columns"].items()
        for rank, words in enumerate(ranks)
        for name in words.split()
    }
    parts = {name: each for name, each in names.items() if each.column in SIDED_NAMES}
    parts |= dict.fromkeys(("ts", "at"), Meaning("time", 0))
    for side, ranks in VOCABULARY["sides"].items():
        names |= dict.fromkeys(ranks[0].split(), Meaning(f"{side}_time", 1))
        sides = [
            (word, rank // 2 * 2) for rank, words in enumerate(ranks) for word in words.split()
        ]
        for (where, rank), (what, part) in product(sides, parts.items()):
            meaning = Meaning(f"{side}_{part.column}", rank + part.rank, part.unit)
            names[where + what] = names[what + where] = meaning
            if part.column in ("lat", "lon"):
                spots = VOCABULARY["spots"].split()
                names |= {where + spot + what: meaning._replace(rank=9) for spot in spots}
    return names | {name: Meaning(c, 9, unit) for name, (c, unit) in VOCABULARY["implied"].items()}


def unit_in(header: str, column: str) -> str:
    """The unit that the header's last word states. A length is otherwise in metres."""
    meaning = meaning_of(header)
    last_word = re.split(r"[\s_(\[]|(?<=[a-z])(?=[A-Z])", header.strip())[-1]
    unit = unit_spellings(column).get(plain(last_word), "")
    if meaning and meaning.unit in unit_spellings(column).values():
        unit = meaning.unit or unit
    return unit or ("m" if column.endswith("_m") else "")
