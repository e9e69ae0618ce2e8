"""Name the place that a published point stands for."""

import math

from ...jit.compiling import inner, kernel
from ...jit.rows import Floats, Integers, Rows
from ...jit.scratch import Scratch, emptied
from ..geo import to_point
from ..state.records import NO_ID, NOWHERE, Trip, end_of
from ..state.tables import Buffer, Tables, tables_in
from .plane import plane_at, squared, to_plane
from .recent import HIT_RADIUS_M, Recent, recall


@inner
def place_id_at(tables: Tables, recent: Recent, trips: int, x: float, y: float) -> int:
    """The nearest place that holds a recent end within a hit's radius, unless most are in none.

    `trips` is the length of the history that `recent` was recalled from.
    """
    place, nearest_m2, majority = NOWHERE, math.inf, 0
    first_row = trips - len(recent.end_x)
    for j in range(len(recent.end_x)):
        distance_m2 = squared(recent.end_x[j] - x, recent.end_y[j] - y)
        if distance_m2 <= HIT_RADIUS_M * HIT_RADIUS_M:
            holder = tables.ends[first_row + j].place
            majority += -1 if holder == NOWHERE else 1
            if holder != NOWHERE and distance_m2 < nearest_m2:
                place, nearest_m2 = holder, distance_m2
    return tables.places[place].id if majority >= 0 else NO_ID


@kernel
def find_place_ids(
    scratch: Scratch, buffer: Buffer, history: Rows[Trip], lats: Floats, lons: Floats, ids: Integers
) -> None:
    """Fill in `ids` for positions in degrees. `history` must not be empty."""
    tables, plane = tables_in(buffer), plane_at(end_of(history[len(history) - 1]))
    recent = recall(emptied(scratch), history, plane, 0)
    for index in range(len(ids)):
        x, y = to_plane(plane, to_point(lats[index], lons[index]))
        ids[index] = place_id_at(tables, recent, len(history), x, y)
