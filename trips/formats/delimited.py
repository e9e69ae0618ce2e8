"""CSV in its many dialects.

Arrow reads each block whose lines are all plain rows. The csv module reads any other block, so
that a bad row costs only itself and every row knows its line number.
"""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ...schemas.errors import UnusableInputError
from ..headers.layout import EXTRAS, TableLayout, find_layout
from ..headers.vocabulary import listed, meaning_of, plain
from ..settings import paths_in
from ..writing import unescape_cell
from .cells import BATCH_ROWS, SAMPLE_ROWS, CellRow, Cells, Sheet, batches_of
from .limits import MAX_LINE_BYTES
from .source import FileSource

_MAX_TITLE_LINES = _MAX_LINES_IN_A_ROW = 200
_DEGREES = ("lat", "lon")
_LETTER = re.compile(r"[^\W\d]")

# The default of 128 KiB would refuse a row for an unused cell, such as the drawing of a route.
csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


class NoHeaderError(UnusableInputError):
    """No line names a column that we know, so the file may well be no table."""


def delimited_sheet(source: FileSource) -> Sheet:
    """The table under the first line that names every column needed."""
    chosen = set(map(plain, paths_in(source.settings.column_rules)))
    top = b"".join(islice(source.blocks(), 2)).splitlines()[:_MAX_TITLE_LINES]

    def split(line: bytes, separator: str) -> list[str]:
        return [cell.strip() for cell in split_line(line[:65_536], separator) or ()]

    def sheet(headers: list[str], separator: str, first: int) -> Sheet:
        rows = (split(line, separator) for line in top[first : first + SAMPLE_ROWS])
        sample = [dict(zip(headers, row, strict=False)) for row in rows]
        layout = find_layout(headers, sample, source.settings, source.name)
        return Sheet(source, layout, Delimited(source, layout, separator, first).batches)

    # Spaces part words too, so they count only in a line with no other separator.
    readings = [
        (split(line, separator), separator, number)
        for number, line in enumerate(top, 1)
        for separator in [each for each in ",;\t|" if ord(each) in line] or " "
    ]
    complaints = []
    for headers, separator, number in readings:
        names = {name for name in map(plain, headers) if name and not name.isdecimal()}
        meanings = (meaning_of(name) for name in names - chosen)
        known = len(names & chosen) + sum(it.column != "owner" for it in meanings if it)
        # A sentence such as "time lat lon of our cars" is a title.
        if known > (len(headers) / 2 if separator == " " else 0):
            try:
                return sheet(headers, separator, number)
            except UnusableInputError as error:
                complaints.append((known, error))
    cells, separator, number = max(readings, key=lambda each: len(each[0]))
    positions = [str(at + 1) for at in range(len(cells))]
    if complaints:
        raise max(complaints, key=lambda each: each[0])[1]
    if any(map(str.isdecimal, chosen)):
        return sheet(positions, separator, 0)
    is_header = not any(re.match(r"-?\d+[.,]\d", cell) for cell in cells)
    headers, first = (cells, number) if is_header else (positions, 0)
    try:
        return sheet(headers, separator, first)
    except UnusableInputError as error:
        advice = str(error).removeprefix(source.name).partition(" (found ")[0]
        raise NoHeaderError(
            f"{source.name} has no header that is recognised, and{advice} "
            f"(line {number} has {listed(cells)})"
        ) from None


