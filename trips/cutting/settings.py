"""Where one trip ends and the next begins."""

from typing import Literal

from pydantic import Field

from ...schemas.settings import Settings

# By default, an ignition that reads off for this long ends a trip, however doubtful the reading.
LONGEST_OFF_S = 60


class CutSettings(Settings):
    """How positions are cut into trips. What is left at None adapts to the tracker."""

    cut: Literal["auto", "paper"] = Field(
        default="auto",
        description="Positions: cut trips by trip id, else ignition, else motion; "
        "or by the paper's rules alone.",
    )
    gap: float | None = Field(
        default=None,
        gt=0,
        le=1e7,
        description="Positions: this many seconds with no fix end a trip. By default it depends "
        "on how far the vehicle got meanwhile; 120 with --cut paper.",
    )
    stop_s: float | None = Field(
        default=None,
        gt=0,
        le=1e7,
        description="Positions: standing still this long ends a trip. By default 600, or 3600 "
        "with the ignition on.",
    )
    stop_speed_kmh: float | None = Field(
        default=None,
        gt=0,
        description="Positions: below this speed a vehicle stands still. By default a low speed "
        "counts only if the position moves too; 0.1 with --cut paper.",
    )
    ignition_off_s: float | None = Field(
        default=None,
        gt=0,
        le=1e7,
        description="Positions: ignition off this long ends a trip. By default 10, or 60 where "
        "the reading is in doubt.",
    )
    merge_s: float = Field(
        default=10, ge=0, le=1e7, description="Positions: trips less far apart than this are one."
    )
    jitter_m: float = Field(
        default=50, gt=0, description="Positions: a parked vehicle's fixes wander up to this far."
    )
    max_accuracy_m: float = Field(
        default=200, gt=0, description="Positions: a fix with a worse accuracy has no position."
    )
