"""Turn the chances of spots into points to publish: destinations, and a coarser area.

Each spot's chance is spread over its own ends, which gives a map of where this trip may end.
A published point is where a disc on that map covers the most.
"""

import math
from typing import NamedTuple

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.rows import Floats, Integers
from ....jit.scratch import Scratch, filled, floats, grid, take, zeros
from ...state.records import MAX_LISTED
from ..plane import near, squared, within
from ..recent import DAY_S, HIT_RADIUS_M, Recent
from .features import FIRST_CANDIDATE, NEW, OTHER, Choice

AREA_RADIUS_M = 2000.0
_HIT_M2 = HIT_RADIUS_M * HIT_RADIUS_M
# Ends further than this from a spot do not pull at its point.
_REACH_M = 600.0
_SHIFT_RADIUS_M = 300.0
# A point leaves its spot's centre, where the vehicle really parks, only for this much more cover.
_WORTH_A_SHIFT = 1.01


class Disc(NamedTuple):
    """A point on the flat map, and the chance that the trip ends around it."""

    x: float
    y: float
    # The chance that it takes from the map. No other point counts the same ends.
    probability: float
    # What calibration needs: the chance under a soft and a sharp disc, and how well it is known.
    soft_cover: float
    sharp_cover: float
    doubt: float


@allocating
def end_chances(scratch: Scratch, recent: Recent, choice: Choice, chances: Floats) -> Floats:
    """Each recent end's chance. Within a spot, fresh ends reached from near here get the most."""
    spots = choice.spots
    others = max(1, len(spots.x) - len(choice.candidates))
    of_spot = filled(scratch, len(spots.x), chances[OTHER] / others, np.float64)
    spot_totals = zeros(scratch, len(spots.x))
    for i, spot in enumerate(choice.candidates):
        of_spot[spot] = chances[FIRST_CANDIDATE + i]
    ends = floats(scratch, len(recent.end_x))
    for j in range(len(ends)):
        same_approach = near(recent.start_x[j], recent.start_y[j], 1000.0)
        ends[j] = (0.2 + same_approach) / (1 + abs(recent.end_s[j]) * (1 / (30 * DAY_S)))
    for j in range(len(ends)):
        spot_totals[spots.of_trip[j]] += ends[j]
    for j in range(len(ends)):
        ends[j] *= of_spot[spots.of_trip[j]] / spot_totals[spots.of_trip[j]]
    return ends


