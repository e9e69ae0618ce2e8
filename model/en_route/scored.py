"""All the numbers of a batch's updates, from one call of a kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...jit.compiling import allocating, kernel, lengthy_kernel
from ...jit.primitives import borrowed
from ...jit.rows import Floats, Integers, Row, Rows, Singles
from ...jit.scratch import Scratch, emptied, grid, workspace
from ..predictors.protocol import ForecastNumbers
from ..state.records import MAX_LISTED
from .following import FixBatch, LiveTrip, plane_of, seek_update
from .outlook import CHOSEN_COLUMNS, NUMBER, OUT_OF_REACH, UNVISITED_ZONES, add_zones
from .path import MAX_POINTS, fill_points, first_point_of, totals
from .prepared import (
    Packed,
    PreparedArrays,
    PreparedTrip,
    habits_in,
    joined,
    lines_in,
    packed_bytes,
    unpacked,
    zones_in,
)
from .scoring.candidates import CANDIDATE, MOST_SCORED, CandidateEnd
from .scoring.features import LOG_TIME, describe
from .scoring.forecast import Ahead, forecast
from .scoring.narrow import widen
from .scoring.networks import EnRouteWeights
from .steadying import steady
from .zones import Zones

# Bounds the memory of one call.
_MOST_UPDATES = 2048


class UpdateNumbers(Row):
    """Of one update, beside its destinations."""

    forecast: ForecastNumbers
    # How many zones were candidates beside the trip's own, or `OUT_OF_REACH`.
    zones: int
    time_us: int
    utc_offset_s: int
    lat: float
    lon: float
    elapsed_s: float
    travelled_m: float
    stood_s: float


class ZoneChances(NamedTuple):
    """For each candidate: the zones that hold it, the chance that no destination accounts for,
    and its `LOG_TIME`."""

    numbers: list[Any]
    unlisted: list[float]
    log_times: list[float]


@dataclass(slots=True)
class Scored:
    """One update. The first two are plain tuples, of an `UpdateNumbers` and of each `Ahead`."""

    numbers: tuple[Any, ...]
    ends: list[tuple[Any, ...]]
    # None if no zone is in reach.
    zones: ZoneChances | None
    prepared: PreparedTrip


class _Results(NamedTuple):
    # Where each share's updates begin, and where the last one's stop.
    bounds: Integers
    updates: Rows[UpdateNumbers]
    # `MAX_LISTED` for each update.
    ends: Rows[Ahead]
    chosen_zones: Floats
    unlisted: Floats


def score_updates(
    batch: FixBatch,
    due: Integers,
    prepared: list[PreparedTrip],
    weights: EnRouteWeights,
    most: int = _MOST_UPDATES,
) -> list[Iterator[Scored]]:
    """The updates of each `due` share, which is `prepared` for the same zones as the others.

    A share is left unfinished after `most` updates in all, or if its trip must be prepared again.
    Any thread may call it.
    """
    fixes = batch.shares[-1].stop - batch.shares[0].first
    most, zones = min(most, fixes, _MOST_UPDATES), prepared[0].zones
    results = _Results(
        np.zeros(len(due) + 1, np.int64),
        UpdateNumbers.empty(most),
        Ahead.empty(most * MAX_LISTED),
        np.empty((most, UNVISITED_ZONES, CHOSEN_COLUMNS)),
        np.empty((most, 2, MOST_SCORED)),
    )
    networks, circles = (
        (weights.choice.values, weights.claims.values),
        (zones.centres, zones.radii_m),
    )
    _score(workspace.scratch, networks, circles, batch, due, joined(prepared), results)
    bounds = pairwise(results.bounds.tolist())
    return [_read(results, *each, trip) for each, trip in zip(bounds, prepared, strict=True)]


def _read(results: _Results, first: int, stop: int, trip: PreparedTrip) -> Iterator[Scored]:
    """Only when it is asked, so that a batch's objects need not all be in memory at once."""
    for at, numbers in enumerate(results.updates[first:stop].tolist(), first):
        listed, added, chances = numbers[0][0], numbers[1], None
        if added != OUT_OF_REACH:
            chosen = results.chosen_zones[at, :added, NUMBER].tolist()
            held = trip.held + [trip.zones.around(int(number)) for number in chosen]
            chances = ZoneChances(held, *results.unlisted[at, :, : len(held)].tolist())
        ends = results.ends[at * MAX_LISTED : at * MAX_LISTED + listed].tolist()
        yield Scored(numbers, ends, chances, trip)


