"""From the candidates' chances to what an update lists: a few destinations, and an area."""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.rows import Floats, Singles, Table
from ....jit.scratch import Scratch, floats, grid, take, zeros
from ...predictors.context.calibration import logit
from ...predictors.plane import length, squared, within
from ...state.records import MAX_LISTED
from .candidates import FIRST_POINT, HIT_RADIUS_M, NEW, OTHER
from .features import AT_X, AT_Y, FEATURES, LOG_PRIOR, SITUATION_FEATURES, Scene
from .perceptron import run_network
from .segments import ONE

AREA_RADIUS_M = 2000.0
# A claim is that the trip ends by a destination, or in the area. Its inputs are the features of
# its candidate, then its log-odds by the chances alone, then four more.
CLAIM_INPUTS = FEATURES + 5
# A point leaves its candidate, where the vehicle really parks, only for this much more cover.
_WORTH_A_SHIFT = 1.01
_SHIFTS, _SHIFT_RADIUS_M = 2, 260.0
_LEAST_LISTED = 0.001
# A disc is tried at a candidate that has this much of the likeliest's chance, if a lane is free.
_WORTH_TRYING = 0.15
# So many discs are tried at once. Each array of `Lanes` has a stretch for each of its quantities.
_LANES = 16
_BEGAN_AT, _X, _Y, _NEEDED, _DISC_CELLS = range(0, 5 * _LANES, _LANES)
_COVER, _PULL, _EAST, _NORTH, _FROM_X, _FROM_Y, _SUM_CELLS = range(0, 7 * _LANES, _LANES)
_PER_HIT_M2, _FAR_RATIO = np.float32(HIT_RADIUS_M**-2), np.float32(1e4)
_TO_SHIFT_RADIUS = np.float32((HIT_RADIUS_M / _SHIFT_RADIUS_M) ** 6)


class Lanes(NamedTuple):
    """Several discs, and their sums over the candidates."""

    discs: Floats
    sums: Singles


class Listing(NamedTuple):
    """A row for each destination, likeliest first, and a last one for the area."""

    candidates: Table
    # Of `x`, `y` and `probability`.
    discs: Floats
    claim_inputs: Table


@allocating
def list_ends(scratch: Scratch, weights: Singles, scene: Scene, unlisted: Floats) -> Listing:
    """`unlisted` gets each candidate's chance that no destination accounts for."""
    most, chances = MAX_LISTED + 1, _chances(scratch, weights, scene)
    rows, discs = take(scratch, most, np.int64), grid(scratch, most, 3)
    inputs = take(scratch, most * CLAIM_INPUTS, np.float32).reshape((most, CLAIM_INPUTS))
    for k in range(len(chances)):
        unlisted[k] = chances[k]
    lanes = Lanes(zeros(scratch, _DISC_CELLS), take(scratch, _SUM_CELLS, np.float32))
    count = _choose_discs(scene.outline, chances, rows, discs, inputs, unlisted, lanes)
    for rank in range(count):
        for feature in range(FEATURES):
            inputs[rank, feature] = scene.features[rows[rank], feature]
    return Listing(rows[:count], discs[:count], inputs[:count])


@allocating
def _chances(scratch: Scratch, weights: Singles, scene: Scene) -> Floats:
    """A softmax over the start's chances, as the first network shifts them."""
    shifts = run_network(scratch, weights, scene.features, 1, SITUATION_FEATURES)
    chances, best, total = floats(scratch, len(shifts)), -math.inf, 0.0
    for k in range(len(chances)):
        chances[k] = scene.outline[k, LOG_PRIOR] + scene.say * np.float64(shifts[k, 0])
        best = max(best, chances[k])
    for k in range(len(chances)):
        chances[k] = math.exp(chances[k] - best)
        total += chances[k]
    for k in range(len(chances)):
        chances[k] /= total
    return chances


