"""A stage from the middle of the update's kernel, which training calls by itself."""

import numpy as np

from ...jit.compiling import kernel
from ...jit.rows import Floats, Singles
from ...jit.scratch import Scratch, emptied, workspace
from ...model.en_route.scoring.features import Scene
from ...model.en_route.scoring.listing import Listing, list_ends
from ...model.en_route.scoring.networks import EnRouteWeights


def listing_of(scene: Scene, weights: EnRouteWeights) -> Listing:
    unlisted = np.empty(len(scene.outline))
    return _listing_of(workspace.scratch, weights.choice.values, scene, unlisted)


@kernel
def _listing_of(scratch: Scratch, weights: Singles, scene: Scene, unlisted: Floats) -> Listing:
    rows, discs, inputs = list_ends(emptied(scratch), weights, scene, unlisted)
    return Listing(rows.copy(), discs.copy(), inputs.copy())