def candidates_now(trip: Rows[LiveTrip], prepared: PreparedTrip) -> Rows[CandidateEnd]:
    """Those that an update at the trip's latest fix would score."""
    zones: Zones = prepared.zones
    return _candidates_now(trip, joined([prepared]), (zones.centres, zones.radii_m))


@kernel
def _candidates_now(
    trips: Rows[LiveTrip], packed: Packed, circles: tuple[Floats, Floats]
) -> Rows[CandidateEnd]:
    rows: Any = np.zeros(2 * MOST_SCORED, CANDIDATE)
    chosen = np.empty((UNVISITED_ZONES, CHOSEN_COLUMNS))
    return _with_zones(trips[0], unpacked(packed), circles, chosen, rows)[0].copy()


@lengthy_kernel
def _score(
    scratch: Scratch,
    networks: tuple[Singles, Singles],
    circles: tuple[Floats, Floats],
    batch: FixBatch,
    due: Integers,
    packed: Packed,
    results: _Results,
) -> None:
    rows: Any = np.zeros(2 * MOST_SCORED, CANDIDATE)
    count, rest = 0, borrowed(packed)
    for number in range(len(due)):
        share, arrays = batch.shares[due[number]], unpacked(rest)
        trip, facts, rest = batch.trips[share.trip], arrays.facts[0], rest[packed_bytes(rest) :]
        while count < len(results.updates) and seek_update(batch, share):
            # The first point changes if it proves to be wild.
            if first_point_of(trip.cells) != (facts.start_x, facts.start_y):
                break
            update, fix = results.updates[count], batch.fixes[share.first]
            update.time_us, update.utc_offset_s = fix.time_us, fix.offset_s
            update.lat, update.lon = fix.lat, fix.lon
            chosen, unlisted = results.chosen_zones[count], results.unlisted[count]
            candidates, update.zones = _with_zones(trip, arrays, circles, chosen, rows)
            ends = results.ends[count * MAX_LISTED :]
            _score_one(scratch, networks, trip, arrays, candidates, update, ends, unlisted)
            trip.published_ms = trip.progress.time_ms
            share.first, share.is_due = share.first + 1, False
            count += 1
        results.bounds[number + 1] = count


@allocating
def _with_zones(
    trip: LiveTrip,
    arrays: PreparedArrays,
    circles: tuple[Floats, Floats],
    chosen: Floats,
    rows: Rows[CandidateEnd],
) -> tuple[Rows[CandidateEnd], int]:
    """`rows` has room for `MOST_SCORED` twice: for the trip's own, and for those with zones."""
    own, rows = widen(arrays.candidates, rows[:MOST_SCORED]), rows[MOST_SCORED:]
    added = add_zones(trip, own, habits_in(arrays), zones_in(arrays), circles, chosen, rows)
    return own if added == OUT_OF_REACH else rows[: len(own) + added], added


@allocating
def _score_one(
    scratch: Scratch,
    networks: tuple[Singles, Singles],
    trip: LiveTrip,
    arrays: PreparedArrays,
    candidates: Rows[CandidateEnd],
    update: UpdateNumbers,
    ends: Rows[Ahead],
    unlisted: Floats,
) -> None:
    scratch, (choice, claims), count = emptied(scratch), networks, len(candidates)
    points = grid(scratch, MAX_POINTS + 1, 4)
    points = points[: fill_points(trip.progress, trip.cells, points)]
    scene = describe(scratch, lines_in(arrays), points, candidates, habits_in(arrays))
    plane, now, hit_bias = plane_of(trip), points[len(points) - 1], arrays.facts[0].hit_bias
    numbers, chances = update.forecast, unlisted[0][:count]
    forecast(
        scratch, choice, claims, scene, candidates, plane, now, hit_bias, numbers, ends, chances
    )
    for k in range(count):
        unlisted[1, k] = scene.outline[k, LOG_TIME]
    # Not from `now`, which may be rounded to decimetres.
    update.elapsed_s, update.travelled_m, update.stood_s = totals(trip.progress)
    steady(ends[: numbers.listed], trip.memory, update.elapsed_s, update.travelled_m)
