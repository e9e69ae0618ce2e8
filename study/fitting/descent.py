"""Minimise a loss that is written in `autograd.numpy`, which gives its gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd import grad
from autograd.misc.optimizers import adam

from ...jit.rows import Integers, Singles

# Each phase runs at one rate, lower than the last.
_PHASES = 8


def descend(
    loss: Callable[[Any, Integers], Any],
    values: Singles,
    batches: Sequence[Integers] | Integers,
    first_rate: float,
    advance: Callable[[float], object],
) -> Singles:
    """Adam, from the flat `values`, with one step on `loss(values, batch)` for each batch.

    The rate falls from `first_rate` toward nothing. `advance` is told each step's share.
    """
    gradient_of, remaining = grad(loss), iter(batches)

    def next_gradient(at: Any, _step: int) -> Any:
        advance(1 / len(batches))
        return gradient_of(at.astype(np.float32), next(remaining))

    for steps in np.array_split(np.arange(len(batches)), min(_PHASES, len(batches))):
        rate = first_rate * (1 - steps.mean() / len(batches))
        values = adam(next_gradient, values, num_iters=len(steps), step_size=rate, b2=0.99)
    return values.astype(np.float32)
