"""What fitting minimises, for the network and for the calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import value_and_grad
from autograd.scipy.special import logsumexp
from scipy.optimize import minimize

from ...jit.rows import Floats, Integers, Singles
from ...model.predictors.context.features import MAX_OUTCOMES
from ...model.predictors.context.network import WEIGHT_COUNT
from ...model.predictors.context.weights import Weights, zero_weights
from .descent import descend

_BATCH_TRIPS = 128
_PASSES = 12
# Enough for a small fleet to leave random weights behind.
_LEAST_STEPS_FROM_SCRATCH = 300
_NETWORK_RIDGE = 0.001
_CALIBRATION_RIDGE = 20.0
# Where each layer lies in the flat vector of weights.
_CELLS = {
    name: cells.astype(int)
    for name, cells in Weights(np.arange(WEIGHT_COUNT, dtype=np.float32)).layers().items()
}


@dataclass(frozen=True)
class Examples:
    """One row a trip. Rows of `outcomes` past the trip's count are zeros."""

    outcomes: Singles
    situations: Singles
    outcome_counts: Integers
    happened: Integers


def train_network(
    examples: Examples, start: Weights | None, seed: int, advance: Callable[[float], object]
) -> Weights:
    """Minimise the log loss. A ridge toward `start` lets little data change little."""
    random = np.random.default_rng(seed)
    anchor = (start or zero_weights()).values
    weights = Weights(anchor.copy()) if start else _random_weights(random)
    trips = len(examples.happened)
    steps = max(_PASSES * trips // _BATCH_TRIPS, 1 if start else _LEAST_STEPS_FROM_SCRATCH)
    passes = [random.permutation(trips) for _ in range(steps * _BATCH_TRIPS // trips + 1)]
    batches = np.concatenate(passes)[: steps * _BATCH_TRIPS].reshape(steps, _BATCH_TRIPS)

    def loss(values: Any, rows: Integers) -> Any:
        ridge = _NETWORK_RIDGE / 2 * anp.sum((values - anchor) ** 2)
        return log_loss(values, examples, rows) + ridge

    return Weights(descend(loss, weights.values, batches, 0.001 if start else 0.006, advance))


def log_chances(values: Any, examples: Examples, rows: Integers) -> Any:
    """The logarithm of `network.outcome_chances`, for many trips at once."""
    layers = {name: values[cells] for name, cells in _CELLS.items()}
    outcomes = examples.outcomes[rows].reshape(len(rows) * MAX_OUTCOMES, -1)
    shared = anp.dot(examples.situations[rows], layers["situation"]) + layers["bias"]
    hidden = anp.dot(outcomes, layers["outcome"]).reshape(len(rows), MAX_OUTCOMES, -1)
    hidden = (hidden + anp.expand_dims(shared, 1)).reshape(len(outcomes), -1)
    scores = anp.dot(hidden * (hidden > 0), layers["output"]) + anp.dot(outcomes, layers["direct"])
    is_outcome = np.arange(MAX_OUTCOMES) < examples.outcome_counts[rows, None]
    scores = anp.where(is_outcome, scores.reshape(len(rows), -1), -np.inf)
    return scores - logsumexp(scores, axis=1, keepdims=True)


def log_loss(values: Any, examples: Examples, rows: Integers) -> Any:
    """The mean over these trips."""
    said = log_chances(values, examples, rows)
    return -anp.mean(said[np.arange(len(rows)), examples.happened[rows]])


def fit_logistic(inputs: Floats, was_right: Floats, start: Singles) -> Floats:
    """Logistic regression with a ridge toward `start`."""

    def loss(weights: Any) -> Any:
        scores = anp.dot(inputs, weights)
        ridge = _CALIBRATION_RIDGE / 2 * anp.sum((weights - start) ** 2)
        return anp.sum(anp.logaddexp(0, scores) - was_right * scores) + ridge

    fitted: Floats = minimize(value_and_grad(loss), start.astype(np.float64), jac=True).x
    return fitted


def _random_weights(random: np.random.Generator) -> Weights:
    weights = zero_weights()
    for name in ("outcome", "situation", "output"):
        layer = weights.layers()[name]
        layer[...] = random.normal(0, 0.12, layer.shape)
    return weights