@allocating
def choose_destinations(
    scratch: Scratch, recent: Recent, choice: Choice, ends: Floats
) -> list[Disc]:
    """The likeliest points, best first, each over a hit's radius from the others."""
    spots, unclaimed = choice.spots, floats(scratch, len(ends))
    spot_unclaimed = zeros(scratch, len(spots.x))
    for j in range(len(ends)):
        unclaimed[j] = ends[j]
        spot_unclaimed[spots.of_trip[j]] += ends[j]
    overlap = _overlaps(scratch, choice, HIT_RADIUS_M)
    covers = floats(scratch, len(choice.candidates))

    discs = [Disc(0.0, 0.0, 0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    in_reach: Integers = take(scratch, len(ends), np.int64)
    for _ in range(MAX_LISTED):
        best, best_cover = -1, 0.0
        _cover(covers, overlap, choice.candidates, spot_unclaimed)
        for i, spot in enumerate(choice.candidates):
            if covers[i] > best_cover and _is_apart(discs, spots.x[spot], spots.y[spot]):
                best, best_cover = spot, covers[i]
        if best < 0:
            break
        x, y, reached = spots.x[best], spots.y[best], 0
        for j in range(len(ends)):
            in_reach[reached] = j
            reached += squared(recent.end_x[j] - x, recent.end_y[j] - y) < _REACH_M * _REACH_M
        shifted_x, shifted_y = _shifted(recent, unclaimed, in_reach[:reached], x, y)
        if _is_apart(discs, shifted_x, shifted_y):
            x, y = shifted_x, shifted_y

        claimed = soft = sharp = visits = 0.0
        for j in in_reach[:reached]:
            soft += ends[j] * within(recent.end_x[j] - x, recent.end_y[j] - y, HIT_RADIUS_M)
            if squared(recent.end_x[j] - x, recent.end_y[j] - y) <= _HIT_M2:
                sharp, visits, claimed = sharp + ends[j], visits + 1, claimed + unclaimed[j]
                spot_unclaimed[spots.of_trip[j]] -= unclaimed[j]
                unclaimed[j] = 0
        discs.append(Disc(x, y, claimed, soft, sharp, 1 / (1 + visits)))
        for rank in range(len(discs) - 1, 0, -1):
            if discs[rank].probability > discs[rank - 1].probability:
                discs[rank], discs[rank - 1] = discs[rank - 1], discs[rank]
    return discs


@allocating
def choose_area(scratch: Scratch, choice: Choice, chances: Floats, ends: Floats) -> Disc:
    """The wide disc with the most chance. New places tend to lie among the rarely seen ones."""
    spots = choice.spots
    known, rarity, total_rarity = zeros(scratch, len(spots.x)), floats(scratch, len(spots.x)), 1.0
    for j in range(len(ends)):
        known[spots.of_trip[j]] += ends[j]
    for spot in range(len(known)):
        rarity[spot] = (0.3 + near(spots.x[spot], spots.y[spot], 4000.0)) / spots.visits[spot]
        total_rarity += rarity[spot]
    mass = floats(scratch, len(known))
    for spot in range(len(known)):
        mass[spot] = known[spot] + chances[NEW] * rarity[spot] / total_rarity

    covers = floats(scratch, len(choice.candidates))
    _cover(covers, _overlaps(scratch, choice, AREA_RADIUS_M), choice.candidates, mass)
    x = y = best_cover = -1.0
    for i, centre in enumerate(choice.candidates):
        if covers[i] > best_cover:
            x, y, best_cover = spots.x[centre], spots.y[centre], covers[i]
    # Damped weights let the disc slide to take in neighbours, instead of centring on its peak.
    total = 1e-12
    east_sum = north_sum = 0.0
    for spot in range(len(mass)):
        east, north = spots.x[spot] - x, spots.y[spot] - y
        pull = math.sqrt(mass[spot]) * within(east, north, 1.2 * AREA_RADIUS_M)
        total, east_sum, north_sum = total + pull, east_sum + pull * east, north_sum + pull * north
    x, y = x + east_sum / total, y + north_sum / total

    soft = sharp = 0.0
    for spot in range(len(mass)):
        east, north = spots.x[spot] - x, spots.y[spot] - y
        soft += mass[spot] * within(east, north, AREA_RADIUS_M)
        sharp += mass[spot] * (squared(east, north) <= AREA_RADIUS_M * AREA_RADIUS_M)
    return Disc(x, y, sharp, soft, sharp, 1 / math.sqrt(1 + len(ends)))


@allocating
def _overlaps(scratch: Scratch, choice: Choice, radius_m: float) -> Floats:
    """How far each candidate lies within the disc around each other."""
    count = len(choice.candidates)
    xs, ys, overlap = floats(scratch, count), floats(scratch, count), grid(scratch, count, count)
    for i, spot in enumerate(choice.candidates):
        xs[i], ys[i] = choice.spots.x[spot], choice.spots.y[spot]
    for i in range(count):
        x, y = xs[i], ys[i]
        for k in range(count):
            overlap[i, k] = within(x - xs[k], y - ys[k], radius_m)
    return overlap


@inner
def _cover(covers: Floats, overlap: Floats, candidates: Integers, chances: Floats) -> None:
    """Sum the chances of the spots under each candidate's disc."""
    for i in range(len(covers)):
        covers[i] = 0.0
    for k in range(len(covers)):
        chance = chances[candidates[k]]
        for i in range(len(covers)):
            covers[i] += overlap[k, i] * chance


@inner
def _shifted(
    recent: Recent, chances: Floats, trips: Integers, x: float, y: float
) -> tuple[float, float]:
    """Mean shift: walk toward the chance around a point, and keep the stop that covers most."""
    best_x, best_y, best_cover = x, y, 0.0
    for _ in range(3):
        cover = east_sum = north_sum = 0.0
        total = 1e-300
        for j in trips:
            east, north = recent.end_x[j] - x, recent.end_y[j] - y
            cover += chances[j] * within(east, north, HIT_RADIUS_M)
            pull = chances[j] * within(east, north, _SHIFT_RADIUS_M)
            total += pull
            east_sum, north_sum = east_sum + pull * east, north_sum + pull * north
        if cover <= best_cover * _WORTH_A_SHIFT:
            break
        best_x, best_y, best_cover = x, y, cover
        x, y = x + east_sum / total, y + north_sum / total
    return best_x, best_y


@allocating
def _is_apart(discs: list[Disc], x: float, y: float) -> bool:
    apart = True
    for disc in discs:
        # The margin covers the flat map's error and the rounding of published positions.
        apart &= squared(disc.x - x, disc.y - y) > 1.05 * _HIT_M2
    return apart
