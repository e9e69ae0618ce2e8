"""Score the outcomes of a trip: a small network for the fleet, plus a vehicle's own weights."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.primitives import borrowed
from ....jit.products import add_product
from ....jit.rows import Floats, Singles
from ....jit.scratch import Scratch, floats, take
from .features import OUTCOME_FEATURES, SITUATION_FEATURES, Choice

HIDDEN_UNITS = 32
CALIBRATION_INPUTS = 5
_INPUTS = OUTCOME_FEATURES + SITUATION_FEATURES
_NETWORK_SIZE = (_INPUTS + 2) * HIDDEN_UNITS + OUTCOME_FEATURES
WEIGHT_COUNT = _NETWORK_SIZE + 2 * CALIBRATION_INPUTS

_LEARNING_RATE = 0.07
# Stands for the fleet's evidence, so that a vehicle's first trips move its weights only a little.
_FLEET_CONFIDENCE = 50.0
# Old gradients fade, so an old vehicle can still change, and its weights stay bounded.
_FADE = 0.002
_DECAY = 0.0002


class Layers(NamedTuple):
    """The fleet's weights by layer, as views of one flat array."""

    outcome: Singles
    situation: Singles
    bias: Singles
    output: Singles
    # A linear path around the hidden layer.
    direct: Singles
    hit: Singles
    area: Singles


@inner
def layers_of(weights: Singles) -> Layers:
    """Views of the flat vector in which weights travel, since that is quick to pass to a kernel."""
    weights = borrowed(weights)
    hidden = weights[: (_INPUTS + 2) * HIDDEN_UNITS].reshape((_INPUTS + 2, HIDDEN_UNITS))
    return Layers(
        hidden[:OUTCOME_FEATURES],
        hidden[OUTCOME_FEATURES:_INPUTS],
        hidden[_INPUTS],
        hidden[_INPUTS + 1],
        weights[hidden.size : _NETWORK_SIZE],
        weights[_NETWORK_SIZE : _NETWORK_SIZE + CALIBRATION_INPUTS],
        weights[_NETWORK_SIZE + CALIBRATION_INPUTS :],
    )


@allocating
def outcome_chances(scratch: Scratch, layers: Layers, own: Floats, choice: Choice) -> Floats:
    """A softmax over the outcomes. Plain loops sum in one order on every machine; BLAS does not."""
    shared = take(scratch, HIDDEN_UNITS, np.float32)
    for unit in range(HIDDEN_UNITS):
        shared[unit] = layers.bias[unit]
    add_product(shared, choice.situation, layers.situation)
    chances, hidden = floats(scratch, len(choice.outcomes)), take(scratch, HIDDEN_UNITS, np.float32)
    best = -math.inf
    for outcome in range(len(chances)):
        features = choice.outcomes[outcome]
        for unit in range(HIDDEN_UNITS):
            hidden[unit] = shared[unit]
        add_product(hidden, features, layers.outcome)
        score = 0.0
        for unit in range(HIDDEN_UNITS):
            score += float(max(hidden[unit], np.float32(0)) * layers.output[unit])
        for feature in range(OUTCOME_FEATURES):
            score += features[feature] * (layers.direct[feature] + own[feature])
        chances[outcome], best = score, max(best, score)
    total = 0.0
    for outcome in range(len(chances)):
        # The floor leaves every outcome some chance, whatever a weights file holds.
        chances[outcome] = math.exp(max(chances[outcome] - best, -20.0))
        total += chances[outcome]
    for outcome in range(len(chances)):
        chances[outcome] /= total
    return chances


@inner
def adapt(own: Floats, squares: Floats, choice: Choice, chances: Floats, happened: int) -> None:
    """Move a vehicle's own weights one AdaGrad step toward the outcome that happened."""
    for feature in range(OUTCOME_FEATURES):
        expected = 0.0
        for outcome in range(len(chances)):
            expected += chances[outcome] * choice.outcomes[outcome, feature]
        gradient = choice.outcomes[happened, feature] - expected
        squares[feature] += gradient * gradient - _FADE * squares[feature]
        step = _LEARNING_RATE / math.sqrt(squares[feature] + _FLEET_CONFIDENCE)
        own[feature] += step * gradient - _DECAY * own[feature]
