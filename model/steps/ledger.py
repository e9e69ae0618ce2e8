"""Which events a vehicle has seen, and which open trip an end belongs to."""

from ...jit.compiling import inner, kernel
from ...jit.rows import Rows
from ..state.params import Params
from ..state.records import ANONYMOUS_END, COUNTED_LOST, HAS_START, IS_OPEN, Trip
from ..state.tables import Buffer, Tables, max_notes, tables_in

# Verdicts on an event.
ACCEPTED, REPEAT, TOO_OLD, LATE_START, END_BEFORE_START, NO_POSITION, TOO_SHORT = range(7)

START, END = 0, 1
NO_KEY = 0
NO_SLOT = -1

_HOUR_US = 3_600_000_000
_NEVER_US = 2**62
_WITNESSES = 3
# Just under the 1,024 weeks by which a GPS receiver's date rolls over.
_ROLLOVER_US = 19 * 365 * 24 * _HOUR_US


@inner
def screen(
    params: Params, tables: Tables, history: Rows[Trip], kind: int, key: int, time_us: int
) -> int:
    """REPEAT, TOO_OLD or ACCEPTED."""
    head = tables.head[0]
    if time_us > head.newest_us:
        return ACCEPTED
    if remembers(params, tables, history, kind, key, time_us, time_us):
        return REPEAT

    # One trip with a wrong clock must not shut out all later ones, so several have to agree.
    recent_us = _NEVER_US
    for row in range(max(len(history) - _WITNESSES, 0), len(history)):
        recent_us = min(recent_us, history[row].start_us)
    max_age_us = params.max_age_us
    if len(history) < _WITNESSES:
        max_age_us = max(max_age_us, _ROLLOVER_US)
    if len(history) and recent_us - time_us > max_age_us:
        return TOO_OLD

    if head.trips_seen > params.max_history_trips:  # It may be the repeat of a forgotten event.
        for row in range(_first_remembered(params, history), len(history)):
            if time_us > history[row].end_us:
                return ACCEPTED
        return TOO_OLD
    return ACCEPTED


@inner
def remembers(
    params: Params,
    tables: Tables,
    history: Rows[Trip],
    kind: int,
    key: int,
    from_us: int,
    to_us: int,
) -> bool:
    """Whether an event of that kind and trip id has come with a time in that closed range."""
    for row in range(len(history) - 1, _first_remembered(params, history) - 1, -1):
        trip = history[row]
        if kind == START:
            if (
                from_us <= trip.start_us <= to_us
                and trip.trip_key == key
                and trip.traits & HAS_START
            ):
                return True
        elif from_us <= trip.end_us <= to_us and _end_key(trip) == key:
            return True
    for slot in range(len(tables.open_trips) if kind == START else 0):
        held = tables.open_trips[slot]
        if held.traits & IS_OPEN and held.trip_key == key and from_us <= held.start_us <= to_us:
            return True
    for index in range(min(tables.head[0].notes_made, max_notes(params))):
        noted = tables.notes[index]
        if from_us <= noted.time_us <= to_us and noted.trip_key == key and noted.kind == kind:
            return True
    return False


@inner
def start_follows(
    params: Params, tables: Tables, history: Rows[Trip], key: int, end_us: int
) -> bool:
    """Whether a start with this end's id is dated up to an hour after it."""
    until_us = end_us + _HOUR_US
    return key != NO_KEY and remembers(params, tables, history, START, key, end_us + 1, until_us)


@inner
def note(
    params: Params, tables: Tables, kind: int, key: int, time_us: int, own_end_us: int
) -> None:
    """Remember an event that will be in neither the history nor the open trips."""
    head = tables.head[0]
    noted = tables.notes[head.notes_made % max_notes(params)]
    noted.kind, noted.trip_key, noted.time_us, noted.own_end_us = kind, key, time_us, own_end_us
    head.notes_made += 1
    head.newest_us = max(head.newest_us, time_us)


