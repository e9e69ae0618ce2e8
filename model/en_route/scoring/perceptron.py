"""Run either network in a kernel. `networks.Network` holds the same weights, to be fitted."""

import numpy as np

from ....jit.compiling import allocating, inner
from ....jit.primitives import borrowed
from ....jit.products import add_product
from ....jit.rows import Singles
from ....jit.scratch import Scratch, take

HIDDEN_UNITS = 48, 24


@allocating
def run_network(
    scratch: Scratch, weights: Singles, inputs: Singles, outputs: int, shared: int
) -> Singles:
    """A row of `outputs` numbers for each row of inputs, whose first `shared` are the same in all.

    Each layer's weights are a row for each of its inputs, and then a row of biases.
    """
    wide, narrow = HIDDEN_UNITS
    first, rest = _split_layer(borrowed(weights), inputs.shape[1], wide)
    second, rest = _split_layer(rest, wide, narrow)
    last, rest = _split_layer(rest, narrow, outputs)
    common, hidden = take(scratch, wide, np.float32), take(scratch, wide, np.float32)
    deeper = take(scratch, narrow, np.float32)
    results = take(scratch, len(inputs) * outputs, np.float32).reshape((len(inputs), outputs))

    _weigh(common, first[-1], inputs[0, :shared], first[:shared])
    for row in range(len(inputs)):
        _weigh(hidden, common, inputs[row, shared:], first[shared:-1])
        _rectify(hidden)
        _weigh(deeper, second[-1], hidden, second[:-1])
        _rectify(deeper)
        _weigh(results[row], last[-1], deeper, last[:-1])
    return results


@inner
def _split_layer(weights: Singles, inputs: int, units: int) -> tuple[Singles, Singles]:
    size = (inputs + 1) * units
    return weights[:size].reshape((inputs + 1, units)), weights[size:]


@inner
def _weigh(units: Singles, biases: Singles, inputs: Singles, matrix: Singles) -> None:
    for unit in range(len(units)):
        units[unit] = biases[unit]
    add_product(units, inputs, matrix)


@inner
def _rectify(units: Singles) -> None:
    for unit in range(len(units)):
        units[unit] = max(units[unit], np.float32(0))
