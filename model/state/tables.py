"""All that changes in a vehicle lies in one buffer, which kernels see as a set of tables.

One buffer is cheap to hand to a kernel, to load, and to compare with what was stored. It begins
with the offset of each table. A table has spare rows; the head says how many are in use.
"""

import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tripcast.model.jit.compiling import borrowed, inner, kernel
from tripcast.model.state.records import (
    CENTROID,
    DESTINATION,
    END,
    FORECAST,
    HEAD,
    LINK,
    LONE_POINT,
    MAX_LISTED,
    NOTE,
    OPEN_TRIP,
    ORACLE_PLACE,
    PLACE,
    Floats,
    Record,
    Table,
)

Buffer: TypeAlias = NDArray[np.uint8]


class Tables(NamedTuple):
    head: Table  # One row.
    forecast: Table  # One row.
    destinations: Table
    predictor_state: Floats  # A history predictor's own numbers, zero at first.
    open_trips: Table
    memos: Floats  # A history predictor's `memo_size` numbers for each row of `open_trips`.
    places: Table
    centroids: Table
    lone_points: Table
    links: Table
    rounds: Table  # As `links`, but the target is the place that was newest at the time.
    ends: Table  # Row for row beside the history.
    oracle_places: Table
    oracle_links: Table  # Sorted by source.
    notes: Table  # A ring.


_FLOAT = np.dtype("<f8")
_OFFSET = np.dtype("<i8")
ROW_TYPES = (
    *(HEAD, FORECAST, DESTINATION, _FLOAT, OPEN_TRIP, _FLOAT, PLACE, CENTROID, LONE_POINT),
    *(LINK, LINK, END, ORACLE_PLACE, LINK, NOTE),
)
_ROW_BYTES = tuple(row.itemsize for row in ROW_TYPES)
HEAD_OFFSET = (len(ROW_TYPES) + 1) * _OFFSET.itemsize
FORECAST_OFFSET = HEAD_OFFSET + HEAD.itemsize
DESTINATIONS_OFFSET = FORECAST_OFFSET + FORECAST.itemsize


@inner
def carve(buffer: Buffer) -> Tables:
    """Views of the buffer's tables. Free inside a kernel, but some microseconds in Python."""
    buffer = borrowed(buffer)
    at = buffer[:HEAD_OFFSET].view(_OFFSET)
    return Tables(
        buffer[at[0] : at[1]].view(HEAD),
        buffer[at[1] : at[2]].view(FORECAST),
        buffer[at[2] : at[3]].view(DESTINATION),
        buffer[at[3] : at[4]].view(_FLOAT),
        buffer[at[4] : at[5]].view(OPEN_TRIP),
        buffer[at[5] : at[6]].view(_FLOAT),
        buffer[at[6] : at[7]].view(PLACE),
        buffer[at[7] : at[8]].view(CENTROID),
        buffer[at[8] : at[9]].view(LONE_POINT),
        buffer[at[9] : at[10]].view(LINK),
        buffer[at[10] : at[11]].view(LINK),
        buffer[at[11] : at[12]].view(END),
        buffer[at[12] : at[13]].view(ORACLE_PLACE),
        buffer[at[13] : at[14]].view(LINK),
        buffer[at[14] : at[15]].view(NOTE),
    )


def table_in(buffer: Buffer, name: str) -> Table:
    """One of the buffer's tables, for Python to read."""
    table = Tables._fields.index(name)
    start, stop = struct.unpack_from("<2q", buffer.data, table * _OFFSET.itemsize)
    return np.frombuffer(buffer.data[start:stop], ROW_TYPES[table])


def allocate(rows: Sequence[int], content: Buffer | None = None) -> Buffer:
    """A buffer with that many rows in each table, holding as much of `content` as fits."""
    sizes = (-(-count * row.itemsize // 8) * 8 for count, row in zip(rows, ROW_TYPES, strict=True))
    offsets = list(accumulate(sizes, initial=HEAD_OFFSET))
    buffer = np.zeros(offsets[-1], np.uint8)
    buffer[:HEAD_OFFSET].view(_OFFSET)[:] = offsets
    if content is not None:
        old, new = content.data, buffer.data
        before = content[:HEAD_OFFSET].view(_OFFSET).tolist()
        for table in range(len(rows)):
            size = min(before[table + 1] - before[table], offsets[table + 1] - offsets[table])
            source, target = before[table], offsets[table]
            new[target : target + size] = old[source : source + size]
    return buffer


def capacities(buffer: Buffer) -> list[int]:
    at = buffer[:HEAD_OFFSET].view(_OFFSET).tolist()
    return [(at[table + 1] - at[table]) // row.itemsize for table, row in enumerate(ROW_TYPES)]


@inner
def rows_needed(rules: Record, head: Record) -> tuple[int, ...]:
    """For each table, the rows that are enough whatever the next event is."""
    slots = min(head.open_trips + 1, rules.max_open_trips)
    # A sixth of the circle around an end holds under `min_points` lone points, as they are all
    # neighbours. That bounds how many the end can promote.
    promoted = min(head.lone_points, 6 * rules.min_points) + 1
    return (
        1,
        1,
        MAX_LISTED,
        0,
        slots,
        slots * rules.memo_size,
        head.places + promoted,
        head.centroids + promoted,
        head.lone_points + 1,
        head.links + 2,
        head.rounds + 2 * rules.counts_rounds,
        head.trips_seen - head.first_trip + 1,
        head.oracle_places + 1,
        head.oracle_links + 0,
        min(head.notes_made + 2, max_notes(rules)),
    )


@inner
def max_notes(rules: Record) -> int:
    return 2 * int(rules.max_history_trips)


@inner
def is_cramped(rules: Record, buffer: Buffer, head: Record) -> bool:
    """Kernels check no bounds, so the buffer must grow before the next event if this is true."""
    at = buffer[:HEAD_OFFSET].view(_OFFSET)
    needed = rows_needed(rules, head)
    cramped = False
    for table in range(len(needed)):
        cramped |= needed[table] * _ROW_BYTES[table] > at[table + 1] - at[table]
    return cramped


@kernel
def measure(rules: Table, buffer: Buffer) -> tuple[int, ...]:
    return rows_needed(rules[0], carve(buffer).head[0])
