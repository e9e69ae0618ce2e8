"""How long a vehicle will stand, going by its earlier stays at such a place and hour.

Nothing is stored for this. A stay is the time from one trip in the history to the next.
"""

import math

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Rows
from ...jit.scratch import Scratch, emptied, workspace, zeros
from ...schemas.stops import Stay
from ...schemas.times import DAY_S, SECOND_US
from ..geo import EARTH_RADIUS_M, Point, chord2
from ..state.records import HAS_START, Trip, end_of

_LATEST_STAYS = 300
# Stays are counted in bins of their logarithm, from 10 s to about two years.
_BINS, _BINS_AN_E, _SHORTEST_S = 1000, 64.0, 10.0
_SAME_PLACE_M, _SAME_HOUR_S = 250.0, 2.5 * 3600
# Beside a stay at the same place and hour, which counts as 1, one elsewhere counts this much.
_ELSEWHERE, _OTHER_HOUR, _OTHER_KIND_OF_DAY = 0.01, 0.03, 0.3
# Any stay from two minutes to three days is credited with this much, so a new band is wide. For a
# vehicle that has stood for days, that range goes up to twice its longest stay.
_DOUBT = 0.2
# A stay over this hour of the night ends at the usual time of day, not after the usual length.
_NIGHT_S, _LEAST_NIGHT_STAY_S = 3 * 3600, 4 * 3600


def expected_stay(history: Rows[Trip], at: Point, local_s: int, stood_s: float = 0.0) -> Stay:
    """The whole of a stay that began at this local time, and has lasted `stood_s` so far."""
    p10_s, p50_s, p90_s = _percentiles(workspace.scratch, history, at, local_s, stood_s)
    return {"p10_s": p10_s, "p50_s": p50_s, "p90_s": p90_s}


@kernel
def _percentiles(
    scratch: Scratch, history: Rows[Trip], at: Point, local_s: int, stood_s: float
) -> tuple[int, int, int]:
    counts, total, squares = zeros(emptied(scratch), _BINS), 0.0, 0.0
    longest_s = 1.5 * DAY_S
    for row in range(max(len(history) - 1 - _LATEST_STAYS, 0), len(history) - 1):
        trip, following = history[row], history[row + 1]
        stay_s = (following.start_us - trip.end_us) / SECOND_US
        if not following.traits & HAS_START or stay_s <= 0:
            continue
        their_s = trip.end_us // SECOND_US + trip.utc_offset_s
        later_s = (local_s - their_s + DAY_S // 2) % DAY_S - DAY_S // 2
        weight = _likeness(trip, at, their_s, local_s, later_s) / (1 + (len(history) - row) / 150)
        if stay_s > max(_LEAST_NIGHT_STAY_S, (_NIGHT_S - their_s) % DAY_S):
            stay_s = max(stay_s - later_s, stay_s / 2)
        longest_s = max(longest_s, stay_s)
        if stay_s > stood_s:
            counts[_bin(stay_s)] += weight
            total, squares = total + weight, squares + weight * weight
    first, last = _bin(max(stood_s, 120.0)), _bin(max(4 * stood_s, 2 * longest_s))
    for number in range(first, last + 1):
        counts[number] += _DOUBT / (last + 1 - first)
    # The next stay often falls outside the range of a few, while many unlike ones widen the band.
    tail = max(0.125 - 0.3 * squares / ((total + _DOUBT) * (total + _DOUBT)), 0.04)
    total += _DOUBT
    return (
        _seconds_at(counts, tail * total, stood_s),
        _seconds_at(counts, 0.5 * total, stood_s),
        _seconds_at(counts, (1 - tail) * total, stood_s),
    )


@inner
def _likeness(trip: Trip, at: Point, their_s: int, local_s: int, later_s: int) -> float:
    apart = chord2(end_of(trip), at) * (EARTH_RADIUS_M / _SAME_PLACE_M) * EARTH_RADIUS_M
    hours = later_s / _SAME_HOUR_S
    place, hour = 1 / (1 + apart / _SAME_PLACE_M), 1 / (1 + hours * hours)
    day = 1.0 if _is_weekend(their_s) == _is_weekend(local_s) else _OTHER_KIND_OF_DAY
    return (_ELSEWHERE + place * place) * (_OTHER_HOUR + hour * hour) * day


@inner
def _is_weekend(local_s: int) -> bool:
    """From Friday to Sunday afternoon, since an evening's stay ends on the next day."""
    return ((local_s + 9 * 3600) // DAY_S + 3) % 7 >= 5


@inner
def _bin(stay_s: float) -> int:
    return min(int(_BINS_AN_E * math.log(max(stay_s / _SHORTEST_S, 1.0))), _BINS - 1)


@inner
def _seconds_at(counts: Floats, below: float, least_s: float) -> int:
    number = 0
    while number < _BINS - 1 and counts[number] < below:
        below -= counts[number]
        number += 1
    share = below / counts[number] if counts[number] > below else 1.0
    return math.ceil(max(_SHORTEST_S * math.exp((number + share) / _BINS_AN_E), least_s))
