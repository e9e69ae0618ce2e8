"""Make published probabilities come true as often as they say.

A fleet-wide logistic model gives each claim its log-odds. A vehicle then corrects their level
and their slope, by online Newton steps on how its own earlier claims turned out.
"""

import math

from ....jit.compiling import inner
from ....jit.rows import Floats, Singles
from .destinations import Disc

Inputs = tuple[float, float, float, float, float]

# A correction is a level, a slope, and the three cells of their information matrix.
CORRECTION_SIZE = 5
# The fleet's evidence, as information that a vehicle's own trips must outweigh.
_LEVEL_PRIOR, _SLOPE_PRIOR = 20.0, 20.0
# Old trips fade, so that a correction follows a vehicle whose life changes.
_FADE = 0.003


@inner
def hit_inputs(disc: Disc, rank: int) -> Inputs:
    is_pick = 1.0 if rank == 0 else 0.0
    return 1.0, logit(disc.soft_cover), logit(disc.sharp_cover), disc.doubt, is_pick


@inner
def area_inputs(disc: Disc, new_place_chance: float) -> Inputs:
    return 1.0, logit(disc.soft_cover), logit(disc.sharp_cover), disc.doubt, new_place_chance


@inner
def fleet_log_odds(weights: Singles, inputs: Inputs) -> float:
    log_odds = 0.0
    for i in range(len(inputs)):
        log_odds += float(weights[i]) * inputs[i]
    return log_odds


@inner
def corrected(correction: Floats, log_odds: float) -> float:
    """The probability to publish."""
    return chance_of(log_odds * (1 + correction[1]) + correction[0])


@inner
def adjust(correction: Floats, log_odds: float, came_true: bool) -> None:
    claimed = corrected(correction, log_odds)
    information = claimed * (1 - claimed)
    correction[2] += information - _FADE * correction[2]
    correction[3] += information * log_odds - _FADE * correction[3]
    correction[4] += information * log_odds * log_odds - _FADE * correction[4]
    level, both, slope = correction[2] + _LEVEL_PRIOR, correction[3], correction[4] + _SLOPE_PRIOR
    step = (came_true - claimed) / (level * slope - both * both)
    correction[0] = min(max(correction[0] + step * (slope - both * log_odds), -4.0), 4.0)
    # The slope stays positive, so that more evidence never lowers a claim.
    correction[1] = min(max(correction[1] + step * (level * log_odds - both), -0.8), 2.0)


@inner
def chance_of(log_odds: float) -> float:
    return (1 + math.tanh(log_odds / 2)) / 2


@inner
def logit(chance: float) -> float:
    return math.log((chance + 1e-4) / (1 - chance + 1e-4))