@inner
def _choose_discs(
    outline: Floats,
    chances: Floats,
    rows: Table,
    discs: Floats,
    inputs: Table,
    unlisted: Floats,
    lanes: Lanes,
) -> int:
    count, elsewhere = 0, chances[NEW] + chances[OTHER]
    while count < MAX_LISTED:
        best, x, y = _best_point(outline, unlisted, discs[:count], lanes)
        if best == NEW:
            break
        claimed = _cover(outline, unlisted, x, y, HIT_RADIUS_M)
        for k in range(FIRST_POINT, len(outline)):
            unlisted[k] *= 1 - within(outline[k, AT_X] - x, outline[k, AT_Y] - y, HIT_RADIUS_M)
        rank, count = count, count + 1
        while rank and discs[rank - 1, 2] < claimed:
            _put(rows, discs, rank, rows[rank - 1], _disc(discs, rank - 1))
            rank -= 1
        _put(rows, discs, rank, best, (x, y, claimed))

    for rank in range(count):
        x, y, _ = _disc(discs, rank)
        around = _cover(outline, chances, x, y, 2 * HIT_RADIUS_M)
        own = _cover(outline, chances, x, y, HIT_RADIUS_M)
        core = _cover(outline, chances, x, y, HIT_RADIUS_M / 2)
        _note(inputs[rank], own, around, core, elsewhere, 1.0 * (rank == 0))

    x, y, inside = _best_area(outline, chances, discs[:count])
    _put(rows, discs, count, NEW, (x, y, inside))
    known = _cover(outline, chances, x, y, AREA_RADIUS_M)
    off_course = length(x - outline[NEW, AT_X], y - outline[NEW, AT_Y]) / AREA_RADIUS_M
    core = _cover(outline, chances, x, y, AREA_RADIUS_M / 2)
    _note(inputs[count], inside, known, core, elsewhere, min(off_course, 3.0))
    return count + 1


@inner
def _disc(discs: Floats, rank: int) -> tuple[float, float, float]:
    return discs[rank, 0], discs[rank, 1], discs[rank, 2]


@inner
def _put(rows: Table, discs: Floats, rank: int, row: int, disc: tuple[float, float, float]) -> None:
    rows[rank] = row
    discs[rank, 0], discs[rank, 1], discs[rank, 2] = disc


@inner
def _best_point(
    outline: Floats, chances: Floats, taken: Floats, lanes: Lanes
) -> tuple[int, float, float]:
    """The disc that covers most, and the candidate that it began at. NEW if none is worth it."""
    likeliest = 0.0
    for k in range(FIRST_POINT, len(outline)):
        if chances[k] > likeliest and _is_apart(outline[k, AT_X], outline[k, AT_Y], taken):
            likeliest = chances[k]
    least = _WORTH_TRYING * likeliest
    count = _begin_lanes(lanes.discs, outline, chances, taken, least)
    while count > _LANES and least < likeliest:
        least = min(1.5 * least, likeliest)
        count = _begin_lanes(lanes.discs, outline, chances, taken, least)
    _, began_at, x, y = _best_of(lanes, min(count, _LANES), outline, chances, taken)
    return began_at, x, y


@inner
def _begin_lanes(
    discs: Floats, outline: Floats, chances: Floats, taken: Floats, least: float
) -> int:
    """Put a disc on each free candidate with the `least` chance or more, and count those."""
    count = 0
    for k in range(FIRST_POINT, len(outline)):
        x, y = outline[k, AT_X], outline[k, AT_Y]
        if chances[k] >= least and _is_apart(x, y, taken):
            if count < _LANES:
                discs[_BEGAN_AT + count], discs[_X + count], discs[_Y + count] = k, x, y
            count += 1
    return count


