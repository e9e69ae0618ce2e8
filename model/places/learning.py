"""What one trip teaches the places and the counts, in the stream and in hindsight alike."""

from ...jit.compiling import inner
from ..state.params import Params
from ..state.records import OVERLONG, Trip, end_of
from ..state.tables import Tables
from .changes import ChangeLog, follow
from .clustering import learn_end
from .editing import index_of
from .links import count_trip


@inner
def learn_trip(
    params: Params, tables: Tables, trip: Trip, source_id: int, changes: ChangeLog, since: int
) -> tuple[int, int]:
    """Update the places, then count the trip over the new states. Return its two place ids.

    `source_id` is as it was when the change log had `since` entries.
    """
    place = learn_end(params, tables, end_of(trip), trip.end_us, changes)
    source_id = follow(source_id, changes, since)
    if not trip.traits & OVERLONG:
        count_trip(params, tables, index_of(tables, source_id), place)
    tables.head[0].trips_seen += 1
    return source_id, tables.places[place].id
