"""What every kind of table gives its reader."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.field_rules.rules import FieldRule
from ...schemas.field_rules.values import UNITS
from ..columns import Integers
from ..headers.layout import TableLayout
from .source import FileSource

BATCH_ROWS = 32_768
SAMPLE_ROWS = 50


class CellRow(NamedTuple):
    """One cell for each header, or else the `fault` that kept the row from being split."""

    line: int
    text: bytes
    cells: Sequence[str] = ()
    fault: str = ""


class Cells(NamedTuple):
    """Some rows, under our column names. Text is trimmed, but otherwise as the file has it."""

    columns: dict[str, pa.Array]
    lines: Integers
    # Gives a row as the file has it, for its dead letter.
    quote: Callable[[int], bytes]
    broken: Sequence[CellRow] = ()


class Sheet(NamedTuple):
    """One table of a file."""

    source: FileSource
    layout: TableLayout
    read: Callable[[], Iterator[Cells]]

    def batches(self) -> Iterator[Cells]:
        """From the start, with the units and the alternatives of the user's rules applied."""
        for cells in self.read():
            for name, rules in self.layout.rules.items():
                if rules[0][1].unit or len(rules) > 1:
                    found = (_converted(cells.columns.pop(key), rule) for key, rule in rules)
                    cells.columns[name] = pc.coalesce(*found, "")
            yield cells


def batches_of(rows: Iterable[CellRow], layout: TableLayout) -> Iterator[Cells]:
    rows = iter(rows)
    while some := list(islice(rows, BATCH_ROWS // 8)):
        whole = [row for row in some if not row.fault]
        columns = {
            name: pa.array([row.cells[at].encode(errors="replace") for row in whole], pa.string())
            for name, at in layout.index.items()
        }
        lines, texts = np.array([row.line for row in whole], np.int64), [row.text for row in whole]
        yield Cells(columns, lines, texts.__getitem__, [row for row in some if row.fault])


def _converted(column: pa.Array, rule: FieldRule) -> pa.Array:
    """As text, and null where it is empty."""
    column = column.cast(pa.string())
    if rule.unit and rule.name in UNITS:
        column = pc.replace_substring(column, ",", ".")
    cells = column.dictionary_encode()
    values = [str(rule.convert(each)) if each else None for each in cells.dictionary.to_pylist()]
    return pa.array(values, pa.string()).take(cells.indices)
