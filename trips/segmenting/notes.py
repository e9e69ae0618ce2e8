"""What a log says of its fixes that their packed rows have no room for."""

from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.fix_rows import Fixes
from ...schemas.times import SECOND_US
from ..columns import Flags

# A trip whose positions are blanked half-way is cut at its last visible fix, this long before.
_BLANKED_REACH_US = 120 * SECOND_US

Instants = NDArray[np.complex128]


class FixNotes:
    """Which fixes are private, and what each carries. Add all before the first question.

    It holds nothing for a fix that is neither, so only a log with such columns costs memory.
    """

    def __init__(self) -> None:
        self._private: list[Instants] = [np.empty(0, complex)]
        self._blanked: list[Instants] = []
        self._carrying: list[Instants] = []
        self._texts: list[pa.Array] = []

    def add(self, fixes: Fixes, private: Flags, carried: pa.Array) -> None:
        if private.any():
            self._private.append(_instants(fixes[private]))
            self._blanked.append(_instants(fixes[private & np.isnan(fixes["lat"])]))
        if carried.null_count < len(carried):
            self._carrying.append(_instants(fixes))
            self._texts.append(carried.dictionary_encode())

    def are_private(self, fixes: Fixes) -> Flags:
        return _any_between(self._sorted_private[0], _instants(fixes), _instants(fixes))

    def any_private(self, starts: Fixes, ends: Fixes) -> Flags:
        """Whether each of these trips has a private fix."""
        (private, blanked), first, last = self._sorted_private, _instants(starts), _instants(ends)
        goes_dark = _any_between(blanked, last, last + 1j * _BLANKED_REACH_US)
        return _any_between(private, first, last) | goes_dark

    def carried(self, fixes: Fixes) -> pa.Array:
        """That of the vehicle's latest fix at or before each of these, as JSON or null."""
        if not self._texts:
            return pa.nulls(len(fixes), pa.string())
        instants, texts = self._sorted_carrying
        rows = instants.searchsorted(_instants(fixes), "right") - 1
        is_own = (rows >= 0) & (instants[rows].real == fixes["vehicle"])
        return texts.take(pa.array(rows, mask=~is_own)).cast(pa.string())

    @cached_property
    def _sorted_private(self) -> tuple[Instants, Instants]:
        blanked = np.concatenate([self._private[0], *self._blanked])
        return np.sort(np.concatenate(self._private)), np.sort(blanked)

    @cached_property
    def _sorted_carrying(self) -> tuple[Instants, pa.Array]:
        instants = np.concatenate(self._carrying)
        order = instants.argsort(kind="stable")
        return instants[order], pa.chunked_array(self._texts).combine_chunks().take(order)


def _instants(fixes: Fixes) -> Instants:
    """numpy orders complex numbers by the real part first: here by vehicle, and then by time."""
    return np.asarray(fixes["vehicle"] + 1j * fixes["time_us"], np.complex128)


def _any_between(instants: Instants, firsts: Instants, lasts: Instants) -> Flags:
    return instants.searchsorted(firsts) < instants.searchsorted(lasts, "right")
