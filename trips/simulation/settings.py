"""Which synthetic fleet to make."""

from pydantic import Field

from ...schemas.settings import Settings


class SimulationSettings(Settings):
    """The same settings always give the same fleet."""

    vehicles: int = Field(default=20, ge=1, le=1_000_000, description="Size of the fleet.")
    days: int = Field(default=60, ge=1, le=9000, description="Days of driving.")
    seed: int = Field(default=0, description="Another seed gives another fleet.")
    rounds: bool = Field(default=False, description="Delivery vans with plans, in place of cars.")
    points: bool = Field(default=False, description="Write raw GPS fixes in place of trips.")
    fix_interval_s: int = Field(
        default=1, ge=1, le=300, description="With --points, the seconds between fixes."
    )
