"""Compile all that a worker may need, as an image's build does: `python -m` this module."""

from tripcast.model.predictors.registry import PREDICTORS
from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.schemas.settings import EventSettings
from tripcast.streams.engine.rules import Rules
from tripcast.streams.engine.settings import EngineSettings


def precompile() -> None:
    """Other settings reach the kernels as data, and need no code of their own."""
    for predictor in PREDICTORS:
        model = ModelSpec(ModelSettings(predictor=predictor))
        Rules(model, EventSettings(), EngineSettings(positions="cut")).warm_up(print)


if __name__ == "__main__":
    precompile()
