"""Settings of updates and zones. No stored state depends on them."""

from pathlib import Path

from pydantic import Field

from ...schemas.settings import Settings


class EnRouteSettings(Settings):
    update_interval_s: float = Field(
        default=30, ge=1, le=86_400, description="The least time between a trip's updates."
    )
    zones_file: Path | None = Field(
        default=None, description="GeoJSON of the fleet's named depots, chargers and customers."
    )
