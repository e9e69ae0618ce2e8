"""All that decides what an input gives, for a worker and for a direct run alike."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from ...model.spec import ModelSpec
from ...model.tracking import FleetModel
from ...schemas.errors import UnusableInputError
from ...schemas.settings import EventSettings
from ...trips.cutting.live import CutState
from ..state.cutting import CutRules
from ..state.live_table import call_kernels
from ..state.vehicle import VehicleRules
from .settings import EngineSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rules:
    """The model and the settings that all partitions' engines share."""

    model: ModelSpec
    events: EventSettings
    engine: EngineSettings
    input_is_finite: bool = False
    tells_stops: bool = True

    @cached_property
    def vehicles(self) -> VehicleRules:
        positions = self.engine.positions
        fleet = FleetModel(
            self.model,
            follows_trips=positions != "off",
            tells_stops=self.tells_stops,
            follows_plans=self.engine.plans,
        )
        max_age_days = self.model.settings.max_age_days
        return VehicleRules(
            fleet, CutRules(self.engine, max_age_days) if positions == "cut" else None
        )

    def warm_up(self, notify: Callable[[str], None], events: int | None = None) -> None:
        """Load every kernel now, unless only a few `events` are to come."""
        fleet, cut = self.vehicles.fleet, self.vehicles.cut
        # The slowest to compile first, so that the compilers finish together.
        exercises: list[Callable[[], object]] = []
        if cut:
            exercises.append(lambda: cut.cutter.fall_silent(CutState()))
        if fleet.follows_trips or self.engine.plans:
            exercises.append(fleet.en_route.call_kernels_of_fixes)
        exercises += fleet.en_route.call_kernels_of_starts, fleet.call_kernels_of_stops
        if fleet.follows_trips and not self.input_is_finite:
            exercises.append(lambda: call_kernels(fleet, cut.settings if cut else None))
        self.model.warm_up(notify, *exercises, events=events)

    def for_whole_input(self) -> Self:
        """For a run that knows when its input is over, and so has nothing to wait for."""
        engine = self.engine.model_copy(update={"grace_s": 0, "expire_idle_days": None})
        whole = replace(self, engine=engine, input_is_finite=True)
        vars(whole)["vehicles"] = self.vehicles  # So that weights and zones are read only once.
        return whole

    def check_zones(self) -> None:
        """After a whole input, refuse zones that its trips show to be written latitude first."""
        model = self.vehicles.fleet.en_route
        if swapped := model.trip_ends.swapped(model.zones):
            message = f"in the zones file {self.model.settings.zones_file}, {swapped}"
            if swapped.is_certain:
                raise UnusableInputError(message)
            log.warning(message)
