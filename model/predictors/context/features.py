"""What the network sees: one row for each outcome of a trip, and one for its situation.

Prediction, online learning and fitting all get their features from `describe`. No feature is a
position or a time of day, so that weights carry over between countries. The constants only
bring each feature to about the range -2 to 2.
"""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, compiled_as, inner
from ....jit.primitives import log_single
from ....jit.rows import Floats, Integers, Rows, Singles
from ....jit.scratch import Scratch, filled, floats, take, zero_grid, zeros
from ...geo import may_be_within
from ...state.records import Trip, end_of
from ..plane import length, near, squared
from ..recent import DAY_S, HIT_RADIUS_M, HOUR_S, Recent
from .evidence import (
    DISTRICT_ROUTINE,
    LATELY,
    SAME_DISTRICT,
    VOTES,
    count_votes,
    weekday,
)
from .inputs import Candidate, Situation
from .spots import Spots, find_spots

# A trip ends at a new place, at a spot too unlikely to be a candidate, or at a candidate.
NEW, OTHER, FIRST_CANDIDATE = 0, 1, 2
MAX_OUTCOMES = FIRST_CANDIDATE + 24
_CANDIDATE, _SITUATION = Candidate.DTYPE, Situation.DTYPE
OUTCOME_FEATURES = VOTES + FIRST_CANDIDATE + Candidate.width()
_TOTALS_SHOWN = 10
SITUATION_FEATURES = _TOTALS_SHOWN + Situation.width()


class Choice(NamedTuple):
    """The outcomes that one trip is scored over, with the network's inputs for them."""

    spots: Spots
    # Outcome FIRST_CANDIDATE + i is the spot candidates[i].
    candidates: Integers
    outcomes: Singles
    situation: Singles


@allocating
def describe(scratch: Scratch, recent: Recent, local_s: float) -> Choice:
    """The choice before a vehicle that has made at least one trip."""
    spots = find_spots(scratch, recent)
    votes = count_votes(scratch, recent, spots, local_s)
    totals = filled(scratch, VOTES, 0.3, np.float64)
    for spot in range(len(votes)):
        _add_row(totals, votes[spot])
    candidates = _best_supported(scratch, votes, totals)
    rows = FIRST_CANDIDATE + len(candidates)
    outcomes = filled(scratch, rows * OUTCOME_FEATURES, 0.0, np.float32).reshape((rows, -1))
    choice = Choice(spots, candidates, outcomes, take(scratch, SITUATION_FEATURES, np.float32))

    pooled = _pool(scratch, votes, spots, candidates)
    for column in range(VOTES):
        per_vote = 1 / totals[column]
        for outcome in range(len(outcomes)):
            share = np.float32((pooled[outcome, column] + 0.01) * per_vote)
            outcomes[outcome, column] = log_single(share) / 2 + 1.5
    outcomes[NEW, VOTES + NEW] = outcomes[OTHER, VOTES + OTHER] = 1
    base = _base_trip(recent)
    _describe_candidates(scratch, choice, recent, votes, totals, base)
    _describe_situation(choice, recent, pooled[NEW], totals, base, local_s)
    return choice


@inner
def outcome_of(choice: Choice, history: Rows[Trip], x: float, y: float) -> int:
    """The outcome of the last trip in `history`, which ended at x, y."""
    outcome, nearest_m2 = NEW, HIT_RADIUS_M * HIT_RADIUS_M
    for i, spot in enumerate(choice.candidates):
        distance_m2 = squared(choice.spots.x[spot] - x, choice.spots.y[spot] - y)
        if distance_m2 <= nearest_m2:
            outcome, nearest_m2 = FIRST_CANDIDATE + i, distance_m2
    return OTHER if outcome == NEW and not ended_somewhere_new(history) else outcome


@inner
def ended_somewhere_new(history: Rows[Trip]) -> bool:
    """Whether no earlier end would have been a hit for the last trip, recent or not."""
    end = end_of(history[len(history) - 1])
    for row in range(len(history) - 2, -1, -1):
        if may_be_within(end_of(history[row]), end, HIT_RADIUS_M):
            return False
    return True


