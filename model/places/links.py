"""Sparse counts of trips from place to place: what every count predictor learns."""

from ...jit.compiling import inner
from ...jit.rows import Floats, Rows
from ..state.params import Params
from ..state.records import NOWHERE, Link
from ..state.tables import Tables


@inner
def count_trip(params: Params, tables: Tables, source: int, target: int) -> None:
    """Count a trip in its source's row, and in the row over all trips."""
    head = tables.head[0]
    for row in (source, NOWHERE):
        head.links = _add(tables.links, head.links, row, target, 1)
        if params.counts_rounds:
            head.rounds = _add(tables.rounds, head.rounds, row, head.places - 1, 1)
        if row == NOWHERE:
            break


@inner
def read_row(links: Rows[Link], used: int, source: int, trips: Floats) -> None:
    for target in range(len(trips)):
        trips[target] = 0.0
    for index in range(used):
        if links[index].source == source:
            trips[links[index].target] = links[index].trips


@inner
def renumbered(place: int, gone: int, heir: int) -> int:
    """A place's index once the row `gone` is removed and the earlier `heir` has taken over."""
    if place == gone:
        return heir
    return place - 1 if place > gone else place


@inner
def fold_place(links: Rows[Link], used: int, gone: int, row_heir: int, column_heir: int) -> int:
    """Add a place's row and column to its heirs', and return how many links are left.

    With NOWHERE as its heir the row is dropped, since the row over all trips has it already.
    """
    kept = used
    for index in range(used - 1, -1, -1):
        link = links[index]
        source, target, trips = link.source, link.target, link.trips
        link.source = renumbered(source, gone, row_heir)
        link.target = renumbered(target, gone, column_heir)
        if source == gone and row_heir == NOWHERE:
            trips = 0
        if source == gone or target == gone:  # Set it aside, behind those that stay as they are.
            kept -= 1
            source, target, last = link.source, link.target, links[kept]
            link.source, link.target, link.trips = last.source, last.target, last.trips
            last.source, last.target, last.trips = source, target, trips
    for index in range(kept, used):
        link = links[index]
        if link.trips:
            kept = _add(links, kept, link.source, link.target, link.trips)
    return kept


@inner
def _add(links: Rows[Link], used: int, source: int, target: int, trips: int) -> int:
    for index in range(used):
        if links[index].source == source and links[index].target == target:
            links[index].trips += trips
            return used
    link = links[used]
    link.source, link.target, link.trips = source, target, trips
    return used + 1
