"""Keep a trip's pick and arrival time from jumping about between updates.

Every scale here is a share of the trip itself: of the way so far, or of the time that is left. So
a walk of two hours is smoothed as a drive of ten minutes is, whatever the interval of updates.
"""

import math
from typing import Annotated

from ...jit.compiling import inner
from ...jit.rows import Row, Rows
from ...schemas.outputs import Prediction
from ..geo import distance_m, to_point
from ..state.records import MAX_LISTED
from .scoring.candidates import HIT_RADIUS_M
from .scoring.forecast import Ahead
from .scoring.matching import SLACK_S

# Arrivals are averaged over this share of the time that is left.
_ARRIVAL_MEMORY = 0.18
# The pick stays while it has this much of a rival's score. The pick before it must lead by the
# margin too, since going straight back is what looks worst.
_KEEP_PICK, _RETURN_MARGIN = 0.8, 0.12
# A score is a chance, raised by up to this share for an end that is still far off. A near end
# that is wrong is soon passed, and the pick would then have to change again.
_FAR_BONUS = 0.4
# Latitudes that differ by more are more than `HIT_RADIUS_M` apart.
_NEAR_DEGREES = 0.002


class Said(Row):
    """A destination of the last event. An `arrival_s` of 0 is unknown."""

    lat: float
    lon: float
    arrival_s: float


class Memory(Row):
    """What the last event said, the pick first, and the pick that stood before that one."""

    said: Annotated[Rows[Said], (Said.DTYPE, MAX_LISTED)]
    former: Said
    listed: int
    changes_of_pick: int
    elapsed_s: float


def remember(prediction: Prediction, memory: Memory) -> None:
    """Fill a blank `memory`."""
    listed, said = prediction["destinations"], memory.said
    memory.listed = len(listed)
    for rank, each in enumerate(listed):
        arrival_s = each["eta"]["p50_s"] if each["eta"] else 0
        said[rank] = each["lat"], each["lon"], arrival_s


@inner
def steadied_left_s(was_left_s: float, left_s: float, step_s: float, history_s: float) -> float:
    """The time left, between what the last arrival time implies and a fresh estimate.

    `step_s` has passed since the last, which was made `history_s` into the trip.
    """
    memory_s = min(_ARRIVAL_MEMORY * max(min(was_left_s, left_s), 0.0), history_s + step_s)
    return left_s + (was_left_s - left_s) * memory_s / (memory_s + step_s + 1e-9)


@inner
def steady(ends: Rows[Ahead], memory: Memory, elapsed_s: float, travelled_m: float) -> None:
    """Put an update's pick first, and smooth its arrival times. Probabilities keep their sum."""
    if not len(ends):
        memory.listed = 0
        return
    _put_first(ends, _choose_pick(ends, memory, travelled_m))
    if memory.listed and _apart_m(ends[0], memory.said[0]) > HIT_RADIUS_M:
        memory.former.lat, memory.former.lon = memory.said[0].lat, memory.said[0].lon
        memory.changes_of_pick += 1
    for rank in range(len(ends)):
        at = _said_of(ends[rank], memory)
        if at >= 0 and memory.said[at].arrival_s:
            _steady_arrival(ends[rank], memory.said[at].arrival_s, memory.elapsed_s, elapsed_s)

    memory.listed, memory.elapsed_s = len(ends), elapsed_s
    for rank in range(len(ends)):
        end, said = ends[rank], memory.said[rank]
        said.lat, said.lon, said.arrival_s = end.lat, end.lon, end.p50_s


@inner
def _choose_pick(ends: Rows[Ahead], memory: Memory, travelled_m: float) -> int:
    """The rank of the last pick, unless it is no longer listed or a rival has a clear lead."""
    pick, to_beat = 0, 0.0
    for rank in range(len(ends) if memory.listed else 0):
        score = _score(ends[rank], travelled_m)
        if score > to_beat and _apart_m(ends[rank], memory.said[0]) <= HIT_RADIUS_M:
            pick, to_beat = rank, score
    may_return = to_beat > 0 and memory.changes_of_pick > 0
    for rank in range(len(ends)):
        score = _KEEP_PICK * _score(ends[rank], travelled_m)
        if score > to_beat and may_return and _apart_m(ends[rank], memory.former) <= HIT_RADIUS_M:
            score -= _RETURN_MARGIN
        if score > to_beat:
            pick, to_beat = rank, score
    return pick


@inner
def _score(end: Ahead, travelled_m: float) -> float:
    return end.chance * (1 + _FAR_BONUS * end.remaining_m / (end.remaining_m + travelled_m + 1))


@inner
def _put_first(ends: Rows[Ahead], pick: int) -> None:
    """It shares one probability with those that it passes, so that the list still falls."""
    total = ends[0].probability
    for rank in range(pick, 0, -1):
        total += ends[rank].probability
        _swap(ends, rank)
    for rank in range(pick + 1):
        ends[rank].probability = total / (pick + 1)


@inner
def _steady_arrival(end: Ahead, was_s: float, before_s: float, now_s: float) -> None:
    left_s = end.p50_s - now_s
    steadied_s = steadied_left_s(was_s - now_s, left_s, now_s - before_s, before_s)
    stretch = (steadied_s + SLACK_S) / (left_s + SLACK_S)
    end.p50_s = round(now_s + steadied_s) if steadied_s > 1 else end.p50_s
    # Where the two estimates differ, the band covers both.
    end.p10_s = min(math.ceil(now_s + (end.p10_s - now_s) * min(stretch, 1.0)), end.p50_s)
    end.p90_s = max(math.ceil(now_s + (end.p90_s - now_s) * max(stretch, 1.0)), end.p50_s)


@inner
def _said_of(end: Ahead, memory: Memory) -> int:
    """The rank that it had in the last event, or -1."""
    found, least_m = -1, HIT_RADIUS_M
    for rank in range(memory.listed):
        apart_m = _apart_m(end, memory.said[rank])
        if apart_m <= least_m:
            found, least_m = rank, apart_m
    return found


@inner
def _apart_m(end: Ahead, said: Said) -> float:
    if abs(end.lat - said.lat) > _NEAR_DEGREES:
        return math.inf
    return distance_m(to_point(end.lat, end.lon), to_point(said.lat, said.lon))


@inner
def _swap(ends: Rows[Ahead], rank: int) -> None:
    """With the one before it. A kernel has no room for a whole row in between."""
    a, b = ends[rank - 1], ends[rank]
    a.candidate, b.candidate = b.candidate, a.candidate
    a.place_id, b.place_id = b.place_id, a.place_id
    a.lat, b.lat, a.lon, b.lon = b.lat, a.lat, b.lon, a.lon
    a.chance, b.chance = b.chance, a.chance
    a.probability, b.probability = b.probability, a.probability
    a.hit_probability, b.hit_probability = b.hit_probability, a.hit_probability
    a.p10_s, b.p10_s, a.p50_s, b.p50_s = b.p10_s, a.p10_s, b.p50_s, a.p50_s
    a.p90_s, b.p90_s, a.remaining_m, b.remaining_m = b.p90_s, a.p90_s, b.remaining_m, a.remaining_m
