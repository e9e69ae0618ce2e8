"""How the engine orders, batches and keeps events. None of it is part of the model."""

from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from ...schemas.settings import InputSettings, LocalTimeSettings
from ...schemas.times import parse_time
from ...trips.cutting.settings import CutSettings
from .memory import default_cache_mib


class EngineSettings(InputSettings, CutSettings, LocalTimeSettings):
    """The engine's settings, for a worker and for a direct run."""

    grace_s: float = Field(
        default=2.0,
        ge=0,
        le=3600,
        description="How long to wait for an event that should come first, once its topic is "
        "caught up.",
    )
    max_held_events: int = Field(
        default=10_000, ge=1, description="Past this many waiting events, a vehicle goes on."
    )
    batch_events: int = Field(
        default=2000, ge=1, le=100_000, description="The most events in one transaction."
    )
    cache_mib: int = Field(
        default_factory=default_cache_mib,
        ge=0,
        description="Memory for decoded vehicles, and for a backlog's events.  [default: what fits "
        "in the container, or in a quarter of the machine]",
    )
    learn_before: str | None = Field(
        default=None,
        description="Learn from events before this time (RFC 3339, or a date) but publish "
        "nothing for them.",
    )
    expire_idle_days: int | None = Field(
        default=None, ge=1, description="Erase a vehicle that has sent nothing for this long."
    )
    keep_days: int | None = Field(
        default=None,
        ge=1,
        le=36_500,
        description="Each day, erase the trips that are older than this many days.",
    )

    @property
    def learn_before_us(self) -> int | None:
        if self.learn_before is None:
            return None
        return instant_us(self.learn_before, ZoneInfo(self.timezone))

    @field_validator("learn_before", mode="before")
    @classmethod
    def _must_be_a_time(cls, given: object) -> str | None:
        if given is None:
            return None
        try:
            instant_us(str(given), ZoneInfo("UTC"))
        except (ValueError, OverflowError):
            raise ValueError("give a time such as 2026-03-02T07:00:00Z") from None
        return str(given)


def instant_us(text: str, zone: ZoneInfo) -> int:
    """A time in RFC 3339, or the beginning of a date."""
    is_date = len(text) == len("2026-03-02") and text.count("-") == 2
    return parse_time(f"{text}T00:00" if is_date else text, zone)[0]
