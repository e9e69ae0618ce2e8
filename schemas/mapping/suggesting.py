"""Guess a mapping from a few records' names and values, for a person to check."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from datetime import UTC
from typing import Any

from ..events import VEHICLE_KINDS, Kind
from ..field_rules.paths import EACH, FieldPath, leaves
from ..field_rules.rules import NAMES_OF, PRIVATE, TYPE
from ..field_rules.values import UNITS, as_word, plain
from ..times import parse_time

# How a path may end, in small letters with nothing between them. The likeliest come first.
_ENDINGS = {
    "vehicle_id": "vehicleid vin deviceid assetid carid truckid unitid trackerid imei ident "
    "licenseplate plate registration vehicle device asset",
    "trip_id": "tripid rideid journeyid trip",
    "time": "fixtime gpstime eventtime devicetime recordedat occurredat measuredat capturedat "
    "datetime timestamp ts time epoch at",
    "lat": "latitude lat coordinates1 y",
    "lon": "longitude lon lng long coordinates0 x",
    "speed_kmh": "speed velocity spd",
    "ignition": "ignition ignitionon ignitionstate ignitionstatus ign engineon enginerunning "
    "enginestate acc",
    "accuracy_m": "accuracy hacc",
    "odometer_m": "odometer mileage odo",
    "distance_m": "distance",
    PRIVATE: "private privacymode privatetrip",
    TYPE: "eventtype type event kind eventname eventtypes0 action",
}
_UNIT_WORDS = {
    "kmh": "kph kmph kilometersperhour kilometresperhour",
    "mps": "ms meterspersecond metrespersecond",
    "mph": "milesperhour",
    "knots": "kn kt kts",
    "m": "meters metres",
    "mi": "miles",
    "ms": "millis",
    "us": "micros",
    "ns": "nanos",
    "s": "utc sec seconds",
    "deg": "degrees",
}
_KIND_WORDS = {
    Kind.START: "start started starts begin began on moving departed departure origin pickup",
    Kind.END: "end ended ends stop stopped finish finished off parked arrived arrival completed "
    "destination dropoff",
    Kind.POSITION: "position positions location gps fix telemetry ping periodic",
}
# What a list of signals wraps each value in, as in `value.doubleValue`.
_WRAPPING = re.compile(r"(?i)(?<=\])(\.(double|float|int|long|string|bool(ean)?)?_?val(ue)?)+$")
_ON_WORDS = "on", "running", "run", "started"
_WORD = re.compile(r"[Ee]\d$|[A-Z]?[a-z]+|[A-Z]+(?![a-z]|\d$)|\d+")

Samples = dict[str, list[Any]]


@dataclass
class Suggestion:
    """The `--field` and type settings that the sampled records seem to need."""

    # As for `--field`.
    fields: list[str] = field(default_factory=list)
    types: dict[Kind, list[str]] = field(default_factory=dict)
    # What the records cannot settle.
    doubts: list[str] = field(default_factory=list)


def kind_named_in(text: str) -> Kind | None:
    words = _words(text)
    return next(
        (kind for kind in VEHICLE_KINDS if set(words) & set(_KIND_WORDS[kind].split())), None
    )


def samples_of(records: Iterable[dict[str, Any]]) -> Samples:
    """The values at each path that `--field` can name, outside lists that hold no position."""
    samples: Samples = defaultdict(list)
    for record in records:
        for path, value in leaves(record):
            # In a list of lists, as in [[time, lat, lon], ...], each inner one is an item.
            path = re.sub(r"\[\d\](?=\[\d\])", EACH, path)
            if value not in (None, "") and path.isprintable() and ":" not in path:
                samples[path].append(plain(value))
    if (lat := best_path("lat", samples, None)) is None:
        return dict(samples)
    with_fixes = FieldPath(lat).through
    lists = {path: FieldPath(path).through for path in samples}
    return {path: samples[path] for path, its in lists.items() if with_fixes[: len(its)] == its}


def list_of_fixes(records: Iterable[dict[str, Any]]) -> tuple[str, ...]:
    """The steps to the list whose items have positions, or none."""
    return FieldPath(best_path("lat", samples_of(records), None) or "").through


def suggest(records: Iterable[dict[str, Any]], kind: Kind, settled: Collection[str]) -> Suggestion:
    """For each name that is not `settled`. `kind` is what the records are, if they have no type."""
    samples = samples_of(records)
    found = Suggestion()
    if type_path := best_path(TYPE, samples, None):
        _add_types(found, type_path, samples[type_path], settled)
    kinds = list(found.types) or [kind]
    for name in dict.fromkeys(name for each in kinds for name in (*NAMES_OF[each], PRIVATE)):
        if name in settled:
            continue
        having = [each for each in kinds if name in (*NAMES_OF[each], PRIVATE)]
        paths = {each: best_path(name, samples, each) for each in having}
        is_shared = len(set(paths.values())) == 1
        for each, best in paths.items():
            if best and (source := best + unit_of(name, best, samples, found.doubts)) != name:
                prefix = "" if is_shared else f"{each.name.lower()}."
                found.fields.append(f"{prefix}{name}={source}")
    return Suggestion([*dict.fromkeys(found.fields)], found.types, [*dict.fromkeys(found.doubts)])


def _add_types(found: Suggestion, path: str, values: list[Any], settled: Collection[str]) -> None:
    for value in dict.fromkeys(map(str, values)):
        if value.isprintable() and (kind := kind_named_in(value)) is not None:
            found.types.setdefault(kind, []).append(value)
    if found.types and path != TYPE and TYPE not in settled:
        found.fields.append(f"{TYPE}={path.removesuffix('[0]')}")


def best_path(name: str, samples: Samples, kind: Kind | None) -> str | None:
    """The path that our field most likely has, in an event of this kind."""
    # Beside a list of fixes, a `time` is that of the whole list.
    if name in samples and (name != "time" or not any(EACH in path for path in samples)):
        return name
    endings = _ENDINGS[name].split()
    ranked = []
    for path, values in samples.items():
        words = _words(path)
        words = words[: len(words) - _unit_at_end(name, words)[1]]
        tails = {"".join(words[at:]) for at in range(len(words))}
        rank = next((at for at, ending in enumerate(endings) if ending in tails), None)
        if rank is None and name == "vehicle_id" and _owns_list(path, samples):
            rank = len(endings)
        if rank is not None and any(_could_be(name, each) for each in values[:10]):
            side = kind_named_in(path) if name in ("time", "lat", "lon") else None
            is_for_another = side in (Kind.START, Kind.END) and side is not kind
            depth = path.count(EACH)
            ranked.append((is_for_another, -depth, side is not kind, rank, len(words), path))
    return min(ranked)[-1] if ranked else None


def _owns_list(path: str, samples: Samples) -> bool:
    """Whether this is the `id` of the object that holds the list of fixes."""
    is_id = path.rpartition(".")[2] == "id"
    return is_id and any(other.count(EACH) == path.count(EACH) + 1 for other in samples)


def _could_be(name: str, value: Any) -> bool:
    if name == "time":
        try:
            return _is_number(value, least=1e9) or parse_time(value, UTC)[0] > 1e15
        except (ValueError, OverflowError):
            return False
    if name in UNITS:
        return _is_number(value)
    return name in ("ignition", PRIVATE) or type(value) in (str, int)


def unit_of(name: str, path: str, samples: Samples, doubts: list[str]) -> str:
    """With its colon, or nothing if the values need none."""
    values = samples[path]
    if name == "ignition":
        words = sorted({as_word(value) for value in values})
        if set(words) <= {"true", "false", "on", "off", "0", "1"}:
            return ""
        doubts.append(f"list every value of {path} that means on; these came: {words!r}")
        on = [word for word in words if word.isprintable() and word.endswith(_ON_WORDS)]
        return ":" + ",".join(on or ["on"])
    if name not in UNITS:
        return ""
    if name == "time":
        largest = _largest(values)
        return ":ns" if largest > 1e17 else ":us" if largest > 1e14 else ""
    unit = _unit_at_end(name, _words(path))[0]
    if unit is None and name in ("lat", "lon"):
        unit = _scale_of_degrees(samples)
        if unit != "deg":
            doubts.append(f"the coordinates' scale, {unit}, is a guess; look one up on a map")
    elif unit is None:
        doubts.append(f"{path} names no unit; add one of :{', :'.join(UNITS[name])}")
    return f":{unit}" if unit and UNITS[name][unit] != 1 else ""


def _scale_of_degrees(samples: Samples) -> str:
    """The least that puts both coordinates on the globe."""
    paths = {limit: best_path(name, samples, None) for name, limit in (("lat", 90), ("lon", 180))}
    excess = max([0.0, *(_largest(samples[it]) / limit for limit, it in paths.items() if it)])
    scales = "deg", "e5", "e6", "e7"
    return next((unit for unit in scales if excess <= UNITS["lat"][unit]), "semicircles")


def _unit_at_end(name: str, words: list[str]) -> tuple[str | None, int]:
    """The unit that the last words name, and how many they are."""
    for count in (count for count in (3, 1) if count < len(words)):
        for unit in UNITS.get(name, ()):
            if "".join(words[-count:]) in (unit, *_UNIT_WORDS.get(unit, "").split()):
                return unit, count
    return None, 0


def _words(text: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(_WRAPPING.sub("", text))]


def _largest(values: list[Any]) -> float:
    return max((abs(float(value)) for value in values if _is_number(value)), default=0)


def _is_number(value: Any, least: float = 0) -> bool:
    try:
        return type(value) is not bool and abs(float(value)) >= least
    except (ValueError, TypeError, OverflowError):
        return False
