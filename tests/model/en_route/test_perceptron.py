"""The kernel must run the very network that training fits."""

import numpy as np
import pytest

from tripcast.jit.scratch import emptied, workspace
from tripcast.model.en_route.scoring.networks import default_weights
from tripcast.model.en_route.scoring.perceptron import run_network


@pytest.mark.parametrize(("name", "shared"), [("choice", 18), ("claims", 0)])
def test_it_agrees_with_matrix_products(name, shared):
    network = getattr(default_weights(), name)
    inputs = np.random.default_rng(0).uniform(-2, 2, (7, network.sizes[0])).astype(np.float32)
    inputs[:, :shared] = inputs[0, :shared]
    scratch, outputs = emptied(workspace.scratch), network.sizes[-1]
    found = run_network(scratch, network.values, inputs, outputs, shared)
    assert found == pytest.approx(network.activations(inputs)[-1], abs=1e-4)
