"""What the kernels of a start and an end give alike."""

from typing import NamedTuple


class Outcome(NamedTuple):
    """What became of an event, whether or not it was accepted."""

    verdict: int  # One of those in ledger.py.
    slot: int  # The trip's row among the open trips, or NO_SLOT.
    is_late: bool
    lost_trips: int  # Open trips that this event showed to be lost.
    is_cramped: bool  # Whether the buffer must grow before the next event.