@allocating
def _best_supported(scratch: Scratch, votes: Floats, totals: Floats) -> Integers:
    """The spots with the largest shares of the votes. A tie goes to the latest visited."""
    best = take(scratch, min(len(votes), MAX_OUTCOMES - FIRST_CANDIDATE), np.int64)
    support, per_vote = floats(scratch, len(votes)), floats(scratch, VOTES)
    for column in range(VOTES):
        per_vote[column] = 1 / totals[column]
    for spot in range(len(votes)):
        shares = 0.0
        for column in range(VOTES):
            shares += votes[spot, column] * per_vote[column]
        support[spot] = shares
    for spot in range(len(votes)):
        rank = min(spot, len(best))
        while rank > 0 and support[spot] > support[best[rank - 1]]:
            if rank < len(best):
                best[rank] = best[rank - 1]
            rank -= 1
        if rank < len(best):
            best[rank] = spot
    return best


@allocating
def _pool(scratch: Scratch, votes: Floats, spots: Spots, candidates: Integers) -> Floats:
    """Votes by outcome. As in Good-Turing estimation, spots seen once speak for the unseen."""
    outcome = filled(scratch, len(votes), OTHER, np.int64)
    for i, spot in enumerate(candidates):
        outcome[spot] = FIRST_CANDIDATE + i
    pooled = zero_grid(scratch, FIRST_CANDIDATE + len(candidates), VOTES)
    for spot in range(len(votes)):
        _add_row(pooled[outcome[spot]], votes[spot])
        if spots.visits[spot] == 1:
            _add_row(pooled[NEW], votes[spot])
    return pooled


def _add_row_by_cell(total: Floats, row: Floats) -> None:
    for column in range(len(row)):
        total[column] += row[column]


@compiled_as(_add_row_by_cell)
def _add_row(total: Floats, row: Floats) -> None:
    total += row


@inner
def _base_trip(recent: Recent) -> int:
    """The trip before the longest stay of the past day, which is usually where the night was."""
    base = last = len(recent.end_s) - 1
    longest_s = abs(recent.end_s[last])
    for j in range(last - 1, -1, -1):
        if abs(recent.start_s[j + 1]) > DAY_S:
            break
        if recent.start_s[j + 1] - recent.end_s[j] > longest_s:
            base, longest_s = j, recent.start_s[j + 1] - recent.end_s[j]
    return base


@allocating
def _describe_candidates(
    scratch: Scratch, choice: Choice, recent: Recent, votes: Floats, totals: Floats, base: int
) -> None:
    start_x, start_y, end_x, end_y, start_s, end_s, _ = recent
    spots, last, count = choice.spots, len(end_x) - 1, len(choice.candidates)
    xs, ys = floats(scratch, count), floats(scratch, count)
    for i, spot in enumerate(choice.candidates):
        xs[i], ys[i] = spots.x[spot], spots.y[spot]

    long_stays, scatter_m2 = zeros(scratch, len(votes)), zeros(scratch, len(votes))
    led_here, drove_here = zeros(scratch, len(votes)), zeros(scratch, count)
    for j in range(last + 1):
        spot = spots.of_trip[j]
        scatter_m2[spot] += squared(end_x[j] - spots.x[spot], end_y[j] - spots.y[spot])
        if j < last:
            stay_s = abs(start_s[j + 1] - end_s[j])
            long_stays[spot] += stay_s / (stay_s + 4 * HOUR_S)
        ended_here = near(end_x[j], end_y[j], 600.0)
        if ended_here > 0.02:
            if j > 0:
                led_here[spots.of_trip[j - 1]] += ended_here
            for i in range(count):
                drove_here[i] += ended_here * near(start_x[j] - xs[i], start_y[j] - ys[i], 400.0)

    around, around_in_routine = zeros(scratch, count), zeros(scratch, count)
    for spot in range(len(votes)):
        x, y = spots.x[spot], spots.y[spot]
        lately, in_routine = votes[spot, LATELY], votes[spot, DISTRICT_ROUTINE]
        for i in range(count):
            closeness = near(x - xs[i], y - ys[i], 500.0) * (choice.candidates[i] != spot)
            around[i] += closeness * lately
            around_in_routine[i] += closeness * in_routine

    base_m = length(end_x[base], end_y[base])
    for i, spot in enumerate(choice.candidates):
        x, y, visits, latest = xs[i], ys[i], spots.visits[spot], spots.latest_trip[spot]
        row = choice.outcomes[FIRST_CANDIDATE + i, VOTES + FIRST_CANDIDATE :].view(_CANDIDATE)[0]
        row.distance = _log_distance(x, y)
        row.is_here = 2 * near(x, y, 250.0)
        row.distance_from_last_start = _log_distance(x - start_x[last], y - start_y[last])
        row.is_last_start = 2 * near(x - start_x[last], y - start_y[last], 300.0)
        row.is_last_end = 2 * near(x - end_x[last], y - end_y[last], 250.0)
        row.is_base = 2 * near(x - end_x[base], y - end_y[base], 300.0)
        row.lies_towards_base = (
            (x * end_x[base] + y * end_y[base]) / (length(x, y) + 200) / (base_m + 500)
        )
        row.visited_since_base = 1.0 if latest > base else 0.0
        row.days_since_visit = math.log(min(abs(end_s[latest]) / DAY_S, 365.0) + 0.05) / 2
        row.trips_since_visit = 0.7 * math.log(1 + last - latest) - 1.5
        row.long_stays = 4 * (long_stays[spot] + 0.3) / (visits + 1) - 2
        row.led_here = math.log(led_here[spot] + 0.05) / 2
        row.drove_here = math.log(drove_here[i] + 0.05) / 2
        row.neighbours_lately = math.log(around[i] / totals[LATELY] + 0.003) / 2 + 2
        row.neighbours_in_routine = (
            math.log(around_in_routine[i] / totals[DISTRICT_ROUTINE] + 0.003) / 2 + 2
        )
        row.scatter = math.sqrt(scatter_m2[spot] / visits) / 50
        row.rarity = 1 / visits
        row.missed_visits = math.log(1 + (last - latest) * visits / (latest + 5)) - 0.5


