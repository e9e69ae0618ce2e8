"""The kernel of an end: close the trip, score its prediction and learn it."""

import math
from typing import NamedTuple

from ...jit.compiling import inner, kernel
from ...jit.rows import Rows
from ..geo import distance_m, to_point
from ..places.changes import Change, empty_log, follow
from ..places.learning import learn_trip
from ..state.params import Params
from ..state.records import (
    ANONYMOUS_END,
    HAS_ORIGIN,
    HAS_START,
    IS_OPEN,
    OVERLONG,
    OWN_ORIGIN,
    Event,
    Trip,
    end_of,
    previous_end,
    start_of,
)
from ..state.tables import Buffer, Tables, is_cramped, tables_in
from .ledger import (
    ACCEPTED,
    END,
    END_BEFORE_START,
    NO_KEY,
    NO_POSITION,
    NO_SLOT,
    START,
    TOO_SHORT,
    advance_clock,
    find_open_trip,
    note,
    screen,
    start_follows,
)
from .outcome import Outcome
from .starting import score_origin


class Ending(NamedTuple):
    """How a learned trip ended. NaN and NO_ID stand for null."""

    trip_number: int
    start_us: int
    start_offset_s: int
    source_id: int
    place_id: int
    miss_m: float
    regret_model_miss_m: float
    hit_probability: float
    step_total: float
    step_distribution: float
    cumulative_total: float
    cumulative_distribution: float
    oracle_trips: int
    changes: int  # Places that it merged or dropped.
    is_refit_due: bool


@kernel
def close_trip(
    params_row: Rows[Params], buffer: Buffer, rows: Rows[Trip], event: Event, changes: Rows[Change]
) -> tuple[Outcome, Ending | None]:
    """Learn a trip into the last of `rows`, which follows the history, and log its `changes`."""
    params, tables = params_row[0], tables_in(buffer)
    head, history, trip = tables.head[0], rows[:-1], rows[len(rows) - 1]
    verdict, slot, is_late, lost = _admit(params, tables, history, event, trip)
    ending = None
    if verdict == ACCEPTED:
        miss_m = regret_miss_m = hit_probability = math.nan
        if slot == NO_SLOT:
            origin, has_origin = start_of(trip), trip.traits & HAS_ORIGIN != 0
            source, _, total, part = score_origin(params, tables, history, origin, has_origin)
            source_id = tables.places[source].id
        else:
            opened, end = tables.open_trips[slot], end_of(trip)
            source_id, hit_probability = opened.source_id, opened.hit_probability
            total, part = opened.total_regret, opened.distribution_regret
            miss_m = distance_m(end, to_point(opened.pick_lat, opened.pick_lon))
            regret_pick = to_point(opened.regret_pick_lat, opened.regret_pick_lon)
            regret_miss_m = distance_m(end, regret_pick)
        head.total_regret += total
        head.distribution_regret += part

        log = empty_log(changes)
        source_id, place_id = learn_trip(params, tables, trip, source_id, log, 0)
        for other in range(len(tables.open_trips)):
            under_way = tables.open_trips[other]
            under_way.source_id = follow(under_way.source_id, log, 0)
        ending = Ending(
            trip_number=head.trips_seen,
            start_us=trip.start_us,
            start_offset_s=trip.utc_offset_s,
            source_id=source_id,
            place_id=place_id,
            miss_m=miss_m,
            regret_model_miss_m=regret_miss_m,
            hit_probability=hit_probability,
            step_total=total,
            step_distribution=part,
            cumulative_total=head.total_regret,
            cumulative_distribution=head.distribution_regret,
            oracle_trips=head.oracle_trips,
            changes=log.length[0],
            is_refit_due=head.trips_seen >= head.next_refit,
        )
    return Outcome(verdict, slot, is_late, lost, is_cramped(params, buffer, head)), ending


@inner
def _admit(
    params: Params, tables: Tables, history: Rows[Trip], event: Event, trip: Trip
) -> tuple[int, int, bool, int]:
    """Close the end's open trip and fill in `trip`. Return the first four of an `Outcome`."""
    key, time_us, _, lat, _ = event
    verdict = screen(params, tables, history, END, key, time_us)
    if verdict != ACCEPTED:
        return verdict, NO_SLOT, False, 0
    slot = find_open_trip(tables, key, time_us)
    if slot == NO_SLOT and start_follows(params, tables, history, key, time_us):
        note(params, tables, END, key, time_us, 0)
        return END_BEFORE_START, slot, False, 0

    _describe(params, tables, history, event, slot, trip)
    if slot != NO_SLOT:
        tables.open_trips[slot].traits &= ~IS_OPEN
        tables.head[0].open_trips -= 1
    is_late, lost = advance_clock(params, tables, time_us)
    if math.isnan(lat) or _is_too_short(params, trip):
        note(params, tables, END, key, time_us, 0)
        if slot != NO_SLOT:
            note(params, tables, START, trip.trip_key, trip.start_us, 0)
        verdict = NO_POSITION if math.isnan(lat) else TOO_SHORT
    return verdict, slot, is_late, lost


@inner
def _describe(
    params: Params, tables: Tables, history: Rows[Trip], event: Event, slot: int, trip: Trip
) -> None:
    """Fill a history row from an end and, if it has one, its open trip."""
    key, time_us, utc_offset_s, lat, lon = event
    trip.end_x, trip.end_y, trip.end_z = to_point(lat, lon)
    trip.end_us = time_us
    if slot == NO_SLOT:
        origin, traits = previous_end(history, time_us)
        trip.trip_key, trip.start_us, trip.utc_offset_s = key, time_us, utc_offset_s
        trip.overtaken = 0
    else:
        opened = tables.open_trips[slot]
        origin, traits = start_of(opened), opened.traits & (HAS_START | HAS_ORIGIN | OWN_ORIGIN)
        trip.trip_key, trip.start_us = opened.trip_key, opened.start_us
        trip.utc_offset_s = opened.utc_offset_s
        trip.overtaken = min(tables.head[0].trips_seen - opened.began, 0xFFFF)
    trip.start_x, trip.start_y, trip.start_z = origin
    if time_us - trip.start_us > params.max_trip_us:
        traits |= OVERLONG
    trip.traits = traits | ANONYMOUS_END if key == NO_KEY else traits


@inner
def _is_too_short(params: Params, trip: Trip) -> bool:
    if trip.traits & HAS_START and trip.end_us - trip.start_us < params.min_trip_us:
        return True
    metres = distance_m(start_of(trip), end_of(trip))
    return trip.traits & HAS_ORIGIN != 0 and metres < params.min_trip_metres
