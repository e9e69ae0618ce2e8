"""The three small networks behind updates, and their weights. They include no positions."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from hashlib import blake2b
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from ....jit.rows import Table
from ....jit.scratch import aligned_zeros
from ....schemas.errors import UnusableInputError
from .claims import CLAIM_OUTPUTS
from .features import FEATURES
from .listing import CLAIM_INPUTS
from .perceptron import HIDDEN_UNITS

WEIGHTS_FORMAT = 1
KEY = "en_route"
_SIZES = {
    "choice": (FEATURES, *HIDDEN_UNITS, 1),
    "claims": (CLAIM_INPUTS, *HIDDEN_UNITS, CLAIM_OUTPUTS),
    "targets": (FEATURES, *HIDDEN_UNITS, CLAIM_OUTPUTS),
}
_MAX_BYTES = 1 << 20
# Fitted weights stay under 10. The limit keeps every score finite.
_LARGEST_WEIGHT = 1000


class Network:
    """A perceptron with rectified hidden layers. `layers` are views of the flat `values`."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        count = sum((ins + 1) * outs for ins, outs in pairwise(sizes))
        self.values = aligned_zeros(count, np.float32)
        self.layers: list[tuple[Table, Table]] = []
        rest = self.values
        for ins, outs in pairwise(sizes):
            cells, rest = rest[: (ins + 1) * outs].reshape(-1, outs), rest[(ins + 1) * outs :]
            self.layers.append((cells[:-1], cells[-1]))


@dataclass(frozen=True, eq=False)
class EnRouteWeights:
    """`choice` moves the start's chances. `claims` calibrates and times what is then listed.

    `targets` judges and times a point that a plan names.
    """

    choice: Network
    claims: Network
    targets: Network

    @classmethod
    def zeros(cls) -> Self:
        """With these the start's chances stand, and the first guesses at what is left."""
        return cls(*map(Network, _SIZES.values()))

    @cached_property
    def fingerprint(self) -> str:
        values = np.concatenate([getattr(self, name).values for name in _SIZES])
        return blake2b(values.astype("<f4").tobytes(), digest_size=8).hexdigest()

    def to_document(self) -> dict[str, Any]:
        """What goes under the "en_route" key of a weights file."""
        networks = {name: getattr(self, name).values.tolist() for name in _SIZES}
        rounded = {name: [round(each, 4) for each in values] for name, values in networks.items()}
        return {"format": WEIGHTS_FORMAT, **rounded}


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
        if name == "targets" and name not in section:  # It was fitted before there were plans.
            given = default_weights().targets.values.tolist()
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
