"""From a scene to all the numbers of an update."""

import math

from ....jit.compiling import allocating, inner
from ....jit.rows import Floats, Record, Row, Rows, Singles, Table
from ....jit.scratch import Scratch
from ...geo import to_degrees
from ...predictors.context.calibration import chance_of
from ...predictors.plane import Plane, length, to_globe
from ...predictors.protocol import ForecastNumbers
from ..path import TIME, X, Y
from .candidates import HIT_RADIUS_M, OTHER
from .claims import CLAIM_OUTPUTS, Claim, log_odds_in, read_claim
from .features import Scene
from .listing import AREA_RADIUS_M, list_ends
from .matching import SLACK_M, SLACK_S
from .perceptron import run_network

# A candidate with fewer visits is a start or a zone, so ending there is ending somewhere new.
_VISITED = 0.3
_LEAST_UNVISITED_PROBABILITY = 0.02
_MOST_LISTED_PROBABILITY = 0.999
_LONGEST_LOG = math.log(1e8)


class Ahead(Row):
    """A destination, and the candidate that it began at. Times are from the trip's start."""

    candidate: int
    place_id: int
    lat: float
    lon: float
    probability: float
    hit_probability: float
    p10_s: int
    p50_s: int
    p90_s: int
    remaining_m: int
    # By the first network alone, which ranks the destinations.
    chance: float


@allocating
def forecast(
    scratch: Scratch,
    choice_weights: Singles,
    claim_weights: Singles,
    scene: Scene,
    candidates: Table,
    plane: Plane,
    now: Floats,
    hit_bias: float,
    numbers: ForecastNumbers,
    ends: Rows[Ahead],
    unlisted: Floats,
) -> None:
    """Fill in `numbers`, `ends`, and each candidate's chance that they leave `unlisted`.

    `now` is the last of the path's points.
    """
    rows, discs, inputs = list_ends(scratch, choice_weights, scene, unlisted)
    outputs = run_network(scratch, claim_weights, inputs, CLAIM_OUTPUTS, 0)
    listed, area = 0, len(rows) - 1
    for rank in range(area):
        row, x, y, chance = rows[rank], discs[rank, 0], discs[rank, 1], discs[rank, 2]
        if _is_new(candidates, row) and chance < _LEAST_UNVISITED_PROBABILITY:
            unlisted[row] += chance
            continue
        end = ends[listed]
        claim = read_claim(outputs[rank], log_odds_in(inputs[rank]), scene.outline[row])
        end.candidate, end.place_id = row, candidates[row].place_id
        end.lat, end.lon = to_degrees(to_globe(plane, x, y))
        end.chance = chance
        end.hit_probability = chance_of(claim.log_odds + (0.0 if listed else hit_bias))
        # The chances favour a trip's early moments, so the claim takes over with the route.
        probability = chance + scene.say * (end.hit_probability - chance)
        end.probability = min(probability, ends[listed - 1].probability if listed else 1.0)
        _fill_in_what_is_left(end, claim, now, length(x - now[X], y - now[Y]))
        listed += 1
    rest = _leave_a_rest(ends[:listed])
    new_place = _share_out(rest, unlisted, candidates)

    x, y = discs[area, 0], discs[area, 1]
    claim = read_claim(outputs[area], log_odds_in(inputs[area]), scene.outline[rows[area]])
    inside = chance_of(claim.log_odds)
    if listed and length(discs[0, 0] - x, discs[0, 1] - y) < AREA_RADIUS_M - HIT_RADIUS_M:
        inside = max(inside, ends[0].hit_probability)
    numbers.area_lat, numbers.area_lon = to_degrees(to_globe(plane, x, y))
    numbers.listed, numbers.area_probability = listed, inside
    numbers.other_probability, numbers.new_place_probability = rest - new_place, new_place


@inner
def amount_left(logarithm: float, slack: float) -> float:
    """Seconds or metres, from the form in which the networks have them."""
    return max(math.exp(min(logarithm, _LONGEST_LOG)) - slack, 0.0)


@inner
def _is_new(candidates: Table, row: int) -> bool:
    candidate: Record = candidates[row]
    return bool(row != OTHER and candidate.rank == 0 and candidate.visits < _VISITED)


@inner
def _fill_in_what_is_left(end: Ahead, claim: Claim, now: Floats, straight_m: float) -> None:
    end.p10_s = math.ceil(now[TIME] + amount_left(claim.time_p10, SLACK_S))
    end.p50_s = math.ceil(now[TIME] + amount_left(claim.time_p50, SLACK_S))
    end.p90_s = math.ceil(now[TIME] + amount_left(claim.time_p90, SLACK_S))
    end.remaining_m = round(max(amount_left(claim.distance, SLACK_M), straight_m))


@inner
def _leave_a_rest(ends: Rows[Ahead]) -> float:
    """The chance of any other end. Claims are made one by one, so they may have to be scaled."""
    total = 0.0
    for rank in range(len(ends)):
        total += ends[rank].probability
    if total > _MOST_LISTED_PROBABILITY:
        for rank in range(len(ends)):
            ends[rank].probability *= _MOST_LISTED_PROBABILITY / total
    return 1.0 - min(total, _MOST_LISTED_PROBABILITY)


@inner
def _share_out(rest: float, unlisted: Floats, candidates: Table) -> float:
    """Scale the chances to add up to `rest`, and return the part that falls to new places."""
    total, new_place = 0.0, 0.0
    for row in range(len(unlisted)):
        total += unlisted[row]
    for row in range(len(unlisted)):
        unlisted[row] *= rest / max(total, 1e-300)
        if _is_new(candidates, row):
            new_place += unlisted[row]
    return min(new_place, rest)
