"""The learning: places, predictors, regret and one vehicle's state. It needs no Kafka.

The names in `__all__` are public, and docs/python-api.md describes them. The others may change.
"""

from typing import TYPE_CHECKING

from tripcast.model.settings import ModelSettings
from tripcast.schemas.errors import TripcastError
from tripcast.schemas.outputs import Place, Prediction, Regret
from tripcast.schemas.updates import Update

__all__ = [
    "ModelSettings",
    "Place",
    "Prediction",
    "Regret",
    "TripcastError",
    "Update",
    "VehicleModel",
]

if TYPE_CHECKING:
    from tripcast.model.api import VehicleModel
else:

    def __getattr__(name: str) -> object:
        # It brings in numba, which a command that only reads settings should not wait for.
        if name == "VehicleModel":
            from tripcast.model.api import VehicleModel

            return VehicleModel
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
