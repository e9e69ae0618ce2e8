"""Parquet, whose row numbers stand in for line numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.formats.cells import BATCH_ROWS, Cells
from tripcast.trips.formats.source import Source
from tripcast.trips.headers import find_layout
from tripcast.trips.settings import FileSettings


class ParquetSheet:
    def __init__(self, source: Source, settings: FileSettings) -> None:
        self.source = source
        with self._open() as file:
            self.layout = find_layout(file.schema_arrow.names, settings.chosen_headers, source.name)

    def batches(self) -> Iterator[Cells]:
        headers = {name: self.layout.headers[at] for name, at in self.layout.index.items()}
        line = 1
        with self._open() as file:
            wanted = sorted(set(headers.values()))
            for batch in file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False):
                columns = {name: _plain(name, batch[header]) for name, header in headers.items()}
                yield Cells(columns, np.arange(line, line + len(batch)), partial(_quote, columns))
                line += len(batch)

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        with self.source.open() as stream:
            try:
                yield pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                cause = str(error).partition("\n")[0][:200]
                raise UnusableInputError(
                    f"cannot read {self.source.name} as Parquet ({cause}); export it again"
                ) from None


def _plain(name: str, column: pa.Array) -> pa.Array:
    """Text, except for the doubles and timestamps that lose time or meaning as text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column.type, pa.UuidType):
        return pa.array([str(each or "") for each in column.to_pylist()], pa.string())
    if name.endswith("_id"):
        if pa.types.is_floating(column.type):
            # pandas turns a column of whole numbers into floats if one of them is missing.
            numbers = (each if each == each else None for each in column.to_pylist())
            ids = ["" if each is None else repr(each).removesuffix(".0") for each in numbers]
            return pa.array(ids, pa.string())
        return column.cast(pa.string()).fill_null("")
    if name.endswith("time") and pa.types.is_timestamp(column.type):
        return column
    if name.endswith("time") and pa.types.is_floating(column.type):
        # As a decimal, since a float's text would have an exponent.
        known = pc.if_else(pc.less(pc.abs(column), 1e30), column, None)
        column = known.cast(pa.decimal128(38, 6), safe=False)
    if name.endswith(("lat", "lon", "speed")) and pa.types.is_float64(column.type):
        return column
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))


def _quote(columns: dict[str, pa.Array], row: int) -> bytes:
    cells = {name: column[row] for name, column in columns.items()}
    return orjson.dumps(
        {
            name: cell.value if pa.types.is_timestamp(cell.type) else cell.as_py()
            for name, cell in cells.items()
        }
    )
