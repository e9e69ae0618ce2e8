"""Keep a trip's pick and arrival time from jumping about between updates.

Every scale here is a share of the trip itself: of the way so far, or of the time that is left. So
a walk of two hours is smoothed as a drive of ten minutes is, whatever the interval of updates.
"""

import math
from typing import Annotated

from ...jit.compiling import inner, kernel
from ...jit.rows import Row, Rows
from ...schemas.outputs import Prediction
from ..geo import distance_m, to_point
from ..state.records import MAX_LISTED
from .scoring.candidates import HIT_RADIUS_M
from .scoring.forecast import Ahead
from .scoring.matching import SLACK_S

# Chances are averaged over this share of the way so far, and arrivals over this share of the
# time that is left.
_CHANCE_MEMORY, _ARRIVAL_MEMORY = 0.06, 0.15
# The pick stays while it has this much of the leader's chance; less, if it took over from that one.
KEEP_PICK, _KEEP_PICK_FROM_FORMER = 0.85, 0.6


class Said(Row):
    """A destination of the last event. An `arrival_s` of 0 is unknown."""

    lat: float
    lon: float
    probability: float
    arrival_s: float


class Memory(Row):
    """What the last event said, the pick first, and the pick that stood before that one."""

    said: Annotated[Rows[Said], (Said.DTYPE, MAX_LISTED)]
    former: Said
    listed: int
    elapsed_s: float
    travelled_m: float


def memory_of(prediction: Prediction) -> Rows[Memory]:
    memory, listed = Memory.zeros(1), prediction["destinations"]
    memory["listed"] = len(listed)
    for rank, each in enumerate(listed):
        arrival_s = each["eta"]["p50_s"] if each["eta"] else 0
        memory["said"][0, rank] = each["lat"], each["lon"], each["probability"], arrival_s
    return memory


@inner
def kept_share(travelled_before_m: float, travelled_m: float) -> float:
    """How much of a smoothed chance is the last one."""
    return math.exp((travelled_before_m - travelled_m) / (_CHANCE_MEMORY * (travelled_m + 1)))


@inner
def steadied_left_s(was_left_s: float, left_s: float, step_s: float, history_s: float) -> float:
    """The time left, between what the last arrival time implies and a fresh estimate.

    `step_s` has passed since the last, which was made `history_s` into the trip.
    """
    memory_s = min(_ARRIVAL_MEMORY * max(min(was_left_s, left_s), 0.0), history_s + step_s)
    return left_s + (was_left_s - left_s) * memory_s / (memory_s + step_s + 1e-9)


@kernel
def steady(ends: Rows[Ahead], memories: Rows[Memory], elapsed_s: float, travelled_m: float) -> None:
    """Smooth and reorder an update's destinations. Their chances keep their sum."""
    memory, fresh_total, total = memories[0], 0.0, 1e-300
    kept = kept_share(memory.travelled_m, travelled_m) if memory.listed else 0.0
    for rank in range(len(ends)):
        end = ends[rank]
        fresh_total += end.probability
        end.hit_probability -= end.probability  # It moves with the chance, and is put back below.
        end.probability *= 1 - kept
        at = _said_of(end, memory)
        if at >= 0:
            end.probability += kept * memory.said[at].probability
            if memory.said[at].arrival_s:
                _steady_arrival(end, memory.said[at].arrival_s, memory.elapsed_s, elapsed_s)
        total += end.probability
    for rank in range(1, len(ends)):
        at = rank
        while at and ends[at].probability > ends[at - 1].probability:
            _swap(ends, at)
            at -= 1
    tied = _keep_pick(ends, memory)

    memory.listed, memory.elapsed_s, memory.travelled_m = len(ends), elapsed_s, travelled_m
    tied_total = 0.0
    for rank in range(len(ends)):
        end, said = ends[rank], memory.said[rank]
        said.lat, said.lon = end.lat, end.lon
        said.probability, said.arrival_s = end.probability, end.p50_s
        tied_total += end.probability if rank < tied else 0.0
    for rank in range(len(ends)):
        end = ends[rank]
        chance = tied_total / tied if rank < tied else end.probability
        end.probability = chance * fresh_total / total
        end.hit_probability = min(max(end.hit_probability + end.probability, 0.001), 0.999)


@inner
def _keep_pick(ends: Rows[Ahead], memory: Memory) -> int:
    """Move the last pick to the front if it is to stay. Returns how many then share a chance."""
    if not (memory.listed and len(ends)) or _apart_m(ends[0], memory.said[0]) <= HIT_RADIUS_M:
        return 0
    pick, former = memory.said[0], memory.former
    is_return = former.probability > 0 and _apart_m(ends[0], former) <= HIT_RADIUS_M
    needed = ends[0].probability * (_KEEP_PICK_FROM_FORMER if is_return else KEEP_PICK)
    for rank in range(1, len(ends)):
        if ends[rank].probability >= needed and _apart_m(ends[rank], pick) <= HIT_RADIUS_M:
            for at in range(rank, 0, -1):
                _swap(ends, at)
            return rank + 1
    former.lat, former.lon, former.probability = pick.lat, pick.lon, 1.0
    return 0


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
    if abs(end.lat - said.lat) > 0.01:
        return math.inf
    return distance_m(to_point(end.lat, end.lon), to_point(said.lat, said.lon))


@inner
def _swap(ends: Rows[Ahead], rank: int) -> None:
    """With the one before it. A kernel has no room for a whole row in between."""
    a, b = ends[rank - 1], ends[rank]
    a.candidate, b.candidate, a.place_id, b.place_id = (
        b.candidate,
        a.candidate,
        b.place_id,
        a.place_id,
    )
    a.lat, b.lat, a.lon, b.lon = b.lat, a.lat, b.lon, a.lon
    a.probability, b.probability = b.probability, a.probability
    a.hit_probability, b.hit_probability = b.hit_probability, a.hit_probability
    a.p10_s, b.p10_s, a.p50_s, b.p50_s = b.p10_s, a.p10_s, b.p50_s, a.p50_s
    a.p90_s, b.p90_s, a.remaining_m, b.remaining_m = b.p90_s, a.p90_s, b.remaining_m, a.remaining_m
