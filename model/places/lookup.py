"""Name the place that a published point stands for."""

import math

from tripcast.model.geo import chord2, chord2_of, to_point
from tripcast.model.jit.compiling import kernel
from tripcast.model.predictors.context.recent import HIT_RADIUS_M, WINDOW_TRIPS
from tripcast.model.state.records import NO_ID, NOWHERE, Floats, Table, end_of
from tripcast.model.state.tables import Buffer, carve


@kernel
def find_place_ids(buffer: Buffer, history: Table, lats: Floats, lons: Floats, ids: Table) -> None:
    """The nearest place that holds a recent end near each point, unless most are in none."""
    tables, reach = carve(buffer), chord2_of(HIT_RADIUS_M)
    for index in range(len(ids)):
        point = to_point(lats[index], lons[index])
        place, nearest, majority = NOWHERE, math.inf, 0
        for row in range(max(len(history) - WINDOW_TRIPS, 0), len(history)):
            apart = chord2(end_of(history[row]), point)
            if apart <= reach:
                holder = tables.ends[row].place
                majority += -1 if holder == NOWHERE else 1
                if holder != NOWHERE and apart < nearest:
                    place, nearest = holder, apart
        ids[index] = tables.places[place].id if majority >= 0 else NO_ID
