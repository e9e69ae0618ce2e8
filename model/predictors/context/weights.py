"""The fleet's weights, and the JSON file that holds them. They include no positions."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from hashlib import blake2b
from importlib.resources import files
from pathlib import Path

import numpy as np

from ....jit.rows import Singles
from ....jit.scratch import aligned_zeros
from ....schemas.errors import UnusableInputError
from .network import WEIGHT_COUNT, layers_of

WEIGHTS_FORMAT = 1
_MAX_BYTES = 1 << 20
_KIND = "tripcast-context-weights"
# Fitted weights stay under 10. The limit keeps every score finite.
_LARGEST_WEIGHT = 1000


@dataclass(frozen=True, eq=False)
class Weights:
    """One set of fleet weights, as a flat array that `layers` divides."""

    values: Singles

    @property
    def fingerprint(self) -> str:
        return blake2b(self.values.astype("<f4").tobytes(), digest_size=8).hexdigest()

    def layers(self) -> dict[str, Singles]:
        """Views of `values`, by name."""
        named: dict[str, Singles] = layers_of(self.values)._asdict()
        return named

    def to_json(
        self, fitted_on: dict[str, int | bool], more: Mapping[str, object] | None = None
    ) -> str:
        """`fitted_on` is a note for people, and is not read back. `more` is for other readers."""
        header = {"kind": _KIND, "format": WEIGHTS_FORMAT, "fitted_on": fitted_on}
        lines = [f' "{key}": {json.dumps(value)}' for key, value in header.items()]
        for name, layer in self.layers().items():
            rows = ",\n  ".join(f"[{', '.join(map(str, row))}]" for row in np.atleast_2d(layer))
            lines.append(f' "{name}": ' + (rows if layer.ndim == 1 else f"[\n  {rows}\n ]"))
        lines += [f' "{key}": {json.dumps(value)}' for key, value in (more or {}).items()]
        return "{\n" + ",\n".join(lines) + "\n}\n"


def zero_weights() -> Weights:
    return Weights(aligned_zeros(WEIGHT_COUNT, np.float32))


def load_weights(path: Path | None) -> Weights:
    """The shipped weights, unless the `weights_file` setting names others."""
    if path is None:
        return default_weights()
    try:
        with path.open("rb") as file:
            return parse_weights(file.read(_MAX_BYTES + 1), str(path))
    except OSError as error:
        raise UnusableInputError(f"cannot read the weights file {path}: {error.strerror}") from None


@cache
def default_weights() -> Weights:
    name = "default_weights.json"
    return parse_weights((files("tripcast.model.predictors.context") / name).read_bytes(), name)


def parse_weights(content: bytes, source: str) -> Weights:
    """Raises UnusableInputError, naming `source`, unless this is a whole file from `fit`."""

    def refusal(cause: str) -> UnusableInputError:
        return UnusableInputError(f"{source} {cause}; write one with: tripcast fit FILE --out PATH")

    if len(content) > _MAX_BYTES:
        raise refusal("is too large to be a weights file")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise refusal(f"is not a weights file, as it is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("kind") != _KIND:
        raise refusal(f'is not a weights file, as its "kind" is not "{_KIND}"')
    found = document.get("format")
    if isinstance(found, bool) or found != WEIGHTS_FORMAT:
        raise refusal(f"has format {found!r:.20}, and this version reads format {WEIGHTS_FORMAT}")

    weights = zero_weights()
    for name, layer in weights.layers().items():
        if not _has_shape(document.get(name), layer.shape):
            size = " by ".join(map(str, layer.shape))
            raise refusal(
                f'is a damaged weights file: "{name}" must hold {size} numbers '
                f"between -{_LARGEST_WEIGHT} and {_LARGEST_WEIGHT}"
            )
        layer[...] = document[name]
    return weights


def _has_shape(value: object, shape: tuple[int, ...]) -> bool:
    if not shape:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return False
        return abs(value) <= _LARGEST_WEIGHT
    return (
        isinstance(value, list)
        and len(value) == shape[0]
        and all(_has_shape(item, shape[1:]) for item in value)
    )
