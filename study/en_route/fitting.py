"""Fit the en-route weights to a fleet's GPS log."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...model.en_route.scoring.networks import EnRouteWeights, load_weights
from ...model.en_route.zones import Zones
from ...model.en_route.zones_file import read_zones
from ...model.settings import ModelSettings
from ..fitting.recording import Advance
from ..fitting.settings import FitSettings
from .copies import copy_of, random_traveller, zones_for
from .examples import EnRouteExamples, TargetExamples, record
from .replay import Log
from .training import train

_MOMENTS_A_TRIP, _MOMENTS_A_COPIED_TRIP = 5, 2
# A trip's examples take about 20 KiB, and twice that with its copy.
MOST_TRIPS = 35_000
_LEAST_MOMENTS_FROM_SCRATCH = 3000


def fit_en_route(
    logs: Sequence[Log],
    settings: ModelSettings,
    fitting: FitSettings,
    advance: Advance = lambda share: None,
) -> EnRouteWeights | None:
    """On top of the start's predictions under `settings`. `advance` gets shares of the work.

    None if too few trips have fixes between their start and their end.
    """
    start = None if fitting.from_scratch else load_weights(settings.weights_file)
    targets = list[TargetExamples]()
    moments = _moments(logs, settings, fitting, targets, lambda share: advance(share / 2))
    examples = EnRouteExamples.of(moments)
    if not examples or (not start and len(examples) < _LEAST_MOMENTS_FROM_SCRATCH):
        return None
    joined = TargetExamples.joined(targets)
    return train(examples, joined, start, fitting.fit_seed, lambda share: advance(share / 2))


def _moments(
    logs: Sequence[Log],
    settings: ModelSettings,
    fitting: FitSettings,
    targets: list[TargetExamples],
    advance: Advance,
) -> Iterator[Any]:
    """Of whole vehicles in random order, until the budget of trips is spent."""
    random, zones = np.random.default_rng(fitting.fit_seed), read_zones(settings.zones_file)
    budget = total = min(fitting.max_fit_trips, MOST_TRIPS, sum(map(len, logs)))
    counting = settings.model_copy(update={"predictor": "bayes", "weights_file": None})
    for number in random.permutation(len(logs)).tolist():
        if budget <= 0:
            break
        log = logs[number][-budget:]
        yield from record(log, settings, zones, _MOMENTS_A_TRIP, random, targets)
        if fitting.mix_synthetic:
            copy = copy_of(log, random_traveller(random), random)
            its_zones = zones_for(copy, random) if random.random() < 0.3 else Zones()
            its_settings = counting if random.random() < 0.15 else settings
            yield from record(
                copy, its_settings, its_zones, _MOMENTS_A_COPIED_TRIP, random, targets
            )
        budget -= len(log)
        advance(len(log) / total)
