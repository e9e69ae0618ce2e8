"""Live a vehicle's history again, and score each trip against an oracle that knows all of it."""

from typing import NamedTuple

from ...jit.compiling import inner, kernel
from ...jit.rows import Integers, Row, Rows
from ..places.changes import Change, empty_log, follow
from ..places.learning import learn_trip
from ..places.nearness import source_of
from ..predictors.counts.serving import serve, work_for
from ..state.layout import Layout
from ..state.params import Params
from ..state.records import HAS_ORIGIN, NO_ID, NOWHERE, Trip, point_of, start_of
from ..state.tables import Buffer, Tables, tables_in
from .hellinger import score
from .oracle import Oracle

_LAYOUT = Layout()


class Replayed(Row):
    """What the count predictor made of one trip."""

    total: float  # Its regret, and the distribution part of that.
    distribution: float
    pick_x: float  # A vector towards the pick, as it lay at the start; zero if there was none.
    pick_y: float
    pick_z: float
    source_id: int  # As it was called at the start.
    pick_id: int  # As it was called at the end.
    label_id: int  # The place that held the end, right after it was learned.
    changes_seen: int  # The length of the change log at the start.


class Replay(NamedTuple):
    """What each trip scored when the history was learned again."""

    trips: Rows[Replayed]
    buffer: Buffer  # The tables that the last trip left.


def replay(params: Rows[Params], trips: Rows[Trip], began: Integers, oracle: Oracle) -> Replay:
    """`began` says how many trips had been learned when each started.

    `trips` are in the order they were learned; any beyond the oracle's are still under way.
    """
    most = len(oracle.ends) + 2
    rows = dict.fromkeys(("places", "centroids", "lone_points", "ends"), most)
    rows |= {"head": 1, "links": 2 * most, "rounds": 2 * most}
    rows |= {"oracle_places": len(oracle.places), "oracle_links": len(oracle.links)}
    done = Replay(Replayed.zeros(len(trips)), _LAYOUT.allocate(rows))
    _replay(params, trips, began, began.argsort(kind="stable"), oracle, Change.zeros(most), *done)
    return done


@inner
def copy_oracle(tables: Tables, oracle: Oracle) -> None:
    for row in range(len(oracle.ends)):
        tables.ends[row].oracle_place = oracle.ends[row].oracle_place
    for row in range(len(oracle.places)):
        tables.oracle_places[row] = oracle.places[row]
    for row in range(len(oracle.links)):
        tables.oracle_links[row] = oracle.links[row]
    head = tables.head[0]
    head.oracle_places, head.oracle_links = len(oracle.places) - 1, len(oracle.links)
    head.oracle_trips = len(oracle.ends)


@kernel
def _replay(
    params_row: Rows[Params],
    trips: Rows[Trip],
    began: Integers,
    start_order: Integers,
    oracle: Oracle,
    changes: Rows[Change],
    results: Rows[Replayed],
    buffer: Buffer,
) -> None:
    params, tables, log = params_row[0], tables_in(buffer), empty_log(changes)
    tables.head[0].places, tables.places[NOWHERE].id = 1, NO_ID
    copy_oracle(tables, oracle)
    work, started = work_for(len(tables.places)), 0
    for learned in range(len(oracle.ends) + 1):
        while started < len(trips) and began[start_order[started]] == learned:
            row = start_order[started]
            started += 1
            trip, result = trips[row], results[row]
            has_origin = trip.traits & HAS_ORIGIN
            source = source_of(params, tables, start_of(trip)) if has_origin else NOWHERE
            pick = tables.places[serve(params, tables, source, work)]
            result.source_id, result.pick_id = tables.places[source].id, pick.id
            result.pick_x, result.pick_y, result.pick_z = point_of(pick)
            result.total, result.distribution = score(tables, oracle.sources[row], work)
            result.changes_seen = log.length[0]
        if learned < len(oracle.ends):
            trip, result = trips[learned], results[learned]
            since = result.changes_seen
            _, result.label_id = learn_trip(params, tables, trip, result.source_id, log, since)
            result.pick_id = follow(result.pick_id, log, since)
