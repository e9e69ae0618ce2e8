"""The predictors that `--predictor` accepts. Names only, so that settings need no numba."""

import re

# Each weighs one row of counts. In the order of `counts.serving.MODULES`.
COUNT_PREDICTORS = ("bayes", "expert", "unconditioned", "exp-weights", "greedy")

# Each reads the trip history, as a `Predictor` that "module:class" builds from the settings.
HISTORY_PREDICTORS: dict[str, str] = {
    "context": "tripcast.model.predictors.context.predictor:ContextPredictor",
}

# What regret is measured on while a history predictor, or a user's own, makes the predictions.
REGRET_PREDICTOR = "bayes"

DEFAULT_PREDICTOR = "context"
PREDICTORS = (*HISTORY_PREDICTORS, *COUNT_PREDICTORS)


def is_own(predictor: str) -> bool:
    """Whether it is the import path of a user's own class."""
    return ":" in predictor


def checked(predictor: str) -> str:
    if predictor.lower() in PREDICTORS:
        return predictor.lower()
    if re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", predictor):
        return predictor
    raise ValueError(
        f"{predictor!r} is not one of {', '.join(PREDICTORS)}, or a class as package.module:Class"
    )


def short_name(predictor: str) -> str:
    """What events and reports call it: a user's class goes without its module."""
    return predictor.rpartition(":")[2]


def stored_name(predictor: str) -> str:
    """What stored state calls it. A user's class keeps no state, so data never names code."""
    return REGRET_PREDICTOR if is_own(predictor) else predictor
