"""Excel and OpenDocument workbooks. Each worksheet becomes CSV, and is then read as any other."""

import json
import subprocess
import sys
from collections.abc import Iterator

from ...schemas.errors import UnusableInputError
from . import limits, workbook_text
from .cells import Sheet
from .delimited import NoHeaderError, delimited_sheet
from .source import FileSource


def workbook_sheets(source: FileSource) -> list[Sheet]:
    """Worksheets that are no table of ours, such as a summary, are passed over."""
    sheets, complaints = [], []
    for page in workbook_pages(source):
        try:
            sheets.append(delimited_sheet(page))
        except UnusableInputError as error:
            complaints.append(error)
    complaints.sort(key=lambda error: isinstance(error, NoHeaderError))
    if not sheets:
        raise next(iter(complaints), UnusableInputError(f"{source.name} is an empty workbook"))
    for complaint in complaints:
        source.notify(f"Passed over a sheet: {str(complaint).partition('; ')[0]}.")
    return sheets


def workbook_pages(source: FileSource) -> Iterator[FileSource]:
    with source.open() as (_, stored):
        content = stored.read()
    memory = limits.workbook_memory(len(content))
    most = memory, limits.MAX_WORKBOOK_CELLS, limits.most_unpacked(len(content))
    command = [sys.executable, "-P", workbook_text.__file__, *map(str, most)]
    done = subprocess.run(command, input=content, capture_output=True, check=False)
    # A signal ends it when an allocation fails.
    if done.returncode < 0 or done.returncode == workbook_text.PAST_A_LIMIT:
        fact = f"a sheet spans over {most[1]:,} cells, or its text is out of all proportion"
        raise limits.past_limit(source.name, "workbook size", f"{fact}; save it as CSV")
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
        raise UnusableInputError(
            f"cannot read {source.name} as a workbook ({cause!r}); save it as CSV"
        )
    for title, text in map(json.loads, done.stdout.splitlines()):
        yield source.page(text.encode(), title)
