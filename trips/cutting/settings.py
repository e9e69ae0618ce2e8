"""Where one trip ends and the next begins."""

from pydantic import Field

from tripcast.schemas.settings import Settings


class CutSettings(Settings):
    gap: float = Field(
        default=120,
        gt=0,
        le=1e7,
        description="GPS logs: this many seconds with no fix count as a loss of fix.",
    )
    stop_s: float = Field(
        default=600, gt=0, le=1e7, description="GPS logs: standing still this long ends a trip."
    )
    stop_speed_kmh: float = Field(
        default=0.1, gt=0, description="GPS logs: below this speed a vehicle stands still."
    )
    merge_s: float = Field(
        default=10, ge=0, le=1e7, description="GPS logs: trips less far apart than this are one."
    )
    jitter_m: float = Field(
        default=50,
        gt=0,
        description="GPS logs with no speed: a parked vehicle's fixes wander up to this far.",
    )
