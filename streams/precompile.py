"""Compile all that a worker may need, as an image's build does: `python -m` this module.

With `--run`, it compiles only what `tripcast run` needs for a GPS log, with the default model.
"""

import sys

from ..model.registry import PREDICTORS
from ..model.settings import ModelSettings
from ..model.spec import ModelSpec
from ..schemas.settings import EventSettings
from .engine.rules import Rules
from .engine.settings import EngineSettings


def precompile() -> None:
    """Other settings reach the kernels as data, and need no code of their own."""
    for predictor in PREDICTORS:
        _rules(ModelSettings(predictor=predictor)).warm_up(print)


def _rules(model: ModelSettings) -> Rules:
    return Rules(ModelSpec(model), EventSettings(), EngineSettings(positions="cut"))


if __name__ == "__main__":
    if sys.argv[1:] == ["--run"]:
        _rules(ModelSettings()).for_whole_input().warm_up(print)
    else:
        precompile()
