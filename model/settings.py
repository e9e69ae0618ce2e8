"""Every number of the method, and the limits of what one vehicle remembers."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ..schemas.settings import LocalTimeSettings, Settings
from .registry import DEFAULT_PREDICTOR, PREDICTORS, checked


class EnRouteSettings(Settings):
    """Updates, stops and zones. No stored state depends on these."""

    update_interval_s: float = Field(
        default=30, ge=1, le=86_400, description="The least time between a trip's updates."
    )
    approach_s: float = Field(
        default=600,
        ge=0,
        le=86_400,
        description="This long before a planned stop or a zone, a vehicle is approaching it.",
    )
    zones_file: Path | None = Field(
        default=None, description="GeoJSON of the fleet's named depots, chargers and customers."
    )


class ModelSettings(EnRouteSettings, LocalTimeSettings):
    """How a vehicle learns. The defaults are the paper's wherever it gives one."""

    places: Literal["v1", "v2"] = Field(
        default="v1", description="Online DBSCAN: v1 keeps small centroids, v2 one growing disc."
    )
    predictor: Annotated[str, AfterValidator(checked)] = Field(
        default=DEFAULT_PREDICTOR,
        description=f"{', '.join(PREDICTORS)}, or your own class as package.module:Class.",
    )
    weights_file: Path | None = Field(
        default=None, description="Fleet weights from `tripcast fit`, in place of the shipped ones."
    )
    eps_m: float = Field(
        default=100, gt=0, le=100_000, description="Ends nearer than this are neighbours (eps)."
    )
    min_points: int = Field(
        default=2, ge=1, le=100, description="Neighbouring ends that make a place (m)."
    )
    radius_fraction: float = Field(
        default=0.5, ge=0, le=1, description="A v1 centroid's radius, as a share of eps_m (r)."
    )
    source_ratio: float = Field(
        default=2,
        ge=1,
        le=1000,
        description="A start's source is a place this many times nearer than any other (delta).",
    )
    expiry_days: float = Field(
        default=28, gt=0, le=100_000, description="An end in no place is forgotten after this long."
    )
    prior: float = Field(
        default=0.05, ge=1e-9, le=1e6, description="Trips that every destination is credited with."
    )
    hit_radius_m: float = Field(
        default=200, gt=0, le=100_000, description="A pick this near the true end is a hit."
    )
    refit_divisor: int = Field(
        default=4,
        ge=1,
        le=1000,
        description="The oracle is refitted each time the history grows by one part in this many.",
    )
    min_trip_seconds: float = Field(
        default=0, ge=0, le=1e9, description="A trip that takes less time is not learned."
    )
    min_trip_metres: float = Field(
        default=0,
        ge=0,
        description="A trip that ends nearer than this to its start is not learned.",
    )
    max_trip_hours: float = Field(
        default=24, gt=0, le=1e6, description="A longer trip teaches only the place where it ends."
    )
    max_age_days: float = Field(
        default=28,
        gt=0,
        le=100_000,
        description="An event this much older than each of the last three trips is a dead letter.",
    )
    max_open_trips: int = Field(
        default=16, ge=1, le=1024, description="Beyond it, a vehicle's oldest open trip is lost."
    )
    max_history_trips: int = Field(
        default=2000,
        ge=10,
        le=20_000,
        description="Trips that a vehicle remembers, for the oracle and to spot repeats.",
    )
    max_places: int = Field(
        default=500, ge=1, le=10_000, description="Beyond it, the least recently used place goes."
    )
    max_lone_points: int = Field(
        default=500,
        ge=1,
        le=10_000,
        description="Beyond it, the least recently used end in no place goes.",
    )
    max_centroids: int = Field(
        default=4000,
        ge=1,
        le=100_000,
        description="Beyond it, the least recently used centroid of a vehicle's places goes.",
    )
