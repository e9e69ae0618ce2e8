"""All that changes in a vehicle lies in one buffer, which kernels see as a set of tables.

One buffer is cheap to hand to a kernel, to load, and to compare with what was stored. It begins
with the offset of each table. A table has spare rows; the head says how many are in use. The
predictor's own tables follow the ones here.
"""

from collections import namedtuple
from typing import Annotated, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from ...jit.compiling import inner, kernel
from ...jit.primitives import splitter
from ...jit.rows import Row, Rows
from .params import Params
from .records import (
    MAX_LISTED,
    Centroid,
    DestinationRow,
    End,
    Head,
    LatestPrediction,
    Link,
    LonePoint,
    Note,
    OpenTripRow,
    OraclePlace,
    PlaceRow,
)
from .sections import (
    COUNTERS,
    COUNTS,
    LEDGER,
    ORACLE,
    PLACES,
    PREDICTION,
    SectionSchema,
)

Buffer: TypeAlias = NDArray[np.uint8]


class Kept(NamedTuple):
    """How a table is kept: its section, and how it grows."""

    section: SectionSchema
    rows: int  # In a new vehicle.
    spare: int = 0  # Rows to add beyond a quarter when it grows. With 0 it gets what it needs.


class Tables(NamedTuple):
    """Every table of the buffer, declared once: its rows, its section and how it grows."""

    head: Annotated[Rows[Head], Kept(COUNTERS, rows=1)]
    latest: Annotated[Rows[LatestPrediction], Kept(PREDICTION, rows=1)]
    destinations: Annotated[Rows[DestinationRow], Kept(PREDICTION, rows=MAX_LISTED)]
    open_trips: Annotated[Rows[OpenTripRow], Kept(LEDGER, rows=2)]
    # A ring.
    notes: Annotated[Rows[Note], Kept(LEDGER, rows=2, spare=4)]
    places: Annotated[Rows[PlaceRow], Kept(PLACES, rows=8, spare=4)]
    centroids: Annotated[Rows[Centroid], Kept(PLACES, rows=8, spare=8)]
    lone_points: Annotated[Rows[LonePoint], Kept(PLACES, rows=16, spare=16)]
    # Row for row beside the history.
    ends: Annotated[Rows[End], Kept(PLACES, rows=32, spare=32)]
    links: Annotated[Rows[Link], Kept(COUNTS, rows=32, spare=32)]
    # As `links`, but the target is the place that was newest at the time.
    rounds: Annotated[Rows[Link], Kept(COUNTS, rows=32, spare=32)]
    oracle_places: Annotated[Rows[OraclePlace], Kept(ORACLE, rows=1)]
    # Sorted by source.
    oracle_links: Annotated[Rows[Link], Kept(ORACLE, rows=0)]


ROW_OF: dict[str, type[Row]] = {
    name: get_args(hint.__origin__)[0] for name, hint in Tables.__annotations__.items()
}
KEPT: dict[str, Kept] = {name: get_args(hint)[1] for name, hint in Tables.__annotations__.items()}
_ROW_BYTES = tuple(row.DTYPE.itemsize for row in ROW_OF.values())

# Views of a buffer's tables. Free inside a kernel, but some microseconds in Python.
tables_in = splitter(Tables, list(ROW_OF.values()))

RowCounts = namedtuple("RowCounts", Tables._fields)  # type: ignore[misc]


@inner
def rows_needed(params: Params, head: Head) -> tuple[int, ...]:
    """For each table, the rows that are enough whatever the next event is."""
    # A sixth of the circle around an end holds under `min_points` lone points, as they are all
    # neighbours. That bounds how many the end can promote.
    promoted = min(head.lone_points, 6 * params.min_points) + 1
    return RowCounts(  # type: ignore[call-arg]
        head=1,
        latest=1,
        destinations=MAX_LISTED,
        open_trips=min(head.open_trips + 1, params.max_open_trips),
        notes=min(head.notes_made + 2, max_notes(params)),
        places=head.places + promoted,
        centroids=head.centroids + promoted,
        lone_points=head.lone_points + 1,
        ends=head.trips_seen - head.first_trip + 1,
        links=head.links + 2,
        rounds=head.rounds + 2 * params.counts_rounds,
        oracle_places=head.oracle_places + 1,
        oracle_links=np.int64(head.oracle_links),
    )


@inner
def max_notes(params: Params) -> int:
    return 2 * params.max_history_trips


@inner
def is_cramped(params: Params, buffer: Buffer, head: Head) -> bool:
    """Kernels check no bounds, so the buffer must grow before the next event if this is true."""
    offsets = buffer.view(np.int64)
    needed = rows_needed(params, head)
    cramped = False
    for table in range(len(needed)):
        cramped |= needed[table] * _ROW_BYTES[table] > offsets[table + 1] - offsets[table]
    return cramped


@kernel
def measure(params: Rows[Params], buffer: Buffer) -> tuple[int, ...]:
    return rows_needed(params[0], tables_in(buffer).head[0])
