"""All that `tripcast fit` does: weights for a trip's start, and with a GPS log for its updates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..model.en_route.scoring import networks
from ..model.predictors.context.weights import load_weights
from ..model.settings import ModelSettings
from ..schemas.errors import UnusableInputError
from ..trips.table import TripTable
from .en_route.fitting import fit_en_route
from .en_route.replay import Log
from .en_route.scores import EnRouteScores
from .fitting.fleet import Fitted, fit_fleet
from .fitting.recording import Advance
from .fitting.settings import FitSettings
from .fitting.validation import Scores


@dataclass(frozen=True)
class TrainingFleet:
    """Each vehicle's trips, and the routes of those that have any."""

    vehicles: Sequence[TripTable]
    logs: Sequence[Log] = ()

    def only(self, is_chosen: Sequence[bool]) -> "TrainingFleet":
        vehicles = [each for each, chosen in zip(self.vehicles, is_chosen, strict=True) if chosen]
        ids = {each.vehicle_id[0] for each in vehicles}
        return TrainingFleet(vehicles, [log for log in self.logs if log[0].vehicle_id in ids])


@dataclass(frozen=True)
class FleetWeights:
    """`en_route` is None where the shipped weights of updates stand."""

    context: Fitted
    en_route: networks.EnRouteWeights | None

    def to_json(self, fitted_on: dict[str, int | bool]) -> str:
        more = {networks.KEY: self.en_route.to_document()} if self.en_route else {}
        return self.context.weights.to_json(fitted_on, more)

    @contextmanager
    def in_use(self, model: ModelSettings) -> Iterator[ModelSettings]:
        """Settings that name a file with these weights, just as a worker would get them."""
        with TemporaryDirectory(prefix="tripcast-") as folder:
            path = Path(folder, "weights.json")
            path.write_text(self.to_json({}), encoding="utf-8")
            yield model.model_copy(update={"weights_file": path})


@dataclass
class FleetScores:
    """How weights fare at a trip's start, and under way."""

    at_start: Scores = field(default_factory=Scores)
    en_route: EnRouteScores = field(default_factory=EnRouteScores)

    def add(self, fleet: TrainingFleet, model: ModelSettings) -> None:
        self.at_start.add_fleet(fleet.vehicles, model, load_weights(model.weights_file))
        self.en_route.add_fleet(fleet.logs, model)


def fit_weights(
    fleet: TrainingFleet, model: ModelSettings, fitting: FitSettings, advance: Advance
) -> FleetWeights:
    """`advance` is told each further share of the work that is done."""
    of_start = 0.25 if fleet.logs else 1.0
    context = fit_fleet(fleet.vehicles, model, fitting, lambda share: advance(of_start * share))
    given = networks.load_weights(model.weights_file)
    weights = FleetWeights(context, None if given is networks.default_weights() else given)
    if not fleet.logs:
        return weights
    # Updates build on the start's chances, so they are fitted to those of the new weights.
    with weights.in_use(model) as refitted:
        en_route = fit_en_route(
            fleet.logs, refitted, fitting, lambda share: advance((1 - of_start) * share)
        )
    return FleetWeights(context, en_route or weights.en_route)


def cross_validate(
    fleet: TrainingFleet,
    model: ModelSettings,
    fitting: FitSettings,
    advance: Advance = lambda share: None,
) -> FleetScores:
    """Deal the vehicles into folds, and score each with weights fitted to the others."""
    folds, scores, count = fitting.folds, FleetScores(), len(fleet.vehicles)
    if count < folds:
        raise UnusableInputError(
            f"--folds {folds} needs that many vehicles, and there are {count}; "
            "give fewer folds, or leave it out"
        )
    fold_of = np.random.default_rng(fitting.fit_seed).permutation(count) % folds
    for fold in range(folds):
        others = fleet.only((fold_of != fold).tolist())
        weights = fit_weights(others, model, fitting, lambda share: advance(0.8 * share / folds))
        with weights.in_use(model) as fitted:
            scores.add(fleet.only((fold_of == fold).tolist()), fitted)
        advance(0.2 / folds)
    return scores