@inner
def _best_of(
    lanes: Lanes, count: int, outline: Floats, chances: Floats, taken: Floats
) -> tuple[float, int, float, float]:
    """Move `count` discs by mean shift while that pays. Returns a cover, a candidate, x and y."""
    (discs, sums), best = lanes, (_LEAST_LISTED, NEW, 0.0, 0.0)
    for lane in range(_LANES):
        discs[_NEEDED + lane] = 0.0
    for _ in range(1 + _SHIFTS):
        _weigh_lanes(lanes, outline, chances)
        are_all_settled = True
        for lane in range(count):
            x, y, cover = discs[_X + lane], discs[_Y + lane], np.float64(sums[_COVER + lane])
            if cover <= discs[_NEEDED + lane] or not _is_apart(x, y, taken):
                discs[_NEEDED + lane] = math.inf
                continue
            if cover > best[0]:
                best = cover, int(discs[_BEGAN_AT + lane]), x, y
            discs[_NEEDED + lane], are_all_settled = cover * _WORTH_A_SHIFT, False
            discs[_X + lane] += np.float64(sums[_EAST + lane] / sums[_PULL + lane])
            discs[_Y + lane] += np.float64(sums[_NORTH + lane] / sums[_PULL + lane])
        if are_all_settled:
            break
    return best


@inner
def _weigh_lanes(lanes: Lanes, outline: Floats, chances: Floats) -> None:
    """What each disc covers, and how the candidates pull it: `within`, for vector instructions."""
    discs, sums = lanes
    for lane in range(_LANES):
        sums[_COVER + lane] = sums[_EAST + lane] = sums[_NORTH + lane] = 0.0
        sums[_PULL + lane] = 1e-30
        sums[_FROM_X + lane], sums[_FROM_Y + lane] = discs[_X + lane], discs[_Y + lane]
    for k in range(FIRST_POINT, len(outline)):
        x, y = np.float32(outline[k, AT_X]), np.float32(outline[k, AT_Y])
        chance = np.float32(chances[k])
        for lane in range(_LANES):
            east, north = x - sums[_FROM_X + lane], y - sums[_FROM_Y + lane]
            ratio = min((east * east + north * north) * _PER_HIT_M2, _FAR_RATIO)
            cubed = ratio * ratio * ratio
            pull = chance / (ONE + cubed * _TO_SHIFT_RADIUS)
            sums[_COVER + lane] += chance / (ONE + cubed)
            sums[_PULL + lane] += pull
            sums[_EAST + lane] += pull * east
            sums[_NORTH + lane] += pull * north


@inner
def _best_area(outline: Floats, chances: Floats, discs: Floats) -> tuple[float, float, float]:
    """Try the point ahead of the vehicle, and each destination moved a little toward it."""
    ahead_x, ahead_y = outline[NEW, AT_X], outline[NEW, AT_Y]
    best = ahead_x, ahead_y, -1.0
    for k in range(len(discs) + 1):
        x, y = ahead_x, ahead_y
        if k:
            dx, dy = ahead_x - discs[k - 1, 0], ahead_y - discs[k - 1, 1]
            pull = min(0.4 * AREA_RADIUS_M / (length(dx, dy) + 1), 0.5)
            x, y = discs[k - 1, 0] + pull * dx, discs[k - 1, 1] + pull * dy
        on_course = 0.6 * within(x - ahead_x, y - ahead_y, AREA_RADIUS_M)
        inside = _cover(outline, chances, x, y, AREA_RADIUS_M)
        inside += on_course * (chances[NEW] + chances[OTHER])
        if inside > best[2]:
            best = x, y, inside
    return best


@inner
def _cover(outline: Floats, chances: Floats, x: float, y: float, radius_m: float) -> float:
    cover = 0.0
    for k in range(FIRST_POINT, len(outline)):
        cover += chances[k] * within(outline[k, AT_X] - x, outline[k, AT_Y] - y, radius_m)
    return cover


@inner
def _is_apart(x: float, y: float, discs: Floats) -> bool:
    nearest_m2 = math.inf
    for k in range(len(discs)):
        nearest_m2 = min(nearest_m2, squared(x - discs[k, 0], y - discs[k, 1]))
    return nearest_m2 > HIT_RADIUS_M * HIT_RADIUS_M


@inner
def _note(
    inputs: Table, chance: float, wider: float, narrower: float, elsewhere: float, other: float
) -> None:
    inputs[FEATURES] = logit(chance) / 3
    inputs[FEATURES + 1] = logit(wider) / 3
    inputs[FEATURES + 2] = logit(narrower) / 3
    inputs[FEATURES + 3] = logit(elsewhere) / 3
    inputs[FEATURES + 4] = other
