"""What `--field [KIND.]NAME=PATH[:UNIT]` says."""

import re
from typing import NamedTuple, cast

from ..events import VEHICLE_KINDS, Kind
from .paths import FieldPath
from .values import UNITS, Converter, in_unit, one_of, plain

_SHARED = ("vehicle_id", "trip_id", "time", "lat", "lon")
NAMES_OF = {
    Kind.START: _SHARED,
    Kind.END: (*_SHARED, "distance_m"),
    Kind.POSITION: (*_SHARED, "speed_kmh", "ignition", "accuracy_m", "odometer_m"),
}
# Any kind of event may say that its trip is private.
PRIVATE = "private"
# These two are no fields of our events, and are read only where they are mapped.
TYPE, UTC_OFFSET = "type", "utc_offset_s"
NAMES = (*NAMES_OF[Kind.POSITION], "distance_m", PRIVATE, UTC_OFFSET, TYPE)
# Columns that only a file's table can have.
TABLE_NAMES = "date", "fix", "lat_hemisphere", "lon_hemisphere"
# A rule for plans keeps this before its name, so that no reader of other inputs takes it up.
PLAN_PREFIX = "plan."
PLAN_NAMES = "vehicle_id", "time", "stops"
# Their paths lead from each item of `stops`.
STOP_NAMES = "stop_id", "lat", "lon", "radius_m", "planned_time", "service_s", "drive_s"
# A trips table's `start_lat` is the `lat` of a start.
_SIDED_COLUMN = re.compile(r"^(start|end)_(?=(time|date|lat|lon|lat_hemisphere|lon_hemisphere)$)")
_PATH_AND_UNIT = re.compile(r"(.*?)(?::([^:\]]*))?", re.DOTALL)
_KINDS = {kind.name.lower(): kind for kind in VEHICLE_KINDS}


class FieldRule(NamedTuple):
    """Where one of our fields lies in a platform's record, and how to convert its value."""

    name: str
    # None for `NAME=`, which ignores the field.
    path: FieldPath | None
    convert: Converter = plain
    # None if it holds for starts, ends and positions alike.
    kind: Kind | None = None
    # As it was written after the colon.
    unit: str = ""


def parse_rule(text: str) -> FieldRule:
    """Raises ValueError with what to write instead."""
    target, equals, source = (part.strip() for part in text.partition("="))
    kind, dot, name = _SIDED_COLUMN.sub(r"\1.", target).rpartition(".")
    name = "speed_kmh" if name == "speed" else name
    is_known = name in NAMES or name in TABLE_NAMES
    if kind + dot == PLAN_PREFIX:
        if not equals or name not in (*PLAN_NAMES, *STOP_NAMES):
            names = ", ".join(PLAN_NAMES + STOP_NAMES)
            raise ValueError(f"{text!r} is not plan.NAME=PATH; NAME is one of {names}")
    elif not equals or not is_known or (dot and (kind not in _KINDS or name == TYPE)):
        raise ValueError(
            f"{text!r} is not NAME=PATH; NAME is one of {', '.join(NAMES)}, or in a table "
            f"{', '.join(TABLE_NAMES)}, and may follow start., end. or position."
        )
    path, unit = cast(re.Match[str], _PATH_AND_UNIT.fullmatch(source)).groups("")
    found = FieldPath(path) if path else None
    own_name = target if kind + dot == PLAN_PREFIX else name
    return FieldRule(own_name, found, _converter(name, unit), _KINDS.get(kind), unit)


def _converter(name: str, unit: str) -> Converter:
    if not unit:
        return plain
    if name in ("ignition", PRIVATE):
        return one_of(unit.split(","))
    units = UNITS.get(name, {})
    if unit.lower() not in units:
        advice = f"use one of {', '.join(units)}" if units else "it takes none"
        raise ValueError(
            f"{unit!r} is no unit of {name}; {advice}. If the path itself holds a colon, "
            "end it with another"
        )
    return in_unit(units[unit.lower()])
