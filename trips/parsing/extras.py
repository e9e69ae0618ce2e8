"""What a row says besides its trip or fix: that it is private, and the fields to carry along."""

from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from ...schemas.mapping.fields import CARRIED
from ...schemas.validation import is_private
from ..columns import Flags
from ..formats.cells import Cells
from ..settings import CARRIED_PREFIX


def are_private(cells: Cells) -> Flags:
    if "private" not in cells.columns:
        return np.zeros(len(cells.lines), bool)
    words = cells.columns["private"].dictionary_encode()
    flags = np.array([is_private(each) for each in words.dictionary.to_pylist()], bool)
    return np.asarray(flags[words.indices], bool)


def carried_texts(cells: Cells) -> pa.Array:
    """Each row's carried cells as a JSON object, or null if it has none."""
    columns = {
        name.removeprefix(CARRIED_PREFIX): column.to_pylist()
        for name, column in cells.columns.items()
        if name.startswith(CARRIED_PREFIX)
    }
    if not columns:
        return pa.nulls(len(cells.lines), pa.string())
    rows = (zip(columns, row, strict=True) for row in zip(*columns.values(), strict=True))
    objects = ({path: cell for path, cell in row if cell} for row in rows)
    return pa.array([orjson.dumps(each) if each else None for each in objects], pa.string())


def extra_fields(private: bool, carried: str | None) -> dict[str, Any]:
    """As an event has them. A private one carries nothing."""
    return {"private": True} if private else {CARRIED: orjson.Fragment(carried or "null")}
