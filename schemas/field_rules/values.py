"""Turn a platform's value into ours: a plain JSON value, in our unit."""

import math
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from typing import Any

Converter = Callable[[Any], Any]

# How many of the unit make one of ours. Dividing gives 577011000 / 1e7 as exactly 57.7011.
_DEGREES = {
    "deg": 1,
    **{f"e{power}": 10**power for power in range(1, 10)},
    "mas": 3_600_000,
    "semicircles": 2**31 / 180,
    "rad": math.pi / 180,
}
_METRES = {"m": 1, "mm": 1000, "cm": 100, "km": 0.001, "ft": 1 / 0.3048, "mi": 1 / 1609.344}
_EPOCH: dict[str, float] = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS = {"s": 1, "min": 1 / 60, "h": 1 / 3600}
UNITS: dict[str, dict[str, float]] = {
    "time": _EPOCH,
    "planned_time": _EPOCH,
    "utc_offset_s": _SECONDS,
    "service_s": _SECONDS,
    "drive_s": _SECONDS,
    "radius_m": _METRES,
    "lat": _DEGREES,
    "lon": _DEGREES,
    "speed_kmh": {"kmh": 1, "mps": 1 / 3.6, "mph": 1 / 1.609344, "knots": 1 / 1.852},
    "accuracy_m": _METRES,
    "odometer_m": _METRES,
    "distance_m": _METRES,
}
_ALREADY_PLAIN = frozenset({str, int, bool, type(None)})
_LONGEST_NUMBER = 64


def plain(value: Any) -> Any:
    """As JSON would hold it, so that an event that was stored reads as the one that came."""
    kind = type(value)
    if kind in _ALREADY_PLAIN:
        return value
    if kind is float:
        return value if math.isfinite(value) else None
    if kind is datetime:
        # An instant says nothing of the vehicle's offset, and a local time nothing of its zone.
        return value.timestamp() if value.tzinfo else value.isoformat()
    if kind is Decimal:
        if value != value.to_integral_value():
            return plain(float(value))
        return int(value) if abs(value) < 2**63 else f"{value:f}"
    if kind is dict or kind is list:
        return []  # Wrong in every field, whatever it holds.
    return value.hex() if kind is bytes else str(value)


def in_unit(per_ours: float) -> Converter:
    """What is no number is left for the validator to judge, as is a time that has its own unit."""

    def convert(value: Any) -> Any:
        kind = type(value)
        if kind is int or kind is float:
            return plain(value / per_ours)
        if kind is Decimal or (kind is str and len(value) < _LONGEST_NUMBER):
            try:
                return plain(float(Decimal(value) / Decimal(per_ours)))
            except (ArithmeticError, ValueError):
                return plain(value)
        return plain(value)

    return convert


def as_word(value: object) -> str:
    """How a value is compared with one that the user typed: true, 1 and 1.0 as JSON has them."""
    return str(int(value) if type(value) is float and value.is_integer() else value).casefold()


def one_of(words: list[str]) -> Converter:
    wanted = {word.strip().casefold() for word in words}
    return lambda value: as_word(plain(value)) in wanted
