"""What a vehicle remembers, as plain trips that any model can learn again."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...jit.rows import Table
from ...schemas.times import SECOND_US
from ..state.records import ANONYMOUS_END, HAS_START, IS_OPEN, OWN_ORIGIN
from ..tracking import TrackedVehicle

# Far below a millimetre, yet enough to give back the very numbers that most events were sent with.
_DECIMALS = 12


class Moment(NamedTuple):
    """A start or an end. `rank` orders one vehicle's moments as they were learned."""

    rank: int
    time_us: int
    trip_key: int
    position: tuple[float, float] | None


class PastTrip(NamedTuple):
    """It lacks an `end` while it is open, and a `start` if that never came."""

    start: Moment | None
    end: Moment | None
    utc_offset_s: int
    # A vehicle keeps the text of only its last few ids.
    trip_id: str | None = None
    # One `ROUTE` record.
    route: bytes | None = None

    @property
    def first_us(self) -> int:
        return min(each.time_us for each in (self.start, self.end) if each)

    @property
    def last_us(self) -> int:
        return max(each.time_us for each in (self.start, self.end) if each)


def past_of(vehicle: TrackedVehicle) -> list[PastTrip]:
    """Its history, oldest first, and then its open trips."""
    state = vehicle.model.state
    history, slots = np.asarray(state.history), np.asarray(state.table("open_trips"))
    used = slots[: len(state.trip_ids)][["trip_key", "start_us"]].tolist()
    ids = dict(zip(used, state.trip_ids, strict=True))
    under_way = slots[slots["traits"] & IS_OPEN > 0]
    under_way = under_way[np.argsort(under_way["sequence"])]

    # An end's rank is odd. A start's is even, and follows the ends that were learned before it.
    began = np.arange(len(history)) - history["overtaken"]
    began = np.concatenate((began, under_way["began"] - state.first_trip)).tolist()
    fields = ["start_us", "trip_key", "utc_offset_s", "traits"]
    rows = history[fields].tolist() + under_way[fields].tolist()
    origins = _degrees(history, "start") + _degrees(under_way, "start")
    ends = list(zip(history["end_us"].tolist(), _degrees(history, "end"), strict=True))
    routes = routes_by_row(history, vehicle.routes().rows)

    past = []
    for row, (start_us, key, offset_s, traits) in enumerate(rows):
        start = end = None
        if traits & HAS_START:
            start = Moment(
                2 * began[row], start_us, key, origins[row] if traits & OWN_ORIGIN else None
            )
        if row < len(ends):
            end_us, position = ends[row]
            end = Moment(2 * row + 1, end_us, 0 if traits & ANONYMOUS_END else key, position)
        past.append(PastTrip(start, end, offset_s, ids.get((key, start_us)), routes.get(row)))
    return past


def not_among(
    trips: Sequence[PastTrip], known: Sequence[PastTrip], longest_us: int
) -> list[PastTrip]:
    """Those of `trips` that `known` lacks, or has only the end of.

    Two records of one trip seldom share an id, and a file may time it a little differently than the
    stream did. So they are the same if they start or end together, or overlap for most of the
    shorter. Over `longest_us`, a trip's end was lost, and its span says nothing.
    """
    starts = {each.start.time_us for each in known if each.start}
    whole = [each for each in known if each.start and each.end]
    ends = {each.last_us for each in whole}
    lone_ends = {each.last_us for each in known if not each.start}
    spans = np.array([(each.first_us, each.last_us) for each in whole], np.int64).reshape(-1, 2)
    firsts, lasts = spans[spans[:, 1] - spans[:, 0] <= longest_us].T
    earliest_us = firsts.min(initial=2**62)

    def is_known(trip: PastTrip) -> bool:
        first_us, last_us = trip.first_us, trip.last_us
        if (trip.start and first_us in starts) or (trip.end and last_us in ends):
            return True
        if not trip.start:
            return last_us in lone_ends
        if last_us <= earliest_us or last_us - first_us > longest_us:
            return False
        shared_us = np.minimum(lasts, last_us) - np.maximum(firsts, first_us)
        return bool((2 * shared_us > np.minimum(lasts - firsts, last_us - first_us)).any())

    return [trip for trip in trips if not is_known(trip)]


def _degrees(rows: Table, side: str) -> list[tuple[float, float]]:
    return [
        (
            round(math.degrees(math.atan2(z, math.hypot(x, y))), _DECIMALS),
            round(math.degrees(math.atan2(y, x)), _DECIMALS),
        )
        for x, y, z in rows[[f"{side}_{axis}" for axis in "xyz"]].tolist()
    ]


def routes_by_row(history: Table, routes: Table) -> dict[int, bytes]:
    """Routes name no trip, but they were learned in the trips' order."""
    starts, ends = (
        np.column_stack([history[f"{side}_{axis}"] for axis in "xyz"]) for side in ("start", "end")
    )
    local_starts_s = history["start_us"] // SECOND_US + history["utc_offset_s"]
    found, below = {}, len(history)
    for route in routes[::-1]:
        if route["points"]:
            (rows,) = np.nonzero(local_starts_s[:below] == route["local_start_s"])
        else:
            (rows,) = np.nonzero(starts[:below, 0] == route["start"][0])
            end = route["start"] + route["offsets"][-1] * float(route["unit"])
            rows = rows[np.abs(ends[rows] - end).max(axis=1, initial=0) <= 2 * route["unit"]]
        if len(rows):
            below = int(rows[-1])
            found[below] = route.tobytes()
    return found
