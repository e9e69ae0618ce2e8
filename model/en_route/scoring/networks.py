"""The two small networks behind updates, and their weights. They include no positions."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from hashlib import blake2b
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ....jit.rows import Floats, Table
from ....schemas.errors import UnusableInputError
from .features import (
    FEATURES,
    LOG_DISTANCE,
    LOG_PRIOR,
    LOG_TIME,
    Scene,
)
from .listing import CLAIM_INPUTS, Listing

WEIGHTS_FORMAT = 1
KEY = "en_route"
_SIZES = {"choice": (FEATURES, 48, 24, 1), "claims": (CLAIM_INPUTS, 48, 24, 5)}
_MAX_BYTES = 1 << 20
# Fitted weights stay under 10. The limit keeps every score finite.
_LARGEST_WEIGHT = 1000


class Network:
    """A perceptron with rectified hidden layers. `layers` are views of the flat `values`."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        self.values = np.zeros(sum((ins + 1) * outs for ins, outs in pairwise(sizes)), np.float32)
        self.layers: list[tuple[Table, Table]] = []
        rest = self.values
        for ins, outs in pairwise(sizes):
            cells, rest = rest[: (ins + 1) * outs].reshape(-1, outs), rest[(ins + 1) * outs :]
            self.layers.append((cells[:-1], cells[-1]))

    def activations(self, inputs: Table) -> list[Table]:
        """The inputs, each hidden layer and the outputs, for a batch of rows."""
        found = [inputs]
        for matrix, bias in self.layers:
            if len(found) > 1:
                np.maximum(found[-1], 0, out=found[-1])
            found.append(found[-1] @ matrix)
            found[-1] += bias
        return found


class Claims(NamedTuple):
    """For each row of a `Listing`. What is left of the trip is given as logarithms."""

    log_odds: Floats
    time_p10: Floats
    time_p50: Floats
    time_p90: Floats
    distance: Floats


@dataclass(frozen=True, eq=False)
class EnRouteWeights:
    """`choice` moves the start's chances. `claims` calibrates and times what is then listed."""

    choice: Network
    claims: Network

    @classmethod
    def zeros(cls) -> Self:
        """With these the start's chances stand, and the first guesses at what is left."""
        return cls(Network(_SIZES["choice"]), Network(_SIZES["claims"]))

    @cached_property
    def fingerprint(self) -> str:
        values = np.concatenate([self.choice.values, self.claims.values])
        return blake2b(values.astype("<f4").tobytes(), digest_size=8).hexdigest()

    def chances(self, scene: Scene) -> Floats:
        shifts = self.choice.activations(scene.features)[-1][:, 0]
        scores = scene.outline[:, LOG_PRIOR] + scene.say * shifts
        chances: Floats = np.exp(scores - scores.max())
        chances /= chances.sum()
        return chances

    def claims_for(self, scene: Scene, listing: Listing) -> Claims:
        outputs = self.claims.activations(listing.claim_inputs)[-1]
        return read_claims(outputs, listing.claim_inputs, scene.outline[listing.candidates])

    def to_document(self) -> dict[str, Any]:
        """What goes under the "en_route" key of a weights file."""
        networks = {name: getattr(self, name).values.tolist() for name in _SIZES}
        rounded = {name: [round(each, 4) for each in values] for name, values in networks.items()}
        return {"format": WEIGHTS_FORMAT, **rounded}


def read_claims(outputs: Table, inputs: Table, outline: Floats) -> Claims:
    """The network's outputs are corrections, and the logarithms of the band's two halves."""
    log_odds, time, early, late, distance = np.clip(outputs.T.astype(np.float64), -8, 4)
    time += outline[:, LOG_TIME]
    return Claims(
        log_odds + 3 * inputs[:, FEATURES],
        time - 0.4 * np.exp(np.minimum(early, 2)),
        time,
        time + 0.4 * np.exp(np.minimum(late, 2)),
        distance + outline[:, LOG_DISTANCE],
    )


def load_weights(path: Path | None) -> EnRouteWeights:
    """Those under the file's "en_route" key; the shipped ones if there is no file or no key."""
    if path is None:
        return default_weights()
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_MAX_BYTES))
    except OSError as error:
        raise UnusableInputError(f"cannot read the weights file {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise _refusal(str(path), "is not a weights file") from None
    if isinstance(document, dict) and KEY in document:
        return parse_weights(document[KEY], str(path))
    return default_weights()


@cache
def default_weights() -> EnRouteWeights:
    name = "default_weights.json"
    return parse_weights(json.loads((files(__package__) / name).read_bytes())[KEY], name)


def parse_weights(section: object, source: str) -> EnRouteWeights:
    if not isinstance(section, dict) or section.get("format") != WEIGHTS_FORMAT:
        raise _refusal(source, f'has "{KEY}" weights that are not of format {WEIGHTS_FORMAT}')
    weights = EnRouteWeights.zeros()
    for name in _SIZES:
        values, given = getattr(weights, name).values, section.get(name)
        if not isinstance(given, list) or len(given) != len(values) or not all(map(_fits, given)):
            raise _refusal(
                source,
                f'is a damaged weights file: "{KEY}.{name}" must hold {len(values)} numbers '
                f"between -{_LARGEST_WEIGHT} and {_LARGEST_WEIGHT}",
            )
        values[:] = given
    return weights


def _fits(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= _LARGEST_WEIGHT


def _refusal(source: str, cause: str) -> UnusableInputError:
    return UnusableInputError(f"{source} {cause}; write one with: tripcast fit FILE --out PATH")
