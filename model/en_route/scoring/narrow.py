"""Candidates as a trip keeps them, in memory and stored: from `prior` on, in half precision."""

from typing import Annotated, cast

import numpy as np

from ....jit.compiling import allocating
from ....jit.rows import Row, Rows, Table
from .candidates import CANDIDATE, CandidateEnd

_EXACT, _WIDTH = CandidateEnd.column("prior"), CandidateEnd.width()
_HALVED = _WIDTH - _EXACT
# By a half's sign and exponent, what each unit of its significand is worth.
_UNITS = np.outer([1.0, -1.0], 2.0 ** (np.maximum(np.arange(32), 1) - 25)).ravel()


class NarrowCandidate(Row):
    """The bits of a `CandidateEnd`'s fields, since kernels have no type for halves."""

    exact: Annotated[Table, ("u8", (_EXACT,))]
    halved: Annotated[Table, ("u2", (_HALVED,))]


# numpy converts two arrays a row far faster than it does as many fields.
_WIDE, _NARROW, _STORED = (
    np.dtype([("exact", "<u8", (_EXACT,)), ("halved", kind, (_HALVED,))], align=is_aligned)
    for kind, is_aligned in (("f8", True), ("f2", True), ("<f2", False))
)


def narrowed(rows: Rows[CandidateEnd]) -> Rows[NarrowCandidate]:
    return _as_narrow(np.frombuffer(rows, _WIDE))


def widened(rows: Rows[NarrowCandidate]) -> Rows[CandidateEnd]:
    wide = np.frombuffer(rows, _NARROW).astype(_WIDE)
    return cast("Rows[CandidateEnd]", np.frombuffer(wide, CANDIDATE))


def pack_candidates(rows: Rows[NarrowCandidate]) -> bytes:
    return np.frombuffer(rows, _NARROW).astype(_STORED).tobytes()


def unpack_candidates(stored: bytes) -> Rows[NarrowCandidate]:
    return _as_narrow(np.frombuffer(stored, _STORED))


@allocating
def widen(narrow: Rows[NarrowCandidate], rows: Rows[CandidateEnd]) -> Rows[CandidateEnd]:
    """`widened` for a kernel, into the first of `rows`. Every half must be finite."""
    words, numbers = rows.view(np.uint64), rows.view(np.float64)
    for k in range(len(narrow)):
        for field in range(_EXACT):
            words[k * _WIDTH + field] = narrow[k].exact[field]
        for field in range(_HALVED):
            bits = narrow[k].halved[field]
            significand = bits & 0x3FF | (0x400 if bits & 0x7C00 else 0)
            numbers[k * _WIDTH + _EXACT + field] = _UNITS[bits >> 10] * significand
    return rows[: len(narrow)]


def _as_narrow(rows: Table) -> Rows[NarrowCandidate]:
    return cast("Rows[NarrowCandidate]", np.frombuffer(rows.astype(_NARROW), NarrowCandidate.DTYPE))
