"""The predictors that `--predictor` accepts. Names only, so that settings need no numba."""

# Each weighs one row of counts. In the order of `counts.serving.MODULES`.
COUNT_PREDICTORS = ("bayes", "expert", "unconditioned", "exp-weights", "greedy")

# Each reads the trip history, as a `Predictor` that "module:class" builds from the settings.
HISTORY_PREDICTORS: dict[str, str] = {
    "context": "tripcast.model.predictors.context.predictor:ContextPredictor",
}

# What regret is measured on while a history predictor makes the predictions.
REGRET_PREDICTOR = "bayes"

DEFAULT_PREDICTOR = "context"
PREDICTORS = (*HISTORY_PREDICTORS, *COUNT_PREDICTORS)
