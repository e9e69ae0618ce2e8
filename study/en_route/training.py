"""Train the networks: the choice among candidates, then the claims about those listed; targets."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.scipy.special import logsumexp
from numpy.typing import NDArray

from ...model.en_route.scoring.candidates import HIT_RADIUS_M, NEW
from ...model.en_route.scoring.claims import Claim
from ...model.en_route.scoring.features import FEATURES, LOG_DISTANCE, LOG_PRIOR, LOG_TIME
from ...model.en_route.scoring.listing import AREA_RADIUS_M
from ...model.en_route.scoring.matching import SLACK_M, SLACK_S
from ...model.en_route.scoring.networks import EnRouteWeights, Network
from ..fitting.descent import descend
from ..fitting.recording import Advance
from .examples import FEATURE_STEP, EnRouteExamples, TargetExamples, Truth
from .stages import listing_of

Array = NDArray[Any]
# For a batch of examples: the network's inputs, and the mean loss of its outputs.
Lesson = Callable[[Array], tuple[Array, Callable[[Any], Any]]]

_RIDGE = 0.001
_LEAST_STEPS_FROM_SCRATCH = 300
# How much a moment counts in the choice, by its share of the trip's duration. A vehicle near one of
# its places may stop there or drive on, and the right answer is worth more the earlier it comes.
_EMPHASIS = (0, 0.1, 0.3, 0.75, 0.85, 1), (0.5, 1, 1, 0.33, 0.1, 0.1)


class Schedule(NamedTuple):
    """The examples in one step, and the passes over all of them."""

    batch: int
    passes: int


_CHOICE, _CLAIMS, _TARGETS = Schedule(96, 4), Schedule(512, 8), Schedule(512, 20)


def train(
    examples: EnRouteExamples,
    targets: TargetExamples,
    start: EnRouteWeights | None,
    seed: int,
    advance: Advance,
) -> EnRouteWeights:
    """A ridge toward `start` lets little data change little."""
    random, weights = np.random.default_rng(seed), EnRouteWeights.zeros()
    choice, claims = (start.choice, start.claims) if start else (None, None)
    lesson, emphasis = choice_lesson(examples), np.interp(examples.shares, *_EMPHASIS)
    _descend(weights.choice, choice, lesson, emphasis, _CHOICE, random, lambda s: advance(0.6 * s))
    lesson, emphasis = claims_lesson(examples, weights)
    _descend(weights.claims, claims, lesson, emphasis, _CLAIMS, random, lambda s: advance(0.25 * s))
    train_targets(weights.targets, targets, start, random, lambda share: advance(0.15 * share))
    return weights


def train_targets(
    network: Network,
    examples: TargetExamples,
    start: EnRouteWeights | None,
    random: np.random.Generator,
    advance: Advance,
) -> None:
    """True ends and decoys are equally many, so the log-odds are the evidence of the path alone."""
    features, outlines, is_true, left_s, left_m = examples
    lesson = _lesson_of_claims(
        lambda rows: (features[rows] * FEATURE_STEP, np.zeros(len(rows))),
        *(outlines.astype(np.float64), is_true, is_true, left_s, left_m),
    )
    anchor = start.targets if start else None
    _descend(network, anchor, lesson, np.ones(len(features)), _TARGETS, random, advance)


def choice_lesson(examples: EnRouteExamples) -> Lesson:
    """The log loss of each moment's chances."""

    def lesson(moments: Array) -> tuple[Array, Callable[[Array], Array]]:
        sizes = examples.firsts[moments + 1] - examples.firsts[moments]
        # A row for each moment. Cells past its last candidate repeat the batch's first.
        is_candidate = np.arange(sizes.max()) < sizes[:, None]
        rows = (examples.firsts[moments, None] + np.arange(sizes.max()))[is_candidate]
        cells = np.zeros(is_candidate.shape, int)
        cells[is_candidate] = np.arange(len(rows))
        say = np.repeat(Truth(*examples.truths[moments].T).say, sizes).astype(np.float32)

        def loss(outputs: Any) -> Any:
            scores = examples.outlines[rows, LOG_PRIOR] + say * anp.ravel(outputs)
            totals = logsumexp(anp.where(is_candidate, scores[cells], -np.inf), axis=1)
            return (anp.sum(totals) - anp.sum(scores * examples.labels[rows])) / len(moments)

        return examples.features.take(rows, axis=0) * FEATURE_STEP, loss

    return lesson


