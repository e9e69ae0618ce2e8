"""Parquet, whose row numbers stand in for line numbers."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from io import SEEK_END, BytesIO

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow.csv import write_csv

from ...schemas.errors import UnusableInputError
from ..headers.layout import find_layout
from .cells import BATCH_ROWS, SAMPLE_ROWS, Cells, Sheet
from .limits import check_expansion
from .records import Records, record_sheet
from .source import FileSource

# Equal rows take almost no room in Parquet, so each counts as a short line of CSV.
_ROW_BYTES = 50


def parquet_sheet(source: FileSource) -> Sheet:
    with _opened(source) as file:
        flat = _flat(file.schema_arrow.empty_table())
        try:
            sample = _sample(file, flat.schema)
            layout = find_layout(flat.column_names, sample, source.settings, source.name)
        except UnusableInputError:
            if not any(map(pa.types.is_nested, flat.schema.types)):
                raise
            return record_sheet(source, partial(_records, source), source.settings)
        headers = {name: layout.headers[at] for name, at in layout.index.items()}
        # Spark, Hive and Impala write instants as INT96, which has no way to say that it is UTC.
        instants = {each.path for each in file.schema if each.physical_type == "INT96"}
        layout.units.update({name: "utc" for name in headers if headers[name] in instants})

    def batches() -> Iterator[Cells]:
        line, wanted = 1, sorted(set(headers.values()))
        with _opened(source) as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False):
                table = _flat(pa.table(batch))
                columns = {n: _plain(n, table[each].chunk(0)) for n, each in headers.items()}
                yield Cells(columns, np.arange(line, line + len(batch)), partial(_quote, columns))
                line += len(batch)

    return Sheet(source, layout, batches)


def parquet_page(source: FileSource) -> FileSource:
    """The whole of a small file, as CSV."""
    with _opened(source) as file:
        write_csv(_flat(file.read(use_threads=False)), written := BytesIO())
    return source.page(written.getvalue())


def _sample(file: pq.ParquetFile, schema: pa.Schema) -> list[dict[str, object]]:
    """The first rows of the columns that hold numbers, times or text."""
    plain = pa.types.is_primitive, pa.types.is_string, pa.types.is_large_string
    names = [each.name for each in schema if any(test(each.type) for test in plain)]
    for batch in file.iter_batches(SAMPLE_ROWS, columns=names, use_threads=False):
        table = _flat(pa.table(batch))
        with suppress(pa.ArrowException):
            return list(
                table.cast(pa.schema((n, "string") for n in table.schema.names)).to_pylist()
            )
        break
    return []


def _records(source: FileSource) -> Records:
    with _opened(source) as file:
        batches = file.iter_batches(SAMPLE_ROWS, use_threads=False)
        for line, row in enumerate((row for each in batches for row in each.to_pylist()), 1):
            yield line, b"", row


@contextmanager
def _opened(source: FileSource) -> Iterator[pq.ParquetFile]:
    try:
        with source.open() as (file, stored):
            # In nanoseconds, the 9999-12-31 of an open trip would overflow.
            options = {"pre_buffer": False, "coerce_int96_timestamp_unit": "us"}
            table = pq.ParquetFile(file, buffer_size=2**20, **options)
            groups = map(table.metadata.row_group, range(table.num_row_groups))
            size = sum(max(each.total_byte_size, each.num_rows * _ROW_BYTES) for each in groups)
            check_expansion(source.name, stored.seek(0, SEEK_END), size)
            yield table
    except (pa.ArrowException, OverflowError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise UnusableInputError(
            f"cannot read {source.name} as Parquet ({cause}); export it again"
        ) from None


def _flat(table: pa.Table) -> pa.Table:
    """The fields of structs become columns such as `start.latitude`."""
    return _flat(table.flatten()) if any(map(pa.types.is_struct, table.schema.types)) else table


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
