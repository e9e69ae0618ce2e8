"""The learning: places, predictors, regret and one vehicle's state. It needs no Kafka.

The names in `__all__` are public, and docs/python-api.md describes them. The others may change.
"""

from typing import TYPE_CHECKING

from ..schemas.errors import TripcastError
from ..schemas.outputs import Place, Prediction, Regret
from ..schemas.updates import Update
from .settings import ModelSettings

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
    from .api import VehicleModel
else:

    def __getattr__(name: str) -> object:
        # It brings in numba, which a command that only reads settings should not wait for.
        if name == "VehicleModel":
            from .api import VehicleModel

            return VehicleModel
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
