"""Whose rows they are: a column says so, or else the name of the file or of a folder."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from shlex import quote
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ...schemas.errors import UnusableInputError
from ...schemas.times import DAY_US
from ..columns import Floats, Integers, distances_m
from ..formats.cells import Cells, Sheet
from ..headers.vocabulary import listed, meaning_of
from ..settings import FileSettings

# A date, with any time after it.
_DATED = re.compile(
    r"(?<!\d)(20\d\d([-_.]?)[01]\d\2[0-3]\d|[0-3]?\d[-_.][0-3]?\d[-_.]20\d\d)"
    r"([-_T ]?[0-2]\d([-_:.]?[0-5]\d){1,2})?(?!\d)"
)
_LEAP_M = 1000


class VehicleIds:
    """Gives each row's vehicle id, and refuses to go by a name where that is plainly wrong."""

    def __init__(
        self, sheets: Sequence[Sheet], settings: FileSettings, notify: Callable[[str], None]
    ) -> None:
        self._settings, self._notify = settings, notify
        self._is_chosen = "vehicle_id" in settings.column_rules
        is_settled = self._is_chosen or "vehicle_from" in settings.model_fields_set
        self._paths = {s.source.path for s in sheets if not is_settled and self.go_by_name(s)}
        # The first and last time in each of those files.
        self._spans_us: dict[Path, tuple[int, int]] = {}
        stems = {sheet.source.stem for sheet in sheets if sheet.source.path in self._paths}
        if len({_DATED.sub("*", stem) for stem in stems}) < len(stems):
            raise self._one_file_a_day("are named after dates")

    def go_by_name(self, sheet: Sheet) -> bool:
        """Whether the ids are names, for want of a column, and the user has not asked for that."""
        has_ids = "vehicle_id" in sheet.layout.index or self._is_chosen
        return not has_ids and _partition_value(sheet.source.path) is None

    def ids(self, sheet: Sheet, cells: Cells) -> pa.Array:
        if "vehicle_id" in cells.columns:
            return cells.columns["vehicle_id"]
        path, whose = sheet.source.path, self._settings.vehicle_from
        if (name := _partition_value(path)) is None:
            name = sheet.source.stem if whose == "file" else path.absolute().parent.name
            unused = listed(sheet.layout.unused_headers)
            self._notify(
                f"With no vehicle column, each {whose}'s name is the vehicle id; see --vehicle-from"
                + (f", or --column vehicle_id=NAME for one of {unused}." if unused else ".")
            )
        return pa.repeat(name.encode(errors="backslashreplace").decode(), len(cells.lines))

    def watch(self, sheet: Sheet, cells: Cells, time_us: Integers, *ends: Floats) -> None:
        """`ends` are each row's first and last latitude and longitude. A bad row's time is 0."""
        if not self.go_by_name(sheet) or not len(rows := np.flatnonzero(time_us)):
            return
        if (path := sheet.source.path) in self._paths:
            times = *self._spans_us.get(path, ()), time_us[rows].min(), time_us[rows].max()
            self._spans_us[path] = min(times), max(times)
        if "owner" in cells.columns:
            rows = rows[time_us[rows].argsort(kind="stable")]
            _check_owners(sheet, cells.columns["owner"].take(rows), [each[rows] for each in ends])

    def check_files(self) -> None:
        """Call after the last row."""
        spans = sorted(self._spans_us.values())
        follow = all(one[1] <= other[0] for one, other in pairwise(spans))
        if len(spans) > 2 and follow and all(last - first < 1.5 * DAY_US for first, last in spans):
            raise self._one_file_a_day("each cover another day")

    def _one_file_a_day(self, sign: str) -> UnusableInputError:
        return UnusableInputError(
            f"{min(self._paths)} and the other files have no vehicle column, and {sign}; if each "
            "folder holds one vehicle's files, try --vehicle-from folder; if each file is another "
            "vehicle, give --vehicle-from file"
        )


def _check_owners(sheet: Sheet, owners: pa.Array, ends: list[Floats]) -> None:
    """Refuse rows, given in order of time, that a column such as `uid` tells apart."""
    header = sheet.layout.headers[sheet.layout.index["owner"]]
    which = np.asarray(owners.dictionary_encode().indices)
    rows = np.flatnonzero(np.asarray(owners) != "")
    if not 2 <= len(np.unique(which[rows])) <= len(rows) / 2:
        return
    changes = np.flatnonzero(np.diff(which[rows]))
    before, after = rows[changes], rows[changes + 1]
    leaps = distances_m(ends[0][after], ends[1][after], ends[2][before], ends[3][before]) > _LEAP_M
    meaning = meaning_of(header.rpartition(".")[2])
    if (meaning and meaning.rank == 0) or leaps.mean() > 0.5:
        raise UnusableInputError(
            f"{sheet.source.name} has no column for vehicle_id, but {header!r} seems to tell "
            f"vehicles apart; try --column {quote(f'vehicle_id={header}')}; if all rows are of one "
            "vehicle, give --column vehicle_id="
        )


def _partition_value(path: Path) -> str | None:
    """The id in a folder's name such as `vehicle_id=a`, where a partitioned data set keeps it."""
    for key, is_pair, value in (part.partition("=") for part in reversed(path.parent.parts)):
        if is_pair and (meaning := meaning_of(key)) and meaning.column == "vehicle_id":
            return "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return None
