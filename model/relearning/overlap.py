"""Whether a start or an end tells of a trip that the vehicle has learned from another source.

Two records of one trip seldom share an id, and a file, a tracker and a platform each time it a
little differently. But a vehicle makes one trip at a time.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...jit.rows import Flags, Table
from ...schemas.events import Kind, TripEvent
from ...schemas.times import SECOND_US
from ..geo import chord2_of, to_point
from ..state.records import HAS_START, OVERLONG, OWN_ORIGIN, Head, LatestPrediction
from ..steps.ledger import NO_KEY
from ..vehicle import Vehicle, trip_key

# How far two records of one start or end lie apart. An engine that idles on delays only one.
_SLACK_US, _IDLING_US = 120 * SECOND_US, 900 * SECOND_US
_SLACK_M = 300.0
_newest, _predicted_at = Head.reader("newest_us"), LatestPrediction.reader("time_us")


def is_in_turn(model: Vehicle, event: TripEvent) -> bool:
    """A quick test that most events pass: no trip that is known can overlap theirs."""
    state = model.state
    (newest_us,) = _newest(state.table("head"), 0)
    if event.time_us <= newest_us:
        return False
    return event.kind is Kind.START or _predicted_at(state.table("latest"), 0) == (newest_us,)


def repeats_known_trip(
    model: Vehicle, event: TripEvent, start_us: int | None, ignored_ends_us: Sequence[int] = ()
) -> bool:
    """`start_us` is that of the event's trip, or None for an end whose start has not come.

    The trips that end at `ignored_ends_us` do not count as known.
    """
    known = np.asarray(model.history)
    known = known[known["end_us"] >= event.time_us - _IDLING_US]
    if not len(known := known[~np.isin(known["end_us"], ignored_ends_us)]):
        return False
    time_us, firsts_us, lasts_us = event.time_us, known["start_us"], known["end_us"]
    is_whole = known["traits"] & (HAS_START | OVERLONG) == HAS_START
    halves_us = (lasts_us - firsts_us) // 2
    if event.kind is Kind.START:
        is_near = _is_near(known, "start", event) | (known["traits"] & OWN_ORIGIN == 0)
        is_early = (firsts_us - np.minimum(halves_us, _SLACK_US) < time_us) & is_near
        is_twin = (is_early | (firsts_us <= time_us)) & (time_us < firsts_us + halves_us)
        return bool((is_whole & is_twin).any())
    apart_us, is_near = np.abs(lasts_us - time_us), _is_near(known, "end", event)
    if start_us is None:
        is_inside = is_whole & (firsts_us < time_us) & (time_us <= lasts_us)
        return bool((is_inside | (is_near & (apart_us <= _SLACK_US))).any())
    shared_us = np.minimum(lasts_us, time_us) - np.maximum(firsts_us, start_us)
    overlaps = is_whole & (shared_us > np.minimum(halves_us, (time_us - start_us) // 2))
    if event.trip_id:  # A source that names its trips can be believed that two were open at once.
        overlaps &= np.isin(known["trip_key"], [NO_KEY, trip_key(event.trip_id)])
    return bool((overlaps & is_near & (apart_us <= _IDLING_US)).any())


def _is_near(trips: Table, side: str, event: TripEvent) -> Flags:
    """An event with no position could be anywhere."""
    if math.isnan(event.lat):
        return np.ones(len(trips), bool)
    point = zip("xyz", to_point(event.lat, event.lon), strict=True)
    chords2 = np.sum([(trips[f"{side}_{axis}"] - at) ** 2 for axis, at in point], axis=0)
    is_near: Flags = chords2 <= chord2_of(_SLACK_M)
    return is_near
