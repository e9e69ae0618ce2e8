"""Judge points that someone else has named, such as planned stops, against a trip's path."""

from typing import cast

import numpy as np

from ...jit.compiling import kernel
from ...jit.rows import Floats, Row, Rows, Singles, Table
from ...jit.scratch import Scratch, emptied, workspace
from ..predictors.plane import Plane, length, to_plane
from .open_trip import OpenTrip
from .path import X, Y
from .prepared import PreparedTrip
from .scoring.candidates import CANDIDATE, FIRST_POINT, HIT_RADIUS_M, LEAST_PRIOR
from .scoring.claims import CLAIM_OUTPUTS, read_claim
from .scoring.features import AT_X, AT_Y, SITUATION_FEATURES, Scene, scene_at
from .scoring.forecast import amount_left
from .scoring.matching import SLACK_M, SLACK_S
from .scoring.networks import EnRouteWeights
from .scoring.perceptron import run_network

# The features of a scene's situation come from its rows up to the start's pick.
_FIRST_TARGET = FIRST_POINT + 1


class Target(Row):
    """What is left of the trip if it ends at a point, and how well the way so far fits that."""

    # The logarithm of how much likelier this path is than on a trip to another of its ends.
    evidence: float
    p10_s: float
    p50_s: float
    p90_s: float
    remaining_m: float


def judge_targets(
    trip: OpenTrip, prepared: PreparedTrip, spots: Floats, weights: EnRouteWeights
) -> Rows[Target]:
    """A row for each of the unit vectors in `spots`."""
    points, targets = _points_of(trip), Target.zeros(len(spots))
    features, outline, _ = scene_of_targets(trip, prepared, spots)
    _judge(workspace.scratch, weights.targets.values, features, outline, points[-1], targets)
    return targets


def scene_of_targets(trip: OpenTrip, prepared: PreparedTrip, spots: Floats) -> Scene:
    """A point is described as the trip's candidate there is, or else as never visited."""
    points, habits, plane = _points_of(trip), trip.start.habits, cast(Plane, trip.plane)
    rows = np.zeros(_FIRST_TARGET + len(spots), CANDIDATE)
    _place_targets(trip.candidates, plane, spots, habits.straight_speed_m_s, rows)
    lines = prepared.lines()
    lines = lines._replace(counts=lines.counts[:_FIRST_TARGET])
    features, outline, say = scene_at(lines, points, rows, habits)
    return Scene(features[_FIRST_TARGET:], outline[_FIRST_TARGET:], say)


def _points_of(trip: OpenTrip) -> Floats:
    """A start with no position leaves the path empty, and the vehicle at the origin."""
    points = trip.path.points()
    return points if len(points) else np.zeros((1, 4))


@kernel
def _place_targets(
    candidates: Table, plane: Plane, spots: Floats, straight_speed_m_s: float, rows: Table
) -> None:
    for k in range(_FIRST_TARGET):
        rows[k] = candidates[k]
    for number in range(len(spots)):
        x, y = to_plane(plane, (spots[number, 0], spots[number, 1], spots[number, 2]))
        at, least_m = _FIRST_TARGET + number, HIT_RADIUS_M
        rows[at].prior = LEAST_PRIOR
        rows[at].duration_s = (length(x, y) + 100) / straight_speed_m_s
        for k in range(FIRST_POINT, len(candidates)):
            apart_m = length(candidates[k].x - x, candidates[k].y - y)
            if apart_m < least_m:
                rows[at], least_m = candidates[k], apart_m
        rows[at].x, rows[at].y = x, y


@kernel
def _judge(
    scratch: Scratch,
    weights: Singles,
    features: Table,
    outline: Floats,
    now: Floats,
    targets: Rows[Target],
) -> None:
    outputs = run_network(emptied(scratch), weights, features, CLAIM_OUTPUTS, SITUATION_FEATURES)
    for k in range(len(targets)):
        target, claim = targets[k], read_claim(outputs[k], 0.0, outline[k])
        target.evidence = claim.log_odds
        target.p10_s = amount_left(claim.time_p10, SLACK_S)
        target.p50_s = amount_left(claim.time_p50, SLACK_S)
        target.p90_s = amount_left(claim.time_p90, SLACK_S)
        straight_m = length(outline[k, AT_X] - now[X], outline[k, AT_Y] - now[Y])
        target.remaining_m = max(amount_left(claim.distance, SLACK_M), straight_m)
