"""How to read a file."""

from typing import Literal

from pydantic import Field, field_validator

from ..schemas.events import TRIP_KINDS
from ..schemas.field_rules.paths import FieldPath, shared_list
from ..schemas.field_rules.rules import FieldRule, parse_rule
from ..schemas.settings import EventSettings, EventTypeSettings, Repeated
from .cutting.settings import CutSettings

DateOrder = Literal["dmy", "mdy", "ymd"]
SpeedUnit = Literal["kmh", "mps", "mph", "knots"]

# A trips table has each of these twice, as in `start_lat` and `end_lat`.
SIDED_NAMES = ("time", "date", "lat", "lon", "lat_hemisphere", "lon_hemisphere")
# Begins the name of a column that is only handed on, as in `carried.order`.
CARRIED_PREFIX = "carried."

# The rules for each of our columns, in the order in which they are tried.
ColumnRules = dict[str, list[FieldRule]]


class FileSettings(CutSettings, EventTypeSettings, EventSettings):
    """What a file cannot say of itself, and how its fixes are cut into trips."""

    column: Repeated = Field(
        default=(),
        description="As --field, but for files alone: NAME=HEADER, as in vehicle_id=Wagon. HEADER "
        "may be a path, or a position from 1. NAME= ignores it. Repeat for more.",
    )
    date_order: DateOrder | None = Field(
        default=None, description="How to read dates such as 03/04/2018, if no row settles it."
    )
    encoding: str | None = Field(
        default=None, description="A table's encoding, if not UTF-8, UTF-16 or Windows-1252."
    )
    vehicle_from: Literal["file", "folder"] = Field(
        default="file", description="Files with no vehicle column: whose name is the id."
    )
    speed_unit: SpeedUnit = Field(
        default="kmh", description="GPS logs: the speed's unit, if its header names none."
    )

    @field_validator("column")
    @classmethod
    def _must_name_columns(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        texts = tuple(map(_as_rule, texts))
        shared_list(rule.path for rule in map(parse_rule, texts) if rule.path)
        return texts

    @field_validator("encoding")
    @classmethod
    def _must_be_an_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding such as cp1250 or shift_jis") from None
        return name

    @property
    def column_rules(self) -> ColumnRules:
        """What `column`, `field` and `carry` say, under the names of a table's columns."""
        rules: ColumnRules = {}
        for rule in map(parse_rule, (*self.column, *self.field)):
            name = "speed" if rule.name == "speed_kmh" else rule.name
            if rule.kind is not None and rule.kind in TRIP_KINDS and name in SIDED_NAMES:
                name = f"{rule.kind.name.lower()}_{name}"
            rules.setdefault(name, []).append(rule)
        for path in self.carry:
            name = CARRIED_PREFIX + path
            rules[name] = [FieldRule(name, FieldPath(each)) for each in (path, name)]
        return rules


def paths_in(rules: ColumnRules, *columns: str) -> dict[str, FieldPath]:
    """By their text, the paths that the rules give for these columns, or else for all."""
    chosen = (rule for name in columns or rules for rule in rules.get(name, ()))
    return {rule.path.text: rule.path for rule in chosen if rule.path}


def _as_rule(text: str) -> str:
    """A header such as `Time (hh:mm)` may hold a colon that begins no unit."""
    try:
        parse_rule(text)
    except ValueError:
        parse_rule(text if ":" not in text else text + ":")
        return text + ":"
    return text
