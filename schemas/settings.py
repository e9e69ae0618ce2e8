"""The base of all settings, and those that say how an event is read.

A field's name gives its flag (`--max-id-length`), its variable (`TRIPCAST_MAX_ID_LENGTH`) and its
key in the TOML file. Its description is the flag's help.
"""

from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, ConfigDict, Field, field_validator

from tripcast.schemas.events import TRIP_KINDS, Kind


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class LocalTimeSettings(Settings):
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
    positions: Literal["off", "follow", "cut"] = Field(
        default="off",
        description="Use a topic of GPS fixes: follow updates the trips of the start and end "
        "topics, and cut finds the trips in the fixes alone.",
    )

    @property
    def input_kinds(self) -> tuple[Kind, ...]:
        if self.positions == "cut":
            return (Kind.POSITION,)
        return tuple(Kind) if self.positions == "follow" else TRIP_KINDS


class EventSettings(LocalTimeSettings):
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
