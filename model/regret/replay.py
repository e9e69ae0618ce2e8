"""Live a vehicle's history again, and score each trip against an oracle that knows all of it."""

from typing import NamedTuple

import numpy as np

from tripcast.model.jit.compiling import kernel
from tripcast.model.places.editing import follow
from tripcast.model.places.nearness import source_of
from tripcast.model.predictors.counts.serving import WORK_ROWS, serve
from tripcast.model.regret.hellinger import score
from tripcast.model.regret.oracle import Oracle
from tripcast.model.state.records import HAS_ORIGIN, NO_ID, NOWHERE, Floats, Table, start_of
from tripcast.model.state.tables import Buffer, allocate, carve
from tripcast.model.steps.learner import learn_trip

# Columns of `Replay.ids` and `Replay.values`.
SOURCE, PICK, LABEL, _CHANGES_SEEN = range(4)
TOTAL, DISTRIBUTION, PICK_X = range(3)


class Replay(NamedTuple):
    """A row for each trip, and the state that the last one left."""

    ids: Table  # Its source when it started, and its pick and its label once it had ended.
    values: Floats  # Its regret, and a vector towards its pick.
    buffer: Buffer
    changes: Table


def replay(rules: Table, trips: Table, began: Table, oracle: Oracle) -> Replay:
    """`began` says how many trips had been learned when each started.

    `trips` are in the order they were learned; any beyond the oracle's are still under way.
    """
    most = len(oracle.ends) + 2
    oracle_rows = len(oracle.places), len(oracle.links)
    done = Replay(
        np.zeros((len(trips), 4), np.int64),
        np.zeros((len(trips), 5), np.float64),
        allocate((1, 0, 0, 0, 0, 0, most, most, most, 2 * most, 2 * most, most, *oracle_rows, 0)),
        np.zeros((most, 2), np.int64),
    )
    _replay(rules, trips, began, began.argsort(kind="stable"), *oracle, *done)
    return done


@kernel
def _replay(
    settings: Table,
    trips: Table,
    began: Table,
    start_order: Table,
    ends: Table,
    oracle_places: Table,
    oracle_links: Table,
    oracle_sources: Table,
    ids: Table,
    values: Floats,
    buffer: Buffer,
    changes: Table,
) -> None:
    rules, tables = settings[0], carve(buffer)
    head = tables.head[0]
    head.places, tables.places[NOWHERE].id = 1, NO_ID
    head.oracle_places = len(oracle_places) - 1
    for row in range(len(ends)):
        tables.ends[row].oracle_place = ends[row].oracle_place
    for row in range(len(oracle_places)):
        tables.oracle_places[row] = oracle_places[row]
    for row in range(len(oracle_links)):
        tables.oracle_links[row] = oracle_links[row]

    work = np.zeros((WORK_ROWS, len(tables.places)), np.float64)
    started = 0
    for learned in range(len(ends) + 1):
        while started < len(trips) and began[start_order[started]] == learned:
            row = start_order[started]
            started += 1
            has_origin = trips[row].traits & HAS_ORIGIN
            source = source_of(rules, tables, start_of(trips[row])) if has_origin else NOWHERE
            pick = tables.places[serve(rules, tables, source, work)]
            ids[row, SOURCE], ids[row, PICK] = tables.places[source].id, pick.id
            ids[row, _CHANGES_SEEN] = changes[0, 0]
            values[row, TOTAL], values[row, DISTRIBUTION] = score(tables, oracle_sources[row], work)
            values[row, PICK_X], values[row, PICK_X + 1] = pick.x, pick.y
            values[row, PICK_X + 2] = pick.z
        if learned < len(ends):
            source_id, since = ids[learned, SOURCE], ids[learned, _CHANGES_SEEN]
            _, label = learn_trip(rules, tables, trips[learned], source_id, changes, since)
            ids[learned, LABEL] = label
            ids[learned, PICK] = follow(ids[learned, PICK], changes, since)
