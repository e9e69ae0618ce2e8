"""What `--field [KIND.]NAME=PATH[:UNIT]` says."""

from typing import NamedTuple

from ..events import Kind
from .paths import FieldPath
from .values import UNITS, Converter, in_unit, one_of, plain

_SHARED = ("vehicle_id", "trip_id", "time", "lat", "lon")
NAMES_OF = {
    Kind.START: _SHARED,
    Kind.END: (*_SHARED, "distance_m"),
    Kind.POSITION: (*_SHARED, "speed_kmh", "ignition", "accuracy_m", "odometer_m"),
}
# These two are no fields of our events, and are read only where they are mapped.
TYPE, UTC_OFFSET = "type", "utc_offset_s"
NAMES = (*NAMES_OF[Kind.POSITION], "distance_m", UTC_OFFSET, TYPE)
_KINDS = {kind.name.lower(): kind for kind in Kind}


class FieldRule(NamedTuple):
    """Where one of our fields lies in a platform's record, and how to convert its value."""

    name: str
    # None for `NAME=`, which ignores the field.
    path: FieldPath | None
    convert: Converter = plain
    # None if it holds for starts, ends and positions alike.
    kind: Kind | None = None


def parse_rule(text: str) -> FieldRule:
    """Raises ValueError with what to write instead."""
    target, equals, source = (part.strip() for part in text.partition("="))
    kind, dot, name = target.rpartition(".")
    if not equals or name not in NAMES or (dot and (kind not in _KINDS or name == TYPE)):
        raise ValueError(
            f"{text!r} is not NAME=PATH; NAME is one of {', '.join(NAMES)}, "
            "and may follow start., end. or position."
        )
    path, _, unit = source.rpartition(":") if ":" in source else (source, "", "")
    return FieldRule(
        name, FieldPath(path) if path else None, _converter(name, unit), _KINDS.get(kind)
    )


def _converter(name: str, unit: str) -> Converter:
    if not unit:
        return plain
    if name == "ignition":
        return one_of(unit.split(","))
    units = UNITS.get(name, {})
    if unit.lower() not in units:
        advice = f"use one of {', '.join(units)}" if units else "it takes none"
        raise ValueError(
            f"{unit!r} is no unit of {name}; {advice}. If the path itself holds a colon, "
            "end it with another"
        )
    return in_unit(units[unit.lower()])
