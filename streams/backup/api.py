"""Load one vehicle of an export into a Python program."""

from os import PathLike
from pathlib import Path

import pyarrow as pa

from ...model.api import VehicleModel
from ...model.settings import ModelSettings
from ...model.spec import ModelSpec
from ...model.tracking import FleetModel
from ...schemas.errors import UnusableInputError
from ..state.vehicle import VehicleRules
from .folder import Export, settings_for
from .vehicles import ExportedVehicle, read_vehicles


def load_vehicle(
    export: str | PathLike[str], vehicle_id: str | int, settings: ModelSettings | None = None
) -> VehicleModel:
    """The vehicle as its worker had it when `tripcast export` wrote the folder `export`.

        car = load_vehicle("backup", "car-7", ModelSettings(timezone="Europe/Oslo"))
        car.predict("2026-03-09T07:40")

    The settings that state depends on come from the export, and the others from `settings`.
    Raises `TripcastError` if the export is damaged or has no such vehicle.
    """
    opened, wanted = Export(Path(export)), str(vehicle_id)
    settings = settings_for(opened.checkpoints[0], settings or ModelSettings())
    rules = VehicleRules(FleetModel(ModelSpec(settings), follows_trips=True), None)
    copies: list[ExportedVehicle] = []
    for name in opened.state_files:
        try:
            copies += read_vehicles(opened.folder / name, only=wanted)
        except (OSError, pa.ArrowException):
            raise opened.damage(name, "is missing or unreadable") from None
    for copy in sorted(copies, key=lambda each: -each.trips):
        if (vehicle := copy.opened(rules)).metadata.active_day:
            return VehicleModel.from_bytes(wanted, vehicle.tracked.to_bytes(), settings)
    raise UnusableInputError(f"the export {export} has no vehicle {wanted!r}")
