"""Write files that are whole or absent, and CSV that is safe to open in a spreadsheet."""

import gzip
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..schemas.errors import UnusableInputError
from ..schemas.times import SECOND_US, format_time
from .columns import Floats, Integers
from .table import TripTable

_FORMULA_OR_SPACE_FIRST = re.compile(r"'*[=+\-@\s]")
_SPACE_LAST = re.compile(r"\s'*\Z")
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]|^#')
_OTHER_FORMATS = {".json", ".jsonl", ".ndjson", ".gpx", ".xlsx", ".xls", ".zip", ".bz2", ".xz"}
_BATCH_ROWS = 65_536


def escape_cell(text: str) -> str:
    """Text that no spreadsheet runs as a formula and no reader trims: an apostrophe guards it."""
    before = "'" if _FORMULA_OR_SPACE_FIRST.match(text) else ""
    return before + text + ("'" if _SPACE_LAST.search(text) else "")


def unescape_cell(cell: str) -> str:
    """The inverse of `escape_cell`."""
    if cell.startswith("'") and _FORMULA_OR_SPACE_FIRST.match(cell):
        cell = cell[1:]
    return cell[:-1] if cell.endswith("'") and _SPACE_LAST.search(cell) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a small table. Strings are escaped, numbers are not, and None is an empty cell."""
    with whole_file(path) as file:
        file.write(_csv_line(header))
        file.writelines(map(_csv_line, rows))


def write_trips(path: Path, trips: TripTable) -> None:
    firsts = range(0, max(len(trips), 1), _BATCH_ROWS)
    write_batches(path, (trip_columns(trips.take(slice(at, at + _BATCH_ROWS))) for at in firsts))


def write_batches(path: Path, batches: Iterable[pa.RecordBatch]) -> None:
    """Write CSV, or what the name asks for: `.gz` or `.parquet`. Id columns end in `_id`."""
    check_output(path)
    with whole_file(path) as file, ExitStack() as stack:
        if path.suffix.lower() == ".parquet":
            _write_parquet(file, batches)
            return
        if path.suffix.lower() == ".gz":
            # With no name or time in its header, the same rows give the same bytes.
            packed = gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0)
            file = cast(IO[bytes], stack.enter_context(packed))
        for number, batch in enumerate(batches):
            if number == 0:
                file.write(_csv_line(batch.schema.names))
            file.write(_csv_lines(batch))


def check_output(path: Path, source: Path | None = None) -> None:
    """Refuse, before any work is done, a table's path that is unfit or would harm the input."""
    if path.is_dir():
        raise UnusableInputError(f"{path} is a folder; give --out a file, such as trips.csv")
    if Path(path.name.lower().removesuffix(".gz")).suffix in _OTHER_FORMATS:
        raise UnusableInputError(f"cannot write {path}; name a .csv, .csv.gz or .parquet file")
    if source is None or not source.exists():
        return
    if path.exists() and path.samefile(source):
        raise UnusableInputError(f"{path} is the input; give --out another file")
    if source.is_dir() and path.resolve().is_relative_to(source.resolve()):
        raise UnusableInputError(f"{path} lies among the input files; give --out another folder")


@contextmanager
def whole_file(path: Path, mode: int = 0o600) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only on success. `-` is standard output.

    Most files hold positions, so by default only their owner may read them.
    """
    if str(path) in ("-", "/dev/stdout"):
        yield sys.stdout.buffer
        return
    if path.exists() and not path.is_file():
        with path.open("wb") as device:
            yield device
        return
    target = path.resolve()
    partial = target.with_name(f".{target.name[:50]}.{os.getpid()}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        file = os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb")
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise UnusableInputError(f"cannot write {path}: {cause}") from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def time_column(time_us: Integers, utc_offset_s: Integers) -> pa.Array:
    """RFC 3339, with as many decimals as each time needs."""
    local = pa.array(time_us + utc_offset_s * np.int64(SECOND_US), pa.timestamp("us")).cast(
        pa.string()
    )
    clock = pc.utf8_rtrim(pc.utf8_rtrim(pc.replace_substring(local, " ", "T"), "0"), ".")
    offsets, which = np.unique(utc_offset_s, return_inverse=True)
    zones = pa.array([format_time(0, offset)[19:] for offset in offsets.tolist()], pa.string())
    return pc.binary_join_element_wise(clock, zones.take(which), "")


def number_column(numbers: Floats, decimals: int) -> pa.Array:
    return pa.array(numbers.round(decimals), mask=np.isnan(numbers))


def trip_columns(trips: TripTable) -> pa.RecordBatch:
    positions = ("start_lat", "start_lon", "end_lat", "end_lon")
    return pa.record_batch(
        {
            "vehicle_id": pa.array(trips.vehicle_id, pa.string()),
            "trip_id": pa.array(trips.trip_id, pa.string()),
            "start_time": time_column(trips.start_us, trips.start_offset_s),
            "end_time": time_column(trips.end_us, trips.end_offset_s),
            **{name: number_column(getattr(trips, name), 7) for name in positions},
            "distance_m": number_column(trips.distance_m, 1),
        }
    )


def _write_parquet(file: IO[bytes], batches: Iterable[pa.RecordBatch]) -> None:
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        for number, batch in enumerate(batches):
            if number == 0:
                writer = stack.enter_context(pq.ParquetWriter(file, batch.schema))
            writer.write_batch(batch)


def _csv_cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    cell = escape_cell(value)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _csv_line(cells: Sequence[object]) -> bytes:
    return (",".join(map(_csv_cell, cells)) + "\n").encode()


def _csv_lines(batch: pa.RecordBatch) -> bytes:
    columns = []
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if name.endswith("_id"):
            ids = column.dictionary_encode()
            cells = pa.array(map(_csv_cell, ids.dictionary.to_pylist()), pa.string())
            column = cells.take(ids.indices)
        columns.append(column.cast(pa.string()).fill_null(""))
    lines = pc.binary_join_element_wise(*columns, ",").to_pylist()
    return "\n".join([*lines, ""]).encode()
