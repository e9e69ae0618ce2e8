"""The base of all settings, and those that say how an event is read.

A field's name gives its flag (`--max-id-length`), its variable (`TRIPCAST_MAX_ID_LENGTH`) and its
key in the TOML file. Its description is the flag's help.
"""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, field_validator

from .events import TRIP_KINDS, VEHICLE_KINDS, Kind
from .field_rules.paths import shared_list
from .field_rules.rules import parse_rule


def as_list(given: object) -> list[str]:
    """In TOML, a repeatable setting may also be one value, or a table of NAME = VALUE."""
    if isinstance(given, dict):
        return [
            f"{name}.{pair}" if isinstance(value, dict) else f"{name}={pair}"
            for name, value in given.items()
            for pair in as_list(value)
        ]
    if isinstance(given, list | tuple):
        return [each for item in given for each in as_list(item)]
    if isinstance(given, SecretStr):
        return [given.get_secret_value()]
    return [str(given).lower() if isinstance(given, bool) else str(given)]


Repeated = Annotated[tuple[str, ...], BeforeValidator(as_list)]

PositionsMode = Literal["off", "follow", "cut"]


class Settings(BaseModel):
    """A group of settings. It cannot be changed, and refuses unknown names and NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class LocalTimeSettings(Settings):
    """The fleet's time zone."""

    timezone: str = Field(
        default="UTC",
        description="IANA zone that gives local time where a time has no offset of its own.",
    )

    @field_validator("timezone")
    @classmethod
    def _must_be_known(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{name!r} is not an IANA zone such as Europe/Stockholm") from None
        return name


class InputSettings(Settings):
    """Which input topics are read."""

    positions: PositionsMode = Field(
        default="off",
        description="Use a topic of GPS fixes: follow updates the trips of the start and end "
        "topics, and cut finds the trips in the fixes alone.",
    )
    plans: bool = Field(default=False, description="Also read a topic of planned stops.")

    @property
    def input_kinds(self) -> tuple[Kind, ...]:
        kinds = {"off": TRIP_KINDS, "follow": VEHICLE_KINDS, "cut": (Kind.POSITION,)}
        return (*kinds[self.positions], Kind.PLAN) if self.plans else kinds[self.positions]


class MappingSettings(Settings):
    """Where a platform's records keep our fields, and which of theirs to carry along."""

    field: Repeated = Field(
        default=(),
        description="NAME=PATH[:UNIT] reads one of our fields from a record's own, as in "
        "vehicle_id=vin, lat=position.latitude:e7 or time=gps[].time. Repeat for more.",
    )
    carry: Repeated = Field(
        default=(), description="A path to copy from each input into its output. Repeat for more."
    )
    max_carried_bytes: int = Field(
        default=4096, ge=2, le=65_536, description="An event that carries more is a dead letter."
    )

    @field_validator("field")
    @classmethod
    def _must_be_rules(cls, texts: tuple[str, ...]) -> tuple[str, ...]:
        shared_list(rule.path for rule in map(parse_rule, texts) if rule.path)
        return texts


class EventTypeSettings(Settings):
    """The values of a type field that mark starts, ends and positions."""

    start_type: Repeated = Field(
        default=(),
        description="A value of the type field that marks a start, or * for any. Repeat for more.",
    )
    end_type: Repeated = Field(default=(), description="The same for an end.")
    position_type: Repeated = Field(default=(), description="The same for a position.")


class EventSettings(MappingSettings, LocalTimeSettings):
    """How an input is read, and the limits beyond which it is a dead letter."""

    max_event_bytes: int = Field(
        default=64 * 1024, ge=256, le=256 * 1024, description="A larger event is a dead letter."
    )
    max_nesting: int = Field(
        default=32, ge=1, le=1000, description="More deeply nested JSON is a dead letter."
    )
    max_id_length: int = Field(
        default=256, ge=1, le=4096, description="A longer vehicle or trip id is a dead letter."
    )
    earliest_year: int = Field(
        default=2000, ge=1974, le=2200, description="An event before this year is a dead letter."
    )
    max_future_s: float = Field(
        default=86_400,
        ge=0,
        le=1e10,
        description="An event this far past its record's timestamp is a dead letter.",
    )
