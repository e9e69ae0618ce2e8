"""The two sets of rules, behind one interface."""

from collections.abc import Callable
from typing import NamedTuple

from ...jit.rows import Table
from . import auto, paper, records


class Machine(NamedTuple):
    """`advance(tracks, fixes, then, stops, limits, events, counts)` takes a vehicle's next fixes.

    The vehicle's state is `tracks[0]`, and `tracks[1]` is scratch space. What follows from the
    fixes is added to `events`. With `TELL_PATIENCE` for `then`, the result is the microseconds of
    silence that settle all that is pending, or `NO_PATIENCE`.
    """

    advance: Callable[..., int]
    new_tracks: Callable[[int], Table]
    # A track as it is saved, and the reverse.
    pack: Callable[[bytes], bytes]
    unpack: Callable[[bytes], bytes]
    # The first byte of a saved state. A change to a track's layout needs a new one.
    state_format: int


MACHINES = {
    "auto": Machine(auto.advance, records.new_tracks, records.trimmed, records.padded, 5),
    "paper": Machine(paper.advance, paper.new_tracks, bytes, bytes, 4),
}
