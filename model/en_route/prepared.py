"""What a trip's updates need and its fixes do not change, worked out once and packed in one buffer.

The vehicle's routes can then leave memory, and the buffers of many trips can be joined for one call
of a kernel. It is never stored.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...jit.compiling import inner
from ...jit.primitives import splitter
from ...jit.rows import Row, Rows, bytes_of
from ..predictors.plane import Plane
from .outlook import TripZones, VisitedZone, ZoneFacts, survey_zones
from .routes import Routes
from .scoring.candidates import Habits
from .scoring.lines import EndCount, Line, Lines, Vertex, draw_lines
from .scoring.narrow import NarrowCandidate, widened
from .zones import Zones

Packed = NDArray[np.uint8]


class TripFacts(Row):
    """The path's first point, which the lines were drawn for; and the vehicle's `Habits`."""

    start_x: float
    start_y: float
    hit_bias: float
    trips: float
    straight_speed_m_s: float
    usual_reach_m: float


class PreparedArrays(NamedTuple):
    facts: Rows[TripFacts]
    zone_facts: Rows[ZoneFacts]
    visited: Rows[VisitedZone]
    counts: Rows[EndCount]
    lines: Rows[Line]
    vertices: Rows[Vertex]
    candidates: Rows[NarrowCandidate]


_ROW_TYPES = TripFacts, ZoneFacts, VisitedZone, EndCount, Line, Vertex, NarrowCandidate
# Gives the arrays of the trip with which a buffer begins.
unpacked = splitter(PreparedArrays, list(_ROW_TYPES))
_OFFSETS = len(_ROW_TYPES) + 1


class PreparedTrip:
    """It holds for these `zones`, while the path has this `start` and the routes do not change."""

    __slots__ = "halting", "held", "pieces", "start", "zones"

    def __init__(
        self,
        narrow: Rows[NarrowCandidate],
        habits: Habits,
        plane: Plane,
        start: tuple[float, float],
        local_start_s: int,
        routes: Routes,
        zones: Zones,
    ) -> None:
        self.start, self.zones, self.halting = start, zones, routes.halting
        candidates = widened(narrow)
        # The zones that hold each candidate.
        known, self.held = survey_zones(zones, plane, candidates)
        lines, vertices, counts = draw_lines(routes.rows, plane, start, local_start_s, candidates)
        facts = np.array([*start, routes.hit_bias, *habits])
        arrays: list[Any] = [facts, *known, counts, lines, vertices]
        sizes = [each.nbytes for each in (*arrays, narrow)]
        offsets = np.array([*accumulate(sizes, initial=8 * _OFFSETS)], np.int64)
        # The candidates stay the trip's own, so that they are in memory only once.
        packed = b"".join([each.tobytes() for each in (offsets, *arrays)])
        self.pieces = packed, bytes_of(narrow)

    @property
    def memory_bytes(self) -> int:
        return len(self.pieces[0]) + 8 * len(self.held) + 600

    def lines(self) -> Lines:
        return lines_in(unpacked(joined([self])))


def joined(trips: list[PreparedTrip]) -> Packed:
    pieces = [piece for trip in trips for piece in trip.pieces]
    return np.frombuffer(bytearray().join(pieces), np.uint8)


@inner
def packed_bytes(packed: Packed) -> int:
    """Of the trip with which a buffer begins."""
    return int(packed[: 8 * _OFFSETS].view(np.int64)[_OFFSETS - 1])


@inner
def lines_in(arrays: PreparedArrays) -> Lines:
    return Lines(arrays.lines, arrays.vertices, arrays.counts)


@inner
def zones_in(arrays: PreparedArrays) -> TripZones:
    return TripZones(arrays.zone_facts, arrays.visited)


@inner
def habits_in(arrays: PreparedArrays) -> Habits:
    facts = arrays.facts[0]
    return Habits(facts.trips, facts.straight_speed_m_s, facts.usual_reach_m)
