"""The two kernels that do an event's work: one call for a start, one for an end."""

import math

import numpy as np

from tripcast.model.geo import Point, distance_m, to_point
from tripcast.model.jit.compiling import inner, kernel
from tripcast.model.places.editing import follow
from tripcast.model.places.nearness import source_of
from tripcast.model.predictors.counts.serving import SPARE, WORK_ROWS, serve
from tripcast.model.regret.hellinger import score
from tripcast.model.regret.oracle import oracle_source
from tripcast.model.state.records import (
    ANONYMOUS_END,
    HAS_ORIGIN,
    HAS_START,
    IS_OPEN,
    NOWHERE,
    OVERLONG,
    OWN_ORIGIN,
    Floats,
    Record,
    Table,
    end_of,
    start_of,
)
from tripcast.model.state.tables import Buffer, Tables, carve, is_cramped
from tripcast.model.steps.forecasting import copy_pick, list_served
from tripcast.model.steps.learner import learn_trip
from tripcast.model.steps.ledger import (
    ACCEPTED,
    END,
    END_BEFORE_START,
    LATE_START,
    NO_KEY,
    NO_POSITION,
    NO_SLOT,
    START,
    TOO_SHORT,
    advance_clock,
    find_open_trip,
    learned_end_of,
    note,
    screen,
    start_follows,
    take_slot,
)

# An event as kernels take it: its trip id's hash, time, offset from UTC, latitude and longitude.
Event = tuple[int, int, int, float, float]
# The verdict, the trip's slot, whether the event is late, trips newly lost, whether to grow.
Outcome = tuple[int, int, bool, int, bool]

_PREVIOUS_END_SEARCH = 32


@kernel
def start_trip(
    settings: Table, buffer: Buffer, history: Table, event: Event, is_real: bool
) -> Outcome:
    """Open a trip and write its forecast. A what-if start is not real, and is never refused."""
    rules, tables = settings[0], carve(buffer)
    head, forecast = tables.head[0], tables.forecast[0]
    key, time_us, utc_offset_s, lat, lon = event
    verdict = screen(rules, tables, history, START, key, time_us) if is_real else ACCEPTED
    if verdict != ACCEPTED:
        return verdict, NO_SLOT, False, 0, False
    own_end_us = learned_end_of(rules, tables, history, key, time_us) if is_real else 0
    if own_end_us:
        note(rules, tables, START, key, time_us, own_end_us)
        return LATE_START, NO_SLOT, True, 0, is_cramped(rules, buffer, head)

    is_late, overdue = advance_clock(rules, tables, time_us)
    slot, evicted = take_slot(rules, tables)
    head.starts_seen += 1
    trip = tables.open_trips[slot]
    trip.trip_key, trip.start_us, trip.utc_offset_s = key, time_us, utc_offset_s
    trip.sequence, trip.began = head.starts_seen, head.trips_seen
    if math.isnan(lat):
        origin, traits = _previous_end(history, time_us)
    else:
        origin, traits = to_point(lat, lon), HAS_ORIGIN | OWN_ORIGIN
    trip.start_x, trip.start_y, trip.start_z = origin
    trip.traits = traits | HAS_START | IS_OPEN

    work = np.zeros((WORK_ROWS, max(head.places, head.oracle_places)), np.float64)
    source = source_of(rules, tables, origin) if traits else NOWHERE
    list_served(rules, tables, serve(rules, tables, source, work), work)
    trip.source_id = forecast.source_id = tables.places[source].id
    forecast.time_us, forecast.utc_offset_s = time_us, utc_offset_s
    forecast.trips_seen, forecast.slot = head.trips_seen, slot
    copy_pick(tables)
    trip.regret_pick_lat, trip.regret_pick_lon = trip.pick_lat, trip.pick_lon
    # Regret depends on the source and not on the end, so it is known already.
    regret = _regret_served(rules, tables, history, origin, traits, work)
    trip.total_regret, trip.distribution_regret = regret
    return ACCEPTED, slot, is_late, overdue + evicted, is_cramped(rules, buffer, head)


