"""One vehicle's state in memory: a buffer of tables, its history and its trips' ids."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, cast

import numpy as np

from ...jit.rows import Rows, bytes_of
from .layout import Layout
from .params import Params
from .records import NO_ID, NOWHERE, Head, Trip
from .tables import KEPT, Buffer, measure

SPARE_TRIPS = 16

_first_trip = Head.reader("first_trip")


@dataclass(slots=True)
class State:
    """What the steps and the predictor work on."""

    layout: Layout
    buffer: Buffer
    rows: Rows[Trip]  # The history, then spare rows.
    history: Rows[Trip]
    trip_ids: list[str]  # For each row of the open trips, the id of the last trip in it.
    latest_trip_id: str | None = None  # Of the latest prediction.
    foreseen: Any = None  # The predictor's, if it was told of the next start. It is not stored.
    _views: dict[str, Rows[Any]] = field(default_factory=dict)

    @classmethod
    def new(cls, layout: Layout, params: Params, first_place_id: int) -> Self:
        sizes = {name: kept.rows for name, kept in KEPT.items()}
        sizes["rounds"] *= params.counts_rounds
        rows = Trip.zeros(SPARE_TRIPS)
        state = cls(layout, layout.allocate(layout.with_predictor(sizes)), rows, rows[:0], [])
        layout.table(state.buffer, "places")[NOWHERE].id = NO_ID
        head = state.head
        head.places, head.next_refit, head.next_place_id = 1, 1, first_place_id
        return state

    def table(self, name: str) -> Rows[Any]:
        """A view of one table, which is good until the next event."""
        view = self._views.get(name)
        if view is None:
            view = self._views[name] = cast("Rows[Any]", self.layout.table(self.buffer, name))
        return view

    @property
    def head(self) -> Head:
        head: Head = self.table("head")[0]
        return head

    @property
    def first_trip(self) -> int:
        """As `head.first_trip`, for the hot path."""
        first: int = _first_trip(self.table("head"), 0)[0]
        return first

    def copy(self) -> "State":
        """A state to try a start on. It shares the history, which a start leaves alone."""
        return State(self.layout, self.buffer.copy(), self.rows, self.history, [*self.trip_ids])

    def history_and_next_row(self) -> Rows[Trip]:
        count = len(self.history)
        if count == len(self.rows):
            self.keep_trips(count)
        return self.rows[: count + 1]

    def keep_trips(self, count: int) -> None:
        """Move the latest trips into an array with room for more."""
        spare = bytes((count // 8 + SPARE_TRIPS) * Trip.DTYPE.itemsize)
        kept = bytes_of(self.history[len(self.history) - count :])
        self.rows = trips_in(bytearray().join((kept, spare)))
        self.history = self.rows[:count]

    def resize(self, rows: Mapping[str, int]) -> None:
        """Give these tables that many rows."""
        self.buffer, self._views = self.layout.resized(self.buffer, rows), {}

    def grow(self, params: Rows[Params]) -> None:
        """Top up every table at once, since each change of size costs a full write."""
        sizes = self.layout.capacities(self.buffer)
        for (name, kept), needed in zip(KEPT.items(), measure(params, self.buffer), strict=True):
            # Many vehicles never use their notes or rounds, which then keep one event's two rows.
            is_used = max(needed, sizes[name]) > 2
            spare = needed // 4 + kept.spare if kept.spare and is_used else 0
            sizes[name] = max(sizes[name], needed + spare)
        self.resize(self.layout.with_predictor(sizes))


def trips_in(data: bytearray) -> Rows[Trip]:
    return cast("Rows[Trip]", np.frombuffer(data, Trip.DTYPE))
