"""One vehicle's state in memory: a buffer of tables, its history and its open trips' ids."""

import struct
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tripcast.model.state.records import HEAD, MAX_LISTED, NO_ID, NOWHERE, TRIP, Table
from tripcast.model.state.tables import (
    HEAD_OFFSET,
    Buffer,
    Tables,
    allocate,
    capacities,
    carve,
    measure,
)

# Raise it with any change to records.py, tables.py or storage.py, and keep loading the old ones.
STATE_FORMAT = 1

SPARE_TRIPS = 16

_COUNTERS = struct.Struct("<4i")
_COUNTERS_OFFSET = HEAD_OFFSET + dict(HEAD.fields or {})["trips_seen"][1]
# Rows to add beyond a quarter when the buffer grows. Other tables get just what they need.
_SPARE_ROWS = {"places": 4, "centroids": 8, "lone_points": 16, "links": 32, "ends": 32}
_SPARE_IF_USED = {"rounds": 32, "notes": 4}


class Counters(NamedTuple):
    trips_seen: int
    first_trip: int  # The number of the history's first row, counted from 0.
    next_refit: int
    oracle_trips: int


@dataclass(slots=True)
class State:
    buffer: Buffer
    rows: Table  # The history, then spare rows.
    history: Table
    trip_ids: list[str]  # For each row of the open trips, the id of the last trip in it.

    @classmethod
    def new(cls, rules: Table, predictor_state_size: int, first_place_id: int) -> Self:
        sizes = dict.fromkeys(Tables._fields, 0) | _SPARE_ROWS
        sizes |= {"head": 1, "forecast": 1, "destinations": MAX_LISTED, "oracle_places": 1}
        sizes |= {"open_trips": 2, "memos": 2 * int(rules[0].memo_size), "notes": 2}
        sizes |= {"predictor_state": predictor_state_size, "places": 8}
        sizes["rounds"] = _SPARE_IF_USED["rounds"] * int(rules[0].counts_rounds)
        rows = np.zeros(SPARE_TRIPS, TRIP)
        state = cls(allocate(list(sizes.values())), rows, rows[:0], [])
        tables = carve(state.buffer)
        tables.places["id"][NOWHERE] = NO_ID
        tables.head[["places", "next_refit", "next_place_id"]] = 1, 1, first_place_id
        return state

    def copy(self) -> "State":
        """A state to try a start on. It shares the history, which a start leaves alone."""
        return State(self.buffer.copy(), self.rows, self.history, self.trip_ids.copy())

    def counters(self) -> Counters:
        return Counters._make(_COUNTERS.unpack_from(self.buffer.data, _COUNTERS_OFFSET))

    def history_and_next_row(self) -> Table:
        count = len(self.history)
        if count == len(self.rows):
            self.keep_trips(count)
        return self.rows[: count + 1]

    def keep_trips(self, count: int) -> None:
        """Move the latest trips into an array with room for more."""
        spare = bytes((count // 8 + SPARE_TRIPS) * TRIP.itemsize)
        kept = self.history[len(self.history) - count :].view(np.uint8)
        self.rows = np.frombuffer(bytearray().join((kept.data, spare)), TRIP)
        self.history = self.rows[:count]

    def grow(self, rules: Table) -> None:
        """Top up every table at once, since each change of layout costs a full write."""
        sizes = capacities(self.buffer)
        for table, needed in enumerate(measure(rules, self.buffer)):
            name = Tables._fields[table]
            spare = _SPARE_ROWS.get(name) or (needed > 2 and _SPARE_IF_USED.get(name))
            sizes[table] = max(sizes[table], needed + needed // 4 + spare if spare else needed)
        self.buffer = allocate(sizes, self.buffer)
