"""Excel and OpenDocument workbooks. Each worksheet becomes CSV, and is then read as any other."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from datetime import date, datetime, time
from functools import partial
from zipfile import ZipFile

from python_calamine import CalamineError, CalamineWorkbook

from ...schemas.errors import UnusableInputError
from .limits import MAX_WORKBOOK_CELLS, past_limit
from .source import BLOCK_BYTES, Source

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def worksheets(source: Source, notify: Callable[[str], None]) -> Iterator[Source]:
    """Each worksheet that is not empty, with its row numbers as line numbers."""
    in_utf8 = source.settings.model_copy(update={"encoding": "utf_8"})
    try:
        with source.open() as (_, file):
            book = CalamineWorkbook.from_filelike(file)
        for title in book.sheet_names:
            sheet, text = book.get_sheet_by_name(title), io.StringIO()
            if not sheet.start:
                continue
            # Midnight comes as a bare date, and is a time only in a column of other times.
            timed = {
                at
                for row in sheet.iter_rows()
                for at, cell in enumerate(row)
                if type(cell) is datetime
            }
            csv.writer(text, quoting=csv.QUOTE_ALL).writerows(
                [_text(cell, at in timed) for at, cell in enumerate(row)]
                for row in sheet.iter_rows()
            )
            page = Source(
                source.path, partial(io.BytesIO, text.getvalue().encode()), in_utf8, notify
            )
            page.name += f", sheet {title!r}"
            yield page
    except CalamineError as error:
        raise UnusableInputError(
            f"cannot read {source.name} as a workbook ({str(error)[:200]!r}); save it as CSV"
        ) from None


def check_cell_count(archive: ZipFile, file_name: str) -> None:
    """calamine holds every cell up to the furthest one, and aborts if they do not fit."""
    for member in (name for name in archive.namelist() if "worksheets/" in name):
        width = height = 0
        with archive.open(member) as xml:
            while chunk := xml.read(BLOCK_BYTES):
                for letters, row in _FILLED_CELL.findall(chunk):
                    column = sum((c - 64) * 26**n for n, c in enumerate(reversed(letters)))
                    width, height = max(width, column), max(height, int(row))
                if width * height > MAX_WORKBOOK_CELLS:
                    fact = f"a sheet spans over {MAX_WORKBOOK_CELLS:,} cells; save it as CSV"
                    raise past_limit(file_name, "workbook size", fact)


def _text(cell: object, is_timed: bool) -> str:
    if is_timed and type(cell) is date:
        return str(datetime.combine(cell, time()))
    return (
        str(cell).removesuffix(".0")
        if isinstance(cell, float)
        else " ".join(str(cell).splitlines())
    )
