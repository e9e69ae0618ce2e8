"""A log of the places that were merged or dropped, so that ids taken earlier can be followed."""

from typing import NamedTuple

import numpy as np

from ...jit.compiling import allocating, inner
from ...jit.rows import Integers, Row, Rows


class Change(Row):
    """One place that is gone, and the place that took over its trips."""

    gone_id: int
    heir_id: int  # NO_ID if the place was dropped.


class ChangeLog(NamedTuple):
    """Room for changes, which a kernel fills in the order that they happen."""

    entries: Rows[Change]
    length: Integers  # One cell: the entries in use.


@allocating
def empty_log(entries: Rows[Change]) -> ChangeLog:
    return ChangeLog(entries, np.zeros(1, np.int64))


@inner
def log_change(log: ChangeLog, gone_id: int, heir_id: int) -> None:
    entry = log.entries[log.length[0]]
    entry.gone_id, entry.heir_id = gone_id, heir_id
    log.length[0] += 1


@inner
def follow(place_id: int, log: ChangeLog, since: int) -> int:
    """What a place is called after the changes that came after the first `since`."""
    for index in range(since, log.length[0]):
        if log.entries[index].gone_id == place_id:
            place_id = log.entries[index].heir_id
    return place_id