@inner
def learned_end_of(
    params: Params, tables: Tables, history: Rows[Trip], key: int, start_us: int
) -> int:
    """The time of the end that was learned without this start and would have closed it, or 0."""
    head, found_us = tables.head[0], 0
    if start_us > head.newest_us:
        return 0
    for row in range(_first_remembered(params, history), len(history)):
        trip = history[row]
        length_us = trip.end_us - start_us
        if trip.traits & HAS_START or length_us < 0 or 0 < found_us <= trip.end_us:
            continue
        if trip.trip_key == NO_KEY:  # On a tie, such an end belongs to the trip before.
            is_its_own = 0 < length_us <= params.max_trip_us
        else:
            is_its_own = trip.trip_key == key and length_us <= params.max_age_us
        for index in range(min(head.notes_made, max_notes(params)) if is_its_own else 0):
            noted = tables.notes[index]
            if noted.own_end_us == trip.end_us and trip.trip_key in (NO_KEY, noted.trip_key):
                is_its_own = False  # Another late start has claimed it.
        if is_its_own:
            found_us = trip.end_us
    return found_us


@inner
def find_open_trip(tables: Tables, key: int, end_us: int) -> int:
    """The latest open trip with that id (any, if it has none) that did not start after the end."""
    trips, found = tables.open_trips, NO_SLOT
    for slot in range(len(trips)):
        trip = trips[slot]
        if (
            not trip.traits & IS_OPEN
            or trip.start_us > end_us
            or key not in (NO_KEY, trip.trip_key)
        ):
            continue
        if (
            found == NO_SLOT
            or trip.start_us > trips[found].start_us
            or (trip.start_us == trips[found].start_us and trip.sequence > trips[found].sequence)
        ):
            found = slot
    return found


@inner
def take_slot(params: Params, tables: Tables) -> tuple[int, int]:
    """A row for one more open trip, and how many trips were lost to make room."""
    head, trips = tables.head[0], tables.open_trips
    if head.open_trips < params.max_open_trips:
        head.open_trips += 1
        slot = 0
        while trips[slot].traits & IS_OPEN:
            slot += 1
        return slot, 0
    oldest = 0
    for slot in range(params.max_open_trips):
        if trips[slot].sequence < trips[oldest].sequence:
            oldest = slot
    note(params, tables, START, trips[oldest].trip_key, trips[oldest].start_us, 0)
    return oldest, 0 if trips[oldest].traits & COUNTED_LOST else 1


@inner
def advance_clock(params: Params, tables: Tables, time_us: int) -> tuple[bool, int]:
    """Whether an accepted event is late, and how many open trips it shows to be lost.

    A lost trip stays open, since an end that does come still teaches its place.
    """
    head = tables.head[0]
    # A clock that is far ahead of this event was set by a wrong time, and is put back.
    is_late = 0 < head.clock_us - time_us <= params.max_age_us
    if not is_late:
        head.clock_us = time_us
    head.newest_us = max(head.newest_us, time_us)
    lost = 0
    for slot in range(len(tables.open_trips)):
        trip = tables.open_trips[slot]
        is_awaited = trip.traits & (IS_OPEN | COUNTED_LOST) == IS_OPEN
        if is_awaited and time_us - trip.start_us > params.max_trip_us:
            trip.traits |= COUNTED_LOST
            lost += 1
    return is_late, lost


@kernel
def is_stale(
    params_row: Rows[Params], buffer: Buffer, history: Rows[Trip], kind: int, key: int, at_us: int
) -> bool:
    return screen(params_row[0], tables_in(buffer), history, kind, key, at_us) != ACCEPTED


@kernel
def has_partner(
    params_row: Rows[Params], buffer: Buffer, kind: int, key: int, time_us: int
) -> bool:
    """For a start, whether an earlier trip's end is due. For an end, whether its start is here."""
    tables = tables_in(buffer)
    first, stop = 0, len(tables.open_trips)
    if kind == END:
        first = find_open_trip(tables, key, time_us)
        if first == NO_SLOT or key != NO_KEY:
            return first != NO_SLOT
        stop = first + 1
    for slot in range(first, stop):
        trip = tables.open_trips[slot]
        is_latest = trip.sequence == tables.head[0].starts_seen
        is_recent = abs(time_us - trip.start_us) <= params_row[0].max_trip_us
        if trip.traits & IS_OPEN and (is_latest or is_recent):
            return True
    return False


@inner
def _end_key(trip: Trip) -> int:
    return NO_KEY if trip.traits & ANONYMOUS_END else trip.trip_key


@inner
def _first_remembered(params: Params, history: Rows[Trip]) -> int:
    # Older rows linger until the next refit, for the oracle's sake alone.
    return max(len(history) - params.max_history_trips, 0)
