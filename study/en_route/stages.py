"""Two stages from the middle of the update's kernel, which training calls by themselves."""

from typing import Any

import numpy as np

from ...jit.compiling import kernel
from ...jit.rows import Floats, Singles
from ...jit.scratch import Scratch, emptied, workspace
from ...model.en_route.scoring.claims import CLAIM_OUTPUTS, Claim, read_claim
from ...model.en_route.scoring.features import Scene
from ...model.en_route.scoring.listing import Listing, list_ends
from ...model.en_route.scoring.networks import EnRouteWeights


def listing_of(scene: Scene, weights: EnRouteWeights) -> Listing:
    unlisted = np.empty(len(scene.outline))
    return _listing_of(workspace.scratch, weights.choice.values, scene, unlisted)


def read_claims(outputs: Singles, log_odds: Floats, outlines: Floats) -> Any:
    """A `Claim` whose fields are columns."""
    claims = np.empty((len(outputs), CLAIM_OUTPUTS))
    _read_claims(outputs, log_odds, outlines, claims)
    return Claim(*claims.T)


@kernel
def _listing_of(scratch: Scratch, weights: Singles, scene: Scene, unlisted: Floats) -> Listing:
    rows, discs, inputs = list_ends(emptied(scratch), weights, scene, unlisted)
    return Listing(rows.copy(), discs.copy(), inputs.copy())


@kernel
def _read_claims(outputs: Singles, log_odds: Floats, outlines: Floats, claims: Floats) -> None:
    for row in range(len(claims)):
        for column, value in enumerate(read_claim(outputs[row], log_odds[row], outlines[row])):
            claims[row, column] = value
