"""Compile all that a worker may need, as an image's build does: `python -m` this module."""

from ..model.registry import PREDICTORS
from ..model.settings import ModelSettings
from ..model.spec import ModelSpec
from ..schemas.settings import EventSettings
from .engine.rules import Rules
from .engine.settings import EngineSettings


def precompile() -> None:
    """Other settings reach the kernels as data, and need no code of their own."""
    for predictor in PREDICTORS:
        model = ModelSpec(ModelSettings(predictor=predictor))
        Rules(model, EventSettings(), EngineSettings(positions="cut")).warm_up(print)


if __name__ == "__main__":
    precompile()
