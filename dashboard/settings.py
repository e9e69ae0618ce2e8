"""Where the dashboard listens, and whether its map has a background."""

import re

from pydantic import Field, field_validator

from tripcast.web.access import AccessSettings

_TILE_URL = re.compile(r"(?P<origin>https?://[A-Za-z0-9.-]+(:[0-9]{1,5})?)/\S*")


class DashboardSettings(AccessSettings):
    port: int = Field(
        default=8050, ge=0, le=65535, description="Port of the dashboard; 0 takes a free one."
    )
    tile_url: str | None = Field(
        default=None,
        description="Map background, as https://HOST/{z}/{x}/{y}.png. "
        "That host learns which areas you look at.",
    )
    tile_attribution: str = Field(default="", description="Credit that the tiles' maker asks for.")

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
