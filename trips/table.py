"""Complete, valid trips, held as columns."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..schemas.events import Kind, TripEvent
from .columns import Flags, Floats, Integers, Texts

# The simulator's vehicle ids begin with this, so the label survives any copy of its files.
SYNTHETIC_PREFIX = "synthetic-"


@dataclass(frozen=True, eq=False)
class TripTable:
    """One row a trip, in order of start. A start position or distance is NaN where unknown."""

    vehicle_id: Texts
    trip_id: Texts
    start_us: Integers
    end_us: Integers
    start_offset_s: Integers
    end_offset_s: Integers
    start_lat: Floats
    start_lon: Floats
    end_lat: Floats
    end_lon: Floats
    distance_m: Floats
    synthetic: bool = False
    # What the file held besides these trips, counted by reason.
    skipped: Counter[str] = field(default_factory=Counter)

    def __len__(self) -> int:
        return len(self.start_us)

    def take(self, rows: Integers | Flags | slice) -> Self:
        """The trips at these row numbers, or where this mask is true."""
        columns: dict[str, Any] = {
            name: cells[rows] for name, cells in vars(self).items() if isinstance(cells, np.ndarray)
        }
        return replace(self, **columns)

    def by_vehicle(self) -> Iterator[Self]:
        """Each vehicle's trips, the vehicles in order of id."""
        rows: dict[str, list[int]] = {}
        for row, vehicle_id in enumerate(self.vehicle_id):
            rows.setdefault(vehicle_id, []).append(row)
        for vehicle_id in sorted(rows):
            yield self.take(np.array(rows[vehicle_id]))

    def events(self) -> list[TripEvent]:
        """Starts and ends in the order that the engine applies them."""
        sides = {
            Kind.START: (self.start_us, self.start_offset_s, self.start_lat, self.start_lon),
            Kind.END: (self.end_us, self.end_offset_s, self.end_lat, self.end_lon),
        }
        starts, ends = (
            [
                TripEvent(kind, *cells)
                for cells in zip(
                    self.vehicle_id, self.trip_id, *(each.tolist() for each in side), strict=True
                )
            ]
            for kind, side in sides.items()
        )
        for end, distance_m in zip(ends, self.distance_m.tolist(), strict=True):
            end.distance_m = None if math.isnan(distance_m) else distance_m
        order = event_order(self.start_us, self.end_us).tolist()
        return [(ends if event % 2 else starts)[event // 2] for event in order]


def event_order(start_us: Integers, end_us: Integers) -> Integers:
    """Sort the events of these trips, where `2 * row` is a row's start and `2 * row + 1` its end.

    The earlier goes first, and on a tie an end, though never before its own start. Rows settle
    the remaining ties.
    """
    times = np.column_stack([start_us, end_us]).ravel()
    waits = np.ones(len(times), np.bool_)
    waits[1::2] = end_us == start_us
    return np.lexsort((waits, times))
