"""What a trip that has just ended can teach the fleet's weights. Only fitting compiles these."""

from ....jit.compiling import kernel
from ....jit.rows import Floats, Rows, Singles
from ....jit.scratch import Scratch, emptied
from ...state.records import Trip
from ..plane import length
from ..recent import HIT_RADIUS_M
from .calibration import area_inputs, hit_inputs
from .destinations import AREA_RADIUS_M
from .features import NEW, outcome_of
from .kernels import discs_of, is_lesson, look_back
from .network import layers_of, outcome_chances
from .section import Adaptation


@kernel
def network_lesson(
    scratch: Scratch, history: Rows[Trip], outcomes: Singles, situation: Singles
) -> tuple[int, int]:
    """Fill in the features. Return the number of outcomes, 0 if no lesson, and the true one."""
    if not is_lesson(history):
        return 0, 0
    _, choice, x, y = look_back(emptied(scratch), history)
    for outcome in range(len(choice.outcomes)):
        for feature in range(outcomes.shape[1]):
            outcomes[outcome, feature] = choice.outcomes[outcome, feature]
    for feature in range(len(situation)):
        situation[feature] = choice.situation[feature]
    return len(choice.outcomes), outcome_of(choice, history, x, y)


@kernel
def calibration_lesson(
    scratch: Scratch, weights: Singles, own: Rows[Adaptation], history: Rows[Trip], rows: Floats
) -> int:
    """Fill a row for the area, then for each destination: its inputs, and 1 if it was right."""
    if not is_lesson(history):
        return 0
    scratch = emptied(scratch)
    recent, choice, x, y = look_back(scratch, history)
    chances = outcome_chances(scratch, layers_of(weights), own[0].weights, choice)
    discs, area = discs_of(scratch, recent, choice, chances)
    for column, value in enumerate(area_inputs(area, chances[NEW])):
        rows[0, column] = value
    rows[0, -1] = length(x - area.x, y - area.y) <= AREA_RADIUS_M
    for rank, disc in enumerate(discs):
        for column, value in enumerate(hit_inputs(disc, rank)):
            rows[1 + rank, column] = value
        rows[1 + rank, -1] = length(x - disc.x, y - disc.y) <= HIT_RADIUS_M
    return 1 + len(discs)
