"""The learning: places, predictors, regret and one vehicle's state. It needs no Kafka.

The names in `__all__` are public, and docs/python-api.md describes them. The others may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ..schemas.errors import TripcastError
from ..schemas.outputs import Place, Prediction, Regret
from ..schemas.stops import Parked, StopEvent
from ..schemas.updates import Update
from .settings import ModelSettings

__all__ = [
    "Departure",
    "Guess",
    "LearnedTrip",
    "ModelSettings",
    "Parked",
    "Place",
    "Prediction",
    "Regret",
    "StopEvent",
    "TripcastError",
    "Update",
    "VehicleModel",
]

if TYPE_CHECKING:
    from .api import VehicleModel
    from .predictors.own import Departure, Guess, LearnedTrip
else:

    def __getattr__(name: str) -> object:
        # These bring in numba, which a command that only reads settings should not wait for.
        if name in __all__:
            module = ".api" if name == "VehicleModel" else ".predictors.own"
            return getattr(import_module(module, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
