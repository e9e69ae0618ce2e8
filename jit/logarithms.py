"""Logarithms of a whole array, in vector instructions and with the same bits on every machine."""

import math
from typing import Any

import numpy as np

from .compiling import compiled_as, inner
from .rows import Singles

_FRACTION_BITS = np.int32(23)
# The bits of the square root of a half. The series is best from there to twice that.
_LOWEST = np.float32(math.sqrt(0.5)).view(np.int32)
_LOG_2, _ONE = np.float32(math.log(2)), np.float32(1)
_FIRST, _THIRD, _FIFTH, _SEVENTH = (np.float32(2 / power) for power in (1, 3, 5, 7))


@inner
def _log_of(fraction: Any, exponent: Any) -> Any:
    s = (fraction - _ONE) / (fraction + _ONE)
    s2 = s * s
    return exponent * _LOG_2 + s * (_FIRST + s2 * (_THIRD + s2 * (_FIFTH + s2 * _SEVENTH)))


def _take_logs_by_cell(cells: Singles) -> None:
    for cell in range(len(cells)):
        bits = np.float32(cells[cell]).view(np.int32)
        exponent = np.int32(np.int32(bits - _LOWEST) >> _FRACTION_BITS)
        fraction = np.int32(bits - (exponent << _FRACTION_BITS)).view(np.float32)
        cells[cell] = _log_of(fraction, np.float32(exponent))


@compiled_as(_take_logs_by_cell)
def take_logs(cells: Singles) -> None:
    """Replace each by its natural logarithm. They must be positive and finite."""
    bits = cells.view(np.int32)
    exponents = (bits - _LOWEST) >> _FRACTION_BITS
    fractions = (bits - (exponents << _FRACTION_BITS)).view(np.float32)
    cells[:] = _log_of(fractions, exponents.astype(np.float32))
