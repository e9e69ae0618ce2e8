"""The kernel must run the very network that training fits."""

import numpy as np
import pytest

from tripcast.jit.scratch import emptied, workspace
from tripcast.model.en_route.scoring.claims import CLAIM_OUTPUTS, read_claim
from tripcast.model.en_route.scoring.networks import default_weights
from tripcast.model.en_route.scoring.perceptron import run_network
from tripcast.study.en_route.training import claims_of, outputs_of


@pytest.mark.parametrize(("name", "shared"), [("choice", 18), ("claims", 0)])
def test_it_agrees_with_matrix_products(name, shared):
    network = getattr(default_weights(), name)
    inputs = np.random.default_rng(0).uniform(-2, 2, (7, network.sizes[0])).astype(np.float32)
    inputs[:, :shared] = inputs[0, :shared]
    scratch, outputs = emptied(workspace.scratch), network.sizes[-1]
    found = run_network(scratch, network.values, inputs, outputs, shared)
    assert found == pytest.approx(outputs_of(network.values, network.sizes, inputs), abs=1e-4)


def test_claims_are_read_as_they_are_fitted():
    random = np.random.default_rng(0)
    outputs = random.uniform(-3, 3, (20, CLAIM_OUTPUTS)).astype(np.float32)
    log_odds, outlines = random.normal(size=20), random.normal(size=(20, 5))
    read = np.array(list(map(read_claim, outputs, log_odds, outlines)))
    assert pytest.approx(np.array(claims_of(outputs, log_odds, outlines)), abs=1e-5) == read.T