@allocating
def _describe_situation(
    choice: Choice, recent: Recent, seen_once: Floats, totals: Floats, base: int, local_s: float
) -> None:
    start_x, start_y, end_x, end_y, start_s, end_s, _ = recent
    last, hit_m2 = len(end_x) - 1, HIT_RADIUS_M * HIT_RADIUS_M
    chained = loops = repeats = returns = 0
    for j in range(1, last + 1):
        chained += squared(start_x[j] - end_x[j - 1], start_y[j] - end_y[j - 1]) < hit_m2
        loops += squared(end_x[j] - start_x[j], end_y[j] - start_y[j]) < hit_m2
        repeats += squared(end_x[j] - end_x[j - 1], end_y[j] - end_y[j - 1]) < hit_m2
        returns += squared(end_x[j] - start_x[j - 1], end_y[j] - start_y[j - 1]) < hit_m2

    for column in range(_TOTALS_SHOWN):
        choice.situation[column] = math.log(totals[column] - 0.2) / 2
    row = choice.situation[_TOTALS_SHOWN:].view(_SITUATION)[0]
    row.starts_at_previous_end = 2 * (chained + 0.5) / (last + 1) - 1
    row.ends_at_own_start = math.log((loops + 0.2) / (last + 4)) + 2.5
    row.ends_at_previous_end = math.log((repeats + 0.2) / (last + 4)) + 2.5
    row.ends_at_previous_start = math.log((returns + 0.4) / (last + 4)) + 2
    row.novelty_lately = math.log((seen_once[LATELY] + 0.5) / (totals[LATELY] + 0.7)) + 1
    row.novelty_in_district = (
        math.log((seen_once[SAME_DISTRICT] + 0.5) / (totals[SAME_DISTRICT] + 0.7)) + 1
    )
    row.is_weekend = 1.0 if weekday(local_s) >= 5 else 0.0
    row.time_parked = 0.6 * math.log((min(abs(end_s[last]), 60 * DAY_S) + 600) / HOUR_S)
    row.is_at_last_end = 2 * near(end_x[last], end_y[last], 500.0) - 1
    row.last_distance = _log_distance(end_x[last] - start_x[last], end_y[last] - start_y[last])
    row.last_duration = math.log(min(abs(end_s[last] - start_s[last]), DAY_S) + 60) - 6.3
    row.last_end_visits = 0.7 * math.log(choice.spots.visits[choice.spots.of_trip[last]]) - 1
    row.distance_to_base = _log_distance(end_x[base], end_y[base])
    row.trips_since_base = math.log(1 + last - base)
    row.time_since_base = 0.6 * math.log(
        (min(abs(start_s[min(base + 1, last)]), DAY_S) + 600) / HOUR_S
    )


@inner
def _log_distance(x: float, y: float) -> float:
    return math.log(min(length(x, y), 500_000.0) + 100) - 7.5
