"""What the second network says of a listed end: how sure it is, and what is left of the trip."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import inner
from ....jit.rows import Floats, Singles
from .features import FEATURES, LOG_DISTANCE, LOG_TIME


class Claim(NamedTuple):
    """Time and distance are logarithms."""

    log_odds: float
    time_p10: float
    time_p50: float
    time_p90: float
    distance: float


CLAIM_OUTPUTS = len(Claim._fields)


@inner
def read_claim(outputs: Singles, log_odds: float, sketch: Floats) -> Claim:
    """The network's outputs are corrections, and the logarithms of the band's two halves.

    They correct `log_odds`, and `sketch`, the candidate's row of `Scene.outline`.
    """
    time = _bounded(outputs[1]) + sketch[LOG_TIME]
    return Claim(
        _bounded(outputs[0]) + log_odds,
        time - 0.4 * math.exp(min(_bounded(outputs[2]), 2.0)),
        time,
        time + 0.4 * math.exp(min(_bounded(outputs[3]), 2.0)),
        _bounded(outputs[4]) + sketch[LOG_DISTANCE],
    )


@inner
def log_odds_in(inputs: Singles) -> float:
    """Of a listed end, by the chances alone."""
    return float(3 * np.float64(inputs[FEATURES]))


@inner
def _bounded(output: np.float32) -> float:
    return min(max(float(np.float64(output)), -8.0), 4.0)
