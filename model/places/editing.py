"""Add, merge and drop places, and keep everything that refers to them in step."""

from ...jit.compiling import inner
from ...jit.rows import Rows
from ..geo import Point
from ..state.records import NO_ID, NOWHERE, Centroid, End, OraclePlace, PlaceRow
from ..state.tables import Tables
from .changes import ChangeLog, log_change
from .links import fold_place, renumbered


@inner
def add_place(tables: Tables) -> int:
    head = tables.head[0]
    place = tables.places[head.places]
    place.id, place.visits, place.used = head.next_place_id, 0, head.trips_seen
    place.x = place.y = place.z = 0.0
    head.next_place_id += 1
    head.places += 1
    return head.places - 1


@inner
def add_centroid(tables: Tables, place: int, point: Point, radius_m: float) -> int:
    head = tables.head[0]
    centroid = tables.centroids[head.centroids]
    centroid.x, centroid.y, centroid.z = point
    centroid.radius_m, centroid.count, centroid.place = radius_m, 0, place
    head.centroids += 1
    return head.centroids - 1


@inner
def remove_centroid(tables: Tables, index: int) -> None:
    head = tables.head[0]
    head.centroids -= 1
    tables.centroids[index] = tables.centroids[head.centroids]


@inner
def absorb(tables: Tables, index: int, trip: int) -> None:
    """Let a centroid hold the end of that trip."""
    head, centroid = tables.head[0], tables.centroids[index]
    place = tables.places[centroid.place]
    centroid.count += 1
    place.visits += 1
    centroid.used = place.used = head.trips_seen
    shift_position(place, centroid, 1.0)
    if trip >= head.first_trip:
        _hold(tables.oracle_places, tables.ends[trip - head.first_trip], centroid.place)


@inner
def shift_position(place: PlaceRow, towards: PlaceRow | Centroid, weight: float) -> None:
    place.x += weight * towards.x
    place.y += weight * towards.y
    place.z += weight * towards.z


@inner
def remove_place(tables: Tables, gone: int, heir: int, changes: ChangeLog) -> None:
    """Merge a place into an older one, or drop it if the heir is NOWHERE."""
    head, places = tables.head[0], tables.places
    log_change(changes, places[gone].id, places[heir].id)
    if heir != NOWHERE:
        shift_position(places[heir], places[gone], 1.0)
        places[heir].visits += places[gone].visits
    head.places -= 1
    for index in range(gone, head.places):
        places[index] = places[index + 1]

    for index in range(head.centroids - 1, -1, -1):
        centroid = tables.centroids[index]
        centroid.place = renumbered(centroid.place, gone, heir)
        if centroid.place == NOWHERE:
            remove_centroid(tables, index)
    head.links = fold_place(tables.links, head.links, gone, heir, heir)
    # Whenever this place was the newest, all older ones were there too.
    head.rounds = fold_place(tables.rounds, head.rounds, gone, heir, gone - 1)
    for index in range(head.oracle_places):
        oracle_place = tables.oracle_places[index]
        oracle_place.is_stale |= oracle_place.image == gone
        oracle_place.image = renumbered(oracle_place.image, gone, heir)
    for row in range(head.trips_seen - head.first_trip + 1):
        end = tables.ends[row]
        if end.place == gone:
            _hold(tables.oracle_places, end, heir)
        elif end.place > gone:
            end.place -= 1


@inner
def index_of(tables: Tables, place_id: int) -> int:
    if place_id != NO_ID:
        for index in range(1, tables.head[0].places):
            if tables.places[index].id == place_id:
                return index
    return NOWHERE


@inner
def _hold(oracle_places: Rows[OraclePlace], end: End, place: int) -> None:
    end.place = place
    # One more vote for the present image cannot unseat it.
    if end.oracle_place != NOWHERE and oracle_places[end.oracle_place].image != place:
        oracle_places[end.oracle_place].is_stale = 1
