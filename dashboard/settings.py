"""Where the dashboard listens, what it keeps and compares, and whether its map has a background."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from ..schemas.settings import LocalTimeSettings
from ..streams.kafka.settings import KafkaName
from ..web.access import AccessSettings

_TILE_URL = re.compile(r"(?P<origin>https?://[A-Za-z0-9.-]+(:[0-9]{1,5})?)/\S*")


class DashboardSettings(AccessSettings, LocalTimeSettings):
    """The settings of `tripcast dashboard`, beyond those of Kafka."""

    port: int = Field(
        default=8050, ge=0, le=65535, description="Port of the dashboard; 0 takes a free one."
    )
    # Not `data_dir`, which a file of settings shared with the workers may already set.
    index_dir: Path | None = Field(
        default=None,
        description="Folder of the index, which outlives restarts and Kafka's retention. "
        "By default it is under ~/.local/state/tripcast.",
    )
    index_days: int = Field(
        default=400, ge=1, le=20_000, description="How long the index keeps an event."
    )
    keep_days: int | None = Field(
        default=None,
        ge=1,
        le=36_500,
        description="Each day, erase the trips that are older than this many days.",
    )
    playback_trips: int = Field(
        default=15, ge=1, le=1000, description="Trips of each vehicle that can be played back."
    )
    shadow_topic: KafkaName | None = Field(
        default=None, description="Regret topic of a shadow application, to compare with this one."
    )
    tile_url: str | None = Field(
        default=None,
        description="Map background, as https://HOST/{z}/{x}/{y}.png. "
        "That host learns which areas you look at.",
    )
    tile_file: Path | None = Field(
        default=None, description="Map background from a local PMTiles file, raster or vector."
    )
    tile_attribution: str = Field(default="", description="Credit that the tiles' maker asks for.")

    @property
    def chosen_timezone(self) -> str | None:
        """With none, the page keeps the browser's."""
        return self.timezone if "timezone" in self.model_fields_set else None

    @property
    def tile_origin(self) -> str | None:
        parts = _TILE_URL.fullmatch(self.tile_url or "")
        return parts["origin"] if parts else None

    @field_validator("tile_url")
    @classmethod
    def _must_be_a_template(cls, url: str | None) -> str | None:
        if url is None or (_TILE_URL.fullmatch(url) and all(f"{{{n}}}" in url for n in "zxy")):
            return url
        raise ValueError("give one host and a path that holds {z}, {x} and {y}")

    @model_validator(mode="after")
    def _one_background(self) -> Self:
        if self.tile_url and self.tile_file:
            raise ValueError("the map has one background; give --tile-url or --tile-file")
        return self