@kernel
def end_trip(
    settings: Table, buffer: Buffer, rows: Table, event: Event, report: Floats, changes: Table
) -> tuple[Outcome, tuple[int, int, int]]:
    """Close a trip and learn it into the last of `rows`, which follows the history.

    Also returns its source's id, its end's, and the time of its start. `report` gets the fields
    of an `outputs.Ending` that are floats, and `changes` the log of merged and dropped places.
    """
    rules, tables, history, trip = settings[0], carve(buffer), rows[:-1], rows[len(rows) - 1]
    head = tables.head[0]
    key, time_us, _, lat, _ = event
    verdict = screen(rules, tables, history, END, key, time_us)
    if verdict != ACCEPTED:
        return (verdict, NO_SLOT, False, 0, False), (0, 0, 0)
    slot = find_open_trip(tables, key, time_us)
    if slot == NO_SLOT and start_follows(rules, tables, history, key, time_us):
        note(rules, tables, END, key, time_us, 0)
        return (END_BEFORE_START, slot, False, 0, is_cramped(rules, buffer, head)), (0, 0, 0)

    _describe(rules, tables, history, event, slot, trip)
    if slot != NO_SLOT:
        tables.open_trips[slot].traits &= ~IS_OPEN
        head.open_trips -= 1
    is_late, lost = advance_clock(rules, tables, time_us)
    if math.isnan(lat) or _is_too_short(rules, trip):
        note(rules, tables, END, key, time_us, 0)
        if slot != NO_SLOT:
            note(rules, tables, START, trip.trip_key, trip.start_us, 0)
        verdict = NO_POSITION if math.isnan(lat) else TOO_SHORT
        return (verdict, slot, is_late, lost, is_cramped(rules, buffer, head)), (0, 0, 0)

    if slot == NO_SLOT:
        work = np.zeros((WORK_ROWS, max(head.places, head.oracle_places)), np.float64)
        origin, traits = start_of(trip), trip.traits & HAS_ORIGIN
        source = source_of(rules, tables, origin) if traits else NOWHERE
        serve(rules, tables, source, work)
        source_id = tables.places[source].id
        report[0], report[1] = _regret_served(rules, tables, history, origin, traits, work)
        report[4] = report[5] = report[6] = math.nan
    else:
        opened = tables.open_trips[slot]
        source_id = opened.source_id
        report[0], report[1] = opened.total_regret, opened.distribution_regret
        report[4] = distance_m(end_of(trip), to_point(opened.pick_lat, opened.pick_lon))
        regret_pick = to_point(opened.regret_pick_lat, opened.regret_pick_lon)
        report[5], report[6] = distance_m(end_of(trip), regret_pick), opened.hit_probability
    head.total_regret += report[0]
    head.distribution_regret += report[1]
    report[2], report[3] = head.total_regret, head.distribution_regret

    changes[0, 0] = 0
    source_id, place_id = learn_trip(rules, tables, trip, source_id, changes, 0)
    for other in range(len(tables.open_trips)):
        under_way = tables.open_trips[other]
        under_way.source_id = follow(under_way.source_id, changes, 0)
    outcome = ACCEPTED, slot, is_late, lost, is_cramped(rules, buffer, head)
    return outcome, (source_id, place_id, trip.start_us)


@inner
def _describe(
    rules: Record, tables: Tables, history: Table, event: Event, slot: int, trip: Record
) -> None:
    """Fill a history row from an end and, if it has one, its open trip."""
    key, time_us, utc_offset_s, lat, lon = event
    trip.end_x, trip.end_y, trip.end_z = to_point(lat, lon)
    trip.end_us = time_us
    if slot == NO_SLOT:
        origin, traits = _previous_end(history, time_us)
        trip.trip_key, trip.start_us, trip.utc_offset_s = key, time_us, utc_offset_s
        trip.overtaken = 0
    else:
        opened = tables.open_trips[slot]
        origin, traits = start_of(opened), opened.traits & (HAS_START | HAS_ORIGIN | OWN_ORIGIN)
        trip.trip_key, trip.start_us = opened.trip_key, opened.start_us
        trip.utc_offset_s = opened.utc_offset_s
        trip.overtaken = min(tables.head[0].trips_seen - opened.began, 0xFFFF)
    trip.start_x, trip.start_y, trip.start_z = origin
    if time_us - trip.start_us > rules.max_trip_us:
        traits |= OVERLONG
    trip.traits = traits | ANONYMOUS_END if key == NO_KEY else traits


@inner
def _previous_end(history: Table, time_us: int) -> tuple[Point, int]:
    """Where the vehicle last stopped before that time, and HAS_ORIGIN if that is known."""
    best = -1
    for row in range(max(len(history) - _PREVIOUS_END_SEARCH, 0), len(history)):
        end_us = history[row].end_us
        if end_us <= time_us and (best < 0 or end_us >= history[best].end_us):
            best = row
    if best < 0:
        return (0.0, 0.0, 0.0), 0
    return end_of(history[best]), HAS_ORIGIN


@inner
def _is_too_short(rules: Record, trip: Record) -> bool:
    if trip.traits & HAS_START and trip.end_us - trip.start_us < rules.min_trip_us:
        return True
    metres = distance_m(start_of(trip), end_of(trip))
    return bool(trip.traits & HAS_ORIGIN != 0 and metres < rules.min_trip_metres)


@inner
def _regret_served(
    rules: Record, tables: Tables, history: Table, origin: Point, has_origin: int, work: Floats
) -> tuple[float, float]:
    source, count = NOWHERE, tables.head[0].oracle_places
    if has_origin:
        ends, places, ratio = tables.ends, tables.oracle_places, rules.source_ratio
        source = oracle_source(history, ends, places, count, origin, ratio, work[SPARE])
    return score(tables, source, work)
