"""The two optimisers: Adam for the network, and Newton's method for the calibration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...jit.rows import Floats, Integers, Singles
from ...model.predictors.context.features import MAX_OUTCOMES
from ...model.predictors.context.weights import Weights, zero_weights

_BATCH_TRIPS = 128
_PASSES = 12
# Enough for a small fleet to leave random weights behind.
_LEAST_STEPS_FROM_SCRATCH = 300
_DECAY = 0.12
_NEWTON_STEPS = 20
_CALIBRATION_RIDGE = 20.0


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
    """Minimise the log loss. Weights decay toward `start`, so that little data changes little."""
    random = np.random.default_rng(seed)
    anchor = (start or zero_weights()).values
    weights = Weights(anchor.copy()) if start else _random_weights(random)
    trips = len(examples.happened)
    steps = max(_PASSES * trips // _BATCH_TRIPS, 1 if start else _LEAST_STEPS_FROM_SCRATCH)
    passes = [random.permutation(trips) for _ in range(steps * _BATCH_TRIPS // trips + 1)]
    batches = np.concatenate(passes)[: steps * _BATCH_TRIPS].reshape(steps, _BATCH_TRIPS)

    values, first_rate = weights.values, 0.001 if start else 0.006
    mean, mean_square = np.zeros_like(values), np.zeros_like(values)
    for step, rows in enumerate(batches, 1):
        gradient = loss_gradient(weights, examples, rows).values
        mean += 0.1 * (gradient - mean)
        mean_square += 0.01 * (gradient * gradient - mean_square)
        direction = mean / (1 - 0.9**step) / (np.sqrt(mean_square / (1 - 0.99**step)) + 1e-8)
        values -= first_rate * (1 - (step - 1) / steps) * (direction + _DECAY * (values - anchor))
        advance(1 / steps)
    return weights


def batch_chances(weights: Weights, examples: Examples, rows: Integers) -> tuple[Singles, Singles]:
    """`network.outcome_chances` for many trips at once, and the hidden layer behind them."""
    layers = weights.layers()
    outcomes = examples.outcomes[rows].reshape(len(rows) * MAX_OUTCOMES, -1)
    hidden = (outcomes @ layers["outcome"]).reshape(len(rows), MAX_OUTCOMES, -1)
    hidden += (examples.situations[rows] @ layers["situation"] + layers["bias"])[:, None]
    np.maximum(hidden, 0, out=hidden)
    scores = hidden @ layers["output"] + (outcomes @ layers["direct"]).reshape(len(rows), -1)
    scores[np.arange(MAX_OUTCOMES) >= examples.outcome_counts[rows, None]] = -np.inf
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    return chances / chances.sum(axis=1, keepdims=True), hidden


def loss_gradient(weights: Weights, examples: Examples, rows: Integers) -> Weights:
    """Of the mean log loss over these trips."""
    by_score, hidden = batch_chances(weights, examples, rows)
    by_score[np.arange(len(rows)), examples.happened[rows]] -= 1
    by_score /= len(rows)
    by_hidden = by_score[:, :, None] * weights.layers()["output"] * (hidden > 0)
    by_trip = by_hidden.sum(axis=1)
    outcomes = examples.outcomes[rows].reshape(by_score.size, -1)

    gradient = zero_weights()
    layers = gradient.layers()
    layers["outcome"][:] = outcomes.T @ by_hidden.reshape(by_score.size, -1)
    layers["situation"][:] = examples.situations[rows].T @ by_trip
    layers["bias"][:] = by_trip.sum(axis=0)
    layers["output"][:] = by_score.ravel() @ hidden.reshape(by_score.size, -1)
    layers["direct"][:] = by_score.ravel() @ outcomes
    return gradient


def fit_logistic(inputs: Floats, was_right: Floats, start: Singles) -> Floats:
    """Logistic regression with a ridge toward `start`. A step that does not help is halved."""

    def loss(weights: Floats) -> float:
        scores = inputs @ weights
        ridge = _CALIBRATION_RIDGE / 2 * ((weights - start) ** 2).sum()
        return float((np.logaddexp(0, scores) - was_right * scores).sum() + ridge)

    weights = start.astype(np.float64)
    for _ in range(_NEWTON_STEPS):
        chances = (1 + np.tanh(inputs @ weights / 2)) / 2
        gradient = inputs.T @ (chances - was_right) + _CALIBRATION_RIDGE * (weights - start)
        curvature = inputs.T * (chances * (1 - chances)) @ inputs
        step = np.linalg.solve(curvature + _CALIBRATION_RIDGE * np.eye(len(weights)), gradient)
        if np.abs(step).max() < 1e-5:
            break
        while loss(weights - step) > loss(weights):
            step /= 2
        weights -= step
    return weights


def _random_weights(random: np.random.Generator) -> Weights:
    weights = zero_weights()
    for name in ("outcome", "situation", "output"):
        layer = weights.layers()[name]
        layer[...] = random.normal(0, 0.12, layer.shape)
    return weights
