"""All that decides what an input gives, for a worker and for a direct run alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from tripcast.model.spec import ModelSpec
from tripcast.model.tracking import FleetModel
from tripcast.schemas.settings import EventSettings
from tripcast.streams.engine.settings import EngineSettings
from tripcast.streams.state.vehicle import VehicleRules
from tripcast.trips.cutting.live import CutState, LiveCutter


@dataclass(frozen=True)
class Rules:
    model: ModelSpec
    events: EventSettings
    engine: EngineSettings
    input_is_finite: bool = False

    @cached_property
    def vehicles(self) -> VehicleRules:
        positions = self.engine.positions
        fleet = FleetModel(self.model, follows_trips=positions != "off")
        return VehicleRules(fleet, LiveCutter(self.engine) if positions == "cut" else None)

    def warm_up(self, notify: Callable[[str], None]) -> None:
        """Load every kernel now, so that no event waits for the compiler."""
        vehicles = self.vehicles
        self.model.warm_up(notify)
        if vehicles.fleet.follows_trips:
            vehicles.fleet.en_route.warm_up(notify)
        if vehicles.cutter:
            vehicles.cutter.fall_silent(CutState())

    def for_whole_input(self) -> Self:
        """For a run that knows when its input is over, and so has nothing to wait for."""
        engine = self.engine.model_copy(update={"grace_s": 0, "expire_idle_days": None})
        return replace(self, engine=engine, input_is_finite=True)
