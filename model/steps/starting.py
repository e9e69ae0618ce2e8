"""The kernel that opens a trip, and scores the count predictor's answer to it."""

import math

from ...jit.compiling import allocating, kernel
from ...jit.rows import Rows
from ..geo import Point, to_degrees
from ..places.nearness import source_of
from ..predictors.counts.serving import serve, work_for
from ..regret.hellinger import score
from ..regret.oracle import oracle_source
from ..state.params import Params
from ..state.records import (
    HAS_ORIGIN,
    NOWHERE,
    Event,
    Trip,
    describe_start,
    point_of,
    start_of,
)
from ..state.tables import Buffer, Tables, is_cramped, tables_in
from .ledger import (
    ACCEPTED,
    LATE_START,
    NO_SLOT,
    START,
    advance_clock,
    learned_end_of,
    note,
    screen,
    take_slot,
)
from .outcome import Outcome


@kernel
def open_trip(
    params_row: Rows[Params], buffer: Buffer, history: Rows[Trip], event: Event, is_real: bool
) -> Outcome:
    """Give a trip its slot. A what-if start is not real, and is never refused."""
    params, tables = params_row[0], tables_in(buffer)
    head = tables.head[0]
    key, time_us = event[0], event[1]
    verdict = screen(params, tables, history, START, key, time_us) if is_real else ACCEPTED
    if verdict != ACCEPTED:
        return Outcome(verdict, NO_SLOT, False, 0, False)
    own_end_us = learned_end_of(params, tables, history, key, time_us) if is_real else 0
    if own_end_us:
        note(params, tables, START, key, time_us, own_end_us)
        return Outcome(LATE_START, NO_SLOT, True, 0, is_cramped(params, buffer, head))

    is_late, overdue = advance_clock(params, tables, time_us)
    slot, evicted = take_slot(params, tables)
    head.starts_seen += 1
    trip = tables.open_trips[slot]
    describe_start(trip, history, event)
    trip.sequence, trip.began = head.starts_seen, head.trips_seen

    # Regret depends on the source and not on the end, so it is known already.
    source, pick, trip.total_regret, trip.distribution_regret = score_origin(
        params, tables, history, start_of(trip), trip.traits & HAS_ORIGIN != 0
    )
    trip.source_id = tables.places[source].id
    trip.regret_pick_lat = trip.regret_pick_lon = math.nan
    if pick != NOWHERE:
        trip.regret_pick_lat, trip.regret_pick_lon = to_degrees(point_of(tables.places[pick]))
    return Outcome(ACCEPTED, slot, is_late, overdue + evicted, is_cramped(params, buffer, head))


@allocating
def score_origin(
    params: Params, tables: Tables, history: Rows[Trip], origin: Point, has_origin: bool
) -> tuple[int, int, float, float]:
    """The count predictor's source and pick, its total regret and the distribution part."""
    head = tables.head[0]
    work, source, true_source = work_for(max(head.places, head.oracle_places)), NOWHERE, NOWHERE
    if has_origin:
        source = source_of(params, tables, origin)
        places, ratio = tables.oracle_places[: head.oracle_places], params.source_ratio
        true_source = oracle_source(history, tables.ends, places, origin, ratio, work.spare)
    pick = serve(params, tables, source, work)
    total, distribution = score(tables, true_source, work)
    return source, pick if work.served[pick] > 0 else NOWHERE, total, distribution