class Delimited:
    """The rows that follow the first `skipped_lines` of a file."""

    def __init__(
        self, source: FileSource, layout: TableLayout, separator: str, skipped_lines: int
    ) -> None:
        self._source, self._layout, self._separator = source, layout, separator
        self._skipped_lines = skipped_lines
        self._least_width = max(at for at, header in enumerate(layout.headers) if header) + 1

    def batches(self) -> Iterator[Cells]:
        blocks, line = self._source.blocks(), self._skipped_lines + 1
        first = b"".join(next(blocks, b"").splitlines(keepends=True)[self._skipped_lines :])
        # The lines of the next block that a row of this one took.
        taken = 0
        for block, following in pairwise(chain([first], blocks, [b""])):
            count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            if b"\r" in block:
                count += block.count(b"\r") - block.count(b"\r\n")
            if not taken and (cells := self._at_once(block, line, count)):
                yield self._tidy(cells)
            else:
                lines = block.splitlines(True) + following.splitlines(True)[:_MAX_LINES_IN_A_ROW]
                while taken < count:
                    rows, taken = self._rows(lines, taken, min(taken + BATCH_ROWS, count), line)
                    yield from map(self._tidy, batches_of(rows, self._layout))
                taken -= count
            line += count

    def _at_once(self, block: bytes, first_line: int, count: int) -> Cells | None:
        separator, quoted = self._separator, b'"' in block
        if separator == " " or (
            quoted and (block.count(b'"') % 2 or f'{separator} "'.encode() in block)
        ):
            return None
        names = [str(at) for at in range(len(self._layout.headers))]
        used = {str(at): pa.string() for at in self._layout.index.values()}
        with suppress(pa.ArrowInvalid):
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
                arrow_csv.ConvertOptions(include_columns=list(used), column_types=used),
            )
            if len(table) == count:
                index, texts = self._layout.index, cache(block.splitlines)
                columns = {name: table[str(at)].combine_chunks() for name, at in index.items()}
                return Cells(columns, first_line + np.arange(count), lambda row: texts()[row])
        return None

    def _rows(self, lines: list[bytes], at: int, end: int, first: int) -> tuple[list[CellRow], int]:
        """The rows that begin in `lines[at:end]`, and where the next one begins."""
        rows, width = [], len(self._layout.headers)
        while at < end:
            cells, span = split_line(lines[at], self._separator), 1
            if cells is None:
                cells, span = self._row_over_lines(lines[at : at + _MAX_LINES_IN_A_ROW])
            line, text = first + at, b"".join(lines[at : at + span]).rstrip(b"\r\n")
            at += span
            if cells is None:
                fault = "the row opens a quote that it never closes; remove or double that quote"
                rows.append(CellRow(line, text, fault=fault))
            elif fitted := self._fitted(cells):
                rows.append(CellRow(line, text, fitted))
            elif "".join(cells).strip() and (text[:1] != b"#" or len(cells) > width / 2):
                fault = f"the row has {len(cells)} cells and the header {width}; "
                advice = "give it every cell, and quote any that holds the separator"
                rows.append(CellRow(line, text, fault=fault + advice))
        return rows, at

    def _row_over_lines(self, lines: list[bytes]) -> tuple[list[str] | None, int]:
        """A stray quote must swallow no good rows, so this row has to be flawless."""
        separators = min(line.count(self._separator.encode()) for line in lines[:2])
        texts = map(bytes.decode, lines)
        reader = csv.reader(texts, delimiter=self._separator, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            if separators < self._least_width - 1 and self._fitted(cells := next(reader)):
                return cells, reader.line_num
        return None, 1

    def _fitted(self, cells: list[str]) -> list[str] | None:
        """One cell for each header, if there is no doubt about which is which."""
        index, width = self._layout.index, len(self._layout.headers)
        if len(cells) < self._least_width:
            return None
        if not "".join(cells[width:]).strip():
            return cells + [""] * (width - len(cells))
        # Free text after the last needed column, such as an address, may hold bare separators.
        # A whole number of degrees shows that a decimal comma was split instead.
        degrees = (cells[at].strip(" -") for name, at in index.items() if name[-3:] in _DEGREES)
        if not any(each.isdigit() and each != "0" for each in degrees):
            needed = max(
                at for name, at in index.items() if name not in EXTRAS and name.isidentifier()
            )
            for at in range(needed + 1, width):
                if at not in index.values() and _LETTER.search(cells[at] + cells[at + 1]):
                    return cells[:at] + cells[at - width :]
        return None

    def _tidy(self, cells: Cells) -> Cells:
        """Trim, unescape, and leave out empty rows and the headers of files joined end to end."""
        columns = {name: _trimmed(each) for name, each in cells.columns.items()}
        for name in columns.keys() & {"vehicle_id", "trip_id"}:
            if pc.any(pc.match_substring(columns[name], "'")).as_py():
                columns[name] = pa.array(map(unescape_cell, columns[name].to_pylist()), pa.string())
        lat = "lat" if self._layout.holds_fixes else "end_lat"
        read = (each for name, each in columns.items() if name != "owner")
        keep = np.any([np.asarray(pc.binary_length(each)) for each in read], 0)
        if self._skipped_lines:
            header = self._layout.headers[self._layout.index[lat]]
            keep &= np.asarray(pc.not_equal(columns[lat], header))
        if keep.all():
            return cells._replace(columns=columns)
        rows = np.flatnonzero(keep)
        columns = {name: each.take(rows) for name, each in columns.items()}
        return Cells(columns, cells.lines[rows], lambda row: cells.quote(rows[row]), cells.broken)


def _trimmed(column: pa.Array) -> pa.Array:
    # Most columns have no space to trim, and their bytes show that far sooner than trimming does.
    data = np.frombuffer(column.buffers()[2] or b"", np.int8)
    return pc.utf8_trim_whitespace(column) if data.min(initial=127) <= ord(" ") else column


def split_line(line: bytes, separator: str) -> list[str] | None:
    """None if the line leaves a quote open, which makes the reader ask for a second line."""
    text = line.decode(errors="replace").rstrip("\r\n")
    if '"' not in text:
        return text.split(separator.strip(" ") or None)
    reader = csv.reader([text, ""], delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        cells = next(reader)
        return cells if reader.line_num == 1 else None
    return None