def claims_lesson(examples: EnRouteExamples, weights: EnRouteWeights) -> tuple[Lesson, Array]:
    """The log loss of each claim, and for those that hit, the quantile loss of what was left."""
    found = []
    for moment in range(len(examples)):
        scene = examples.scene(moment)
        listing = listing_of(scene, weights)
        found.append(
            (
                listing.claim_inputs.astype(np.float16),
                scene.outline[listing.candidates],
                listing.discs,
                listing.candidates,
            )
        )
    inputs, outlines, discs, candidates = map(np.concatenate, zip(*found, strict=True))
    _, x, y, left_s, left_m, _ = np.repeat(
        examples.truths, [len(each[0]) for each in found], axis=0
    ).T
    is_area = candidates == NEW
    came_true = np.hypot(discs[:, 0] - x, discs[:, 1] - y) <= np.where(
        is_area, AREA_RADIUS_M, HIT_RADIUS_M
    )

    def inputs_of(rows: Array) -> tuple[Array, Array]:
        batch = inputs[rows].astype(np.float32)
        return batch, 3 * batch[:, FEATURES].astype(np.float64)

    is_timed = came_true & ~is_area
    lesson = _lesson_of_claims(inputs_of, outlines, came_true, is_timed, left_s, left_m)
    return lesson, np.ones(len(inputs))


def _lesson_of_claims(
    inputs_of: Callable[[Array], tuple[Array, Array]],
    outlines: Array,
    came_true: Array,
    are_timed: Array,
    left_s: Array,
    left_m: Array,
) -> Lesson:
    """`inputs_of` gives some rows' inputs, and the log-odds that the network is to correct."""
    times, distances = np.log(left_s + SLACK_S), np.log(left_m + SLACK_M)

    def lesson(rows: Array) -> tuple[Array, Callable[[Any], Any]]:
        batch, log_odds = inputs_of(rows)

        def loss(outputs: Any) -> Any:
            said = claims_of(outputs, log_odds, outlines[rows])
            surprise = anp.logaddexp(0, said.log_odds) - came_true[rows] * said.log_odds
            quantiles = (said.time_p10, 0.1), (said.time_p50, 0.5), (said.time_p90, 0.9)
            mistimed = sum(_pinball(times[rows] - time, level) for time, level in quantiles)
            misjudged = 3 * mistimed + anp.abs(said.distance - distances[rows])
            return anp.mean(surprise + are_timed[rows] * misjudged)

        return batch, loss

    return lesson


def outputs_of(values: Any, sizes: tuple[int, ...], inputs: Array) -> Any:
    """`run_network`, in a form that has a gradient."""
    units, at = inputs, 0
    for ins, outs in pairwise(sizes):
        cells = values[at : at + (ins + 1) * outs].reshape(-1, outs)
        units = anp.dot(units * (units > 0) if at else units, cells[:-1]) + cells[-1]
        at += cells.size
    return units


def claims_of(outputs: Any, log_odds: Array, outlines: Array) -> Claim:
    """`read_claim` likewise, with columns for fields, and no guard against wild outputs."""
    odds, time, early, late, distance = (outputs[:, each] for each in range(len(Claim._fields)))
    time = time + outlines[:, LOG_TIME]
    early, late = (0.4 * anp.exp(anp.minimum(each, 2.0)) for each in (early, late))
    distance = distance + outlines[:, LOG_DISTANCE]
    return Claim(odds + log_odds, time - early, time, time + late, distance)


def _pinball(excess: Any, level: float) -> Any:
    return excess * (level - (excess < 0))


def _descend(
    network: Network,
    start: Network | None,
    lesson: Lesson,
    emphasis: Array,
    schedule: Schedule,
    random: np.random.Generator,
    advance: Advance,
) -> None:
    """Fit `network` in place. Examples are drawn in proportion to `emphasis`."""
    values, anchor = network.values, (start or Network(network.sizes)).values
    values[:] = anchor
    if start is None:
        for matrix, _ in network.layers[:-1]:
            matrix[:] = random.normal(0, len(matrix) ** -0.5, matrix.shape)
    least_steps = 1 if start else _LEAST_STEPS_FROM_SCRATCH
    steps = max(schedule.passes * len(emphasis) // schedule.batch, least_steps)
    batches = random.choice(len(emphasis), (steps, schedule.batch), p=emphasis / emphasis.sum())

    def loss(at: Any, batch: Array) -> Any:
        inputs, loss_of = lesson(batch)
        ridge = _RIDGE / 2 * anp.sum((at - anchor) ** 2)
        return loss_of(outputs_of(at, network.sizes, inputs)) + ridge

    values[:] = descend(loss, values, batches, 0.0005 if start else 0.005, advance)
