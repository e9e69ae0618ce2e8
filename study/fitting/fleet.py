"""Fit weights to a fleet: first the network, then the calibration of what it publishes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model.predictors.context.weights import Weights, load_weights
from ...model.settings import ModelSettings
from ...schemas.errors import UnusableInputError
from ...trips.table import TripTable
from .mixing import synthetic_vehicles, with_other_trackers
from .recording import Advance, calibration_examples, network_examples
from .settings import FitSettings
from .training import fit_logistic, train_network

_LEAST_TRIPS, _LEAST_TRIPS_FROM_SCRATCH = 20, 1000
_CALIBRATION_TRIPS = 25_000
# Calibration starts by believing the network: the mean of the two covers' log-odds.
_UNCALIBRATED = (0, 0.5, 0.5, 0, 0)


@dataclass(frozen=True)
class Fitted:
    """New weights, and how much data they were fitted to."""

    weights: Weights
    vehicles: int
    trips: int


def fit_fleet(
    vehicles: Sequence[TripTable],
    model: ModelSettings,
    fitting: FitSettings,
    advance: Advance = lambda share: None,
) -> Fitted:
    """`advance` is told each further share of the work that is done."""
    start = None if fitting.from_scratch else load_weights(model.weights_file)
    own = sample(vehicles, fitting.max_fit_trips, fitting.fit_seed)
    mix = list(own)
    if fitting.mix_synthetic:
        mix += [*with_other_trackers(own, fitting.fit_seed), *synthetic_vehicles(fitting.fit_seed)]

    examples = network_examples(mix, model, lambda share: advance(0.4 * share))
    needed = _LEAST_TRIPS if start else _LEAST_TRIPS_FROM_SCRATCH
    if len(examples.happened) < needed:
        raise UnusableInputError(
            f"fitting {'' if start else 'from scratch '}needs {needed:,} trips besides each "
            f"vehicle's first, and has {len(examples.happened):,}; give it more trips, or keep "
            "the shipped weights"
        )
    weights = train_network(examples, start, fitting.fit_seed, lambda share: advance(0.4 * share))

    layers = weights.layers()
    if start is None:
        layers["hit"][:] = layers["area"][:] = _UNCALIBRATED
    some = sample(mix, _CALIBRATION_TRIPS, fitting.fit_seed)
    lessons = calibration_examples(some, model, weights, lambda share: advance(0.2 * share))
    for name, rows in zip(("hit", "area"), lessons, strict=True):
        layers[name][:] = fit_logistic(rows[:, :-1], rows[:, -1], layers[name])
    return Fitted(weights, len(own), sum(map(len, own)))


def sample(vehicles: Sequence[TripTable], max_trips: int, seed: int) -> list[TripTable]:
    """Whole histories, in random order, until the budget is spent. The last may be cut short."""
    chosen = []
    for number in np.random.default_rng(seed).permutation(len(vehicles)).tolist():
        if max_trips <= 0:
            break
        chosen.append(vehicles[number].take(slice(-max_trips, None)))
        max_trips -= len(chosen[-1])
    return chosen
