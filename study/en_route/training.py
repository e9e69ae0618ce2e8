"""Train the networks: the choice among candidates, then the claims about those listed; targets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.en_route.scoring.candidates import HIT_RADIUS_M, NEW
from ...model.en_route.scoring.features import FEATURES, LOG_PRIOR
from ...model.en_route.scoring.listing import AREA_RADIUS_M
from ...model.en_route.scoring.matching import SLACK_M, SLACK_S
from ...model.en_route.scoring.networks import EnRouteWeights, Network
from ..fitting.recording import Advance
from .examples import FEATURE_STEP, Examples, TargetExamples, Truth
from .stages import listing_of, read_claims

Array = NDArray[Any]
# For a batch of examples: the network's inputs, and the loss's gradient given its outputs.
Lesson = Callable[[Array], tuple[Array, Callable[[Array], Array]]]

_DECAY = 0.03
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
    examples: Examples,
    targets: TargetExamples,
    start: EnRouteWeights | None,
    seed: int,
    advance: Advance,
) -> EnRouteWeights:
    """Weights decay toward `start`, so that little data changes little."""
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


def choice_lesson(examples: Examples) -> Lesson:
    """The log loss of each moment's chances."""

    def lesson(moments: Array) -> tuple[Array, Callable[[Array], Array]]:
        sizes = examples.firsts[moments + 1] - examples.firsts[moments]
        firsts = sizes.cumsum() - sizes
        rows = np.arange(sizes.sum()) + np.repeat(examples.firsts[moments] - firsts, sizes)
        say = np.repeat(examples.truths[moments, Truth._fields.index("say")], sizes)

        def gradient(outputs: Array) -> Array:
            scores = examples.outlines[rows, LOG_PRIOR] + say * outputs[:, 0]
            chances = np.exp(scores - np.repeat(np.maximum.reduceat(scores, firsts), sizes))
            chances /= np.repeat(np.add.reduceat(chances, firsts), sizes)
            by_score: Array = say * (chances - examples.labels[rows]) / len(moments)
            return by_score[:, None]

        return examples.features.take(rows, axis=0) * FEATURE_STEP, gradient

    return lesson


def claims_lesson(examples: Examples, weights: EnRouteWeights) -> tuple[Lesson, Array]:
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

    def lesson(rows: Array) -> tuple[Array, Callable[[Array], Array]]:
        batch, log_odds = inputs_of(rows)

        def gradient(outputs: Array) -> Array:
            said, is_timed = read_claims(outputs, log_odds, outlines[rows]), are_timed[rows]
            early, middle, late = (
                is_timed * ((quantile > times[rows]) - level)
                for quantile, level in (
                    (said.time_p10, 0.1),
                    (said.time_p50, 0.5),
                    (said.time_p90, 0.9),
                )
            )
            by_output = (
                (1 + np.tanh(said.log_odds / 2)) / 2 - came_true[rows],
                3 * (early + middle + late),
                3 * early * (said.time_p10 - said.time_p50),
                3 * late * (said.time_p90 - said.time_p50),
                is_timed * np.sign(said.distance - distances[rows]),
            )
            return np.asarray(np.column_stack(by_output) / len(rows))

        return batch, gradient

    return lesson


def backpropagate(network: Network, activations: list[Array], by_output: Array) -> Array:
    """The gradient of the network's flat values, given that of its outputs."""
    gradient, by_layer = Network(network.sizes), by_output.astype(np.float32)
    for number in reversed(range(len(network.layers))):
        by_matrix, by_bias = gradient.layers[number]
        by_matrix[:] = activations[number].T @ by_layer
        by_bias[:] = np.ones(len(by_layer), np.float32) @ by_layer
        if number:
            by_layer = np.dot(by_layer, network.layers[number][0].T)
            by_layer *= activations[number] > 0
    return gradient.values


def _descend(
    network: Network,
    start: Network | None,
    lesson: Lesson,
    emphasis: Array,
    schedule: Schedule,
    random: np.random.Generator,
    advance: Advance,
) -> None:
    """Adam, with a rate that falls to nothing. Examples are drawn in proportion to `emphasis`."""
    values, anchor = network.values, (start or Network(network.sizes)).values
    values[:] = anchor
    if start is None:
        for matrix, _ in network.layers[:-1]:
            matrix[:] = random.normal(0, len(matrix) ** -0.5, matrix.shape)
    least_steps = 1 if start else _LEAST_STEPS_FROM_SCRATCH
    steps = max(schedule.passes * len(emphasis) // schedule.batch, least_steps)
    batches = random.choice(len(emphasis), (steps, schedule.batch), p=emphasis / emphasis.sum())
    mean, mean_square = np.zeros_like(values), np.zeros_like(values)
    for step, batch in enumerate(batches):
        inputs, loss_gradient = lesson(batch)
        activations = network.activations(inputs)
        gradient = backpropagate(network, activations, loss_gradient(activations[-1]))
        mean += 0.1 * (gradient - mean)
        mean_square += max(0.005, 1 / (step + 1)) * (gradient * gradient - mean_square)
        rate = (0.0005 if start else 0.005) * (1 - step / steps)
        values -= rate * (mean / (np.sqrt(mean_square) + 1e-8) + _DECAY * (values - anchor))
        advance(1 / steps)
