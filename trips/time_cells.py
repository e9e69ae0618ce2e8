"""Read columns of times: whole columns at once where they are regular, else cell by cell."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.times import SECOND_US, from_datetime, parse_time
from tripcast.trips.columns import Flags, Integers, utc_offsets_s
from tripcast.trips.dates import NUMERIC_DATE, plain_text, respell, settle_order
from tripcast.trips.formats.cells import Cells, Sheet
from tripcast.trips.number_cells import BLANKS
from tripcast.trips.settings import DateOrder, FileSettings

# These stand in for a time. All sort after every real one.
UNREADABLE, BLANK, NEVER = (2**62 + number for number in range(3))

_YEAR_9000_US = 221_845_392_000 * SECOND_US
_CLOCK = r"^[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
_EPOCH = re.compile(r"\d{1,30}([.,]\d+)?|\d\.\d{9,20}e\+?\d\d", re.ASCII)
# The greatest 64-bit integer, even after a spreadsheet has rounded it, or the last date of SQL.
_NEVER = re.compile(r"922337\d{13}(\.0*)?|9[.,]22\d*e\+?18|9999-12-31.*|\+292278994-.*|infinity")
_QUARTER_US = 900 * SECOND_US


class Times(NamedTuple):
    us: Integers
    offset_s: Integers
    zoneless: Flags


def zoneless_notice(timezone: str) -> str:
    return f"Times with no zone are read as {timezone}; --timezone sets another."


class TimeReader:
    def __init__(
        self, sheets: Sequence[Sheet], settings: FileSettings, notify: Callable[[str], None]
    ) -> None:
        self._sheets, self._settings, self._notify = sheets, settings, notify
        self.zone = ZoneInfo(settings.timezone)
        self._earliest_us, _ = from_datetime(datetime(settings.earliest_year, 1, 1), UTC)
        self._latest_us, _ = from_datetime(
            datetime.now(UTC) + timedelta(seconds=settings.max_future_s), UTC
        )

    def read(self, sheet: Sheet, cells: Cells, name: str) -> Times:
        column = _with_date(cells, name)
        count = len(column)
        times = Times(np.full(count, UNREADABLE), np.zeros(count, np.int64), np.zeros(count, bool))
        in_utc = sheet.layout.units.get(name) == "utc"
        if pa.types.is_timestamp(column.type):
            self._from_timestamps(column, times, in_utc)
        else:
            self._from_text(column, times, in_utc)
        if times.zoneless.any():
            self._notify(zoneless_notice(self._settings.timezone))
        return times

    def faults(self, time_us: Integers, name: str) -> list[tuple[Flags, Rejection]]:
        """The rows that each possible fault applies to."""
        form = "write it like 2024-03-04T07:41:10+01:00, or as seconds since 1970"
        early = (
            f"is before {self._settings.earliest_year}, or is a spreadsheet's day number; "
            f"check the device's clock, or {form}"
        )
        late = f"lies in the future; check the device's clock, or {form}"
        return [
            (rows, Rejection(reason, f"{name} {problem}"))
            for rows, reason, problem in (
                (time_us == BLANK, Reason.BAD_TIME, f"is missing; {form}"),
                (time_us == UNREADABLE, Reason.BAD_TIME, f"is unreadable; {form}"),
                (time_us < self._earliest_us, Reason.TIME_OUT_OF_RANGE, early),
                (time_us > self._latest_us, Reason.TIME_OUT_OF_RANGE, late),
            )
        ]

    @cached_property
    def _date_order(self) -> DateOrder:
        """Asked for only once a date needs it, since it costs another pass over the files."""
        dates: set[str] = set()
        for sheet in self._sheets:
            for cells in sheet.batches():
                for name in cells.columns.keys() & {"time", "start_time", "end_time"}:
                    if pa.types.is_string((column := _with_date(cells, name)).type):
                        found = pc.struct_field(pc.extract_regex(column, NUMERIC_DATE), "date")
                        dates.update(found.drop_null().unique().to_pylist())
        return settle_order(dates, self._sheets[0].source.name)

    def _from_timestamps(self, column: pa.Array, times: Times, in_utc: bool) -> None:
        counts = np.asarray(column.cast(pa.int64()).fill_null(0))
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
        never = (counts / per_second * SECOND_US >= _YEAR_9000_US) | (counts > 9.22e18)
        counts = np.where(never, 0, counts).clip(0)
        us = counts // 1000 if per_second > SECOND_US else counts * (SECOND_US // per_second)
        rows = np.arange(len(us))
        if column.type.tz or in_utc:
            times.us[:], times.offset_s[:] = us, utc_offsets_s(us, self._named(column.type.tz))
        else:
            self._set_local(times, rows, us)
        times.us[never] = NEVER
        times.us[np.asarray(column.is_null())] = BLANK

    def _named(self, name: str | None) -> tzinfo:
        """UTC is how Parquet stores any instant, so it says nothing about local time."""
        if name in (None, "UTC", "Etc/UTC", "+00:00"):
            return self.zone
        with suppress(ValueError, ZoneInfoNotFoundError):
            if name[0] in "+-":
                return datetime.strptime(name, "%z").tzinfo or self.zone
            return ZoneInfo(name)
        return self.zone

    def _from_text(self, column: pa.Array, times: Times, in_utc: bool) -> None:
        if in_utc:
            column = pc.replace_substring_regex(column, r"\+00:?00$", "Z")
        forms = {
            _CLOCK + r"[+-](0\d|1[0-4]):[0-5]\d$": self._set_with_offset,
            _CLOCK + "Z$": self._set_utc,
            _CLOCK + "$": self._set_utc if in_utc else self._set_zoneless,
            r"^\d{9,13}(\.\d+)?$": self._set_epoch,
        }
        rest = np.arange(len(column))
        for pattern, setter in forms.items():
            fits = np.asarray(pc.match_substring_regex(column, pattern))
            # Arrow refuses the whole column for one 30 February, which is then found below.
            with suppress(pa.ArrowInvalid):
                if fits.any():
                    setter(times, rest[fits], column.filter(fits))
                    rest, column = rest[~fits], column.filter(~fits)
        for row, cell in zip(rest.tolist(), column.to_pylist(), strict=True):
            times.us[row], times.offset_s[row], times.zoneless[row] = self._read_one(cell, in_utc)

    def _set_with_offset(self, times: Times, rows: Integers, column: pa.Array) -> None:
        times.us[rows] = np.asarray(column.cast(pa.timestamp("us", "UTC")).cast(pa.int64()))
        endings = pc.utf8_slice_codeunits(column, -6).dictionary_encode()
        for number, ending in enumerate(endings.dictionary.to_pylist()):
            same = rows[np.asarray(endings.indices) == number]
            if ending == "-00:00":
                times.offset_s[same] = utc_offsets_s(times.us[same], self.zone)
            else:
                times.offset_s[same] = parse_time("2000-01-01T00:00" + ending, UTC)[1]

    def _set_utc(self, times: Times, rows: Integers, column: pa.Array) -> None:
        us = np.asarray(pc.utf8_rtrim(column, "Z").cast(pa.timestamp("us")).cast(pa.int64()))
        times.us[rows], times.offset_s[rows] = us, utc_offsets_s(us, self.zone)

    def _set_epoch(self, times: Times, rows: Integers, column: pa.Array) -> None:
        numbers = np.asarray(column.cast(pa.float64()))
        us = np.rint(numbers * np.where(numbers >= 1e11, 1000, SECOND_US)).astype(np.int64)
        times.us[rows], times.offset_s[rows] = us, utc_offsets_s(us, self.zone)

    def _set_zoneless(self, times: Times, rows: Integers, column: pa.Array) -> None:
        self._set_local(times, rows, np.asarray(column.cast(pa.timestamp("us")).cast(pa.int64())))

    def _set_local(self, times: Times, rows: Integers, clock_us: Integers) -> None:
        quarters, which = np.unique(clock_us // _QUARTER_US, return_inverse=True)
        clocks = (quarters * _QUARTER_US).astype("datetime64[us]").tolist()
        offsets = np.array([from_datetime(clock, self.zone)[1] for clock in clocks], np.int64)[
            which
        ]
        times.us[rows], times.offset_s[rows] = clock_us - offsets * SECOND_US, offsets
        times.zoneless[rows] = True

    def _read_one(self, cell: str, in_utc: bool) -> tuple[int, int, bool]:
        text = plain_text(cell)
        if text in BLANKS:
            return BLANK, 0, False
        if _NEVER.fullmatch(text):
            return NEVER, 0, False
        try:
            if _EPOCH.fullmatch(text):
                return *parse_time(text.replace(",", "."), self.zone), False
            order = self._settings.date_order
            if order is None and re.match(NUMERIC_DATE, cell):
                order = self._date_order
            if spelled := respell(text, order):
                zoneless = not re.search(r"(Z|[+-]\d\d:\d\d)$", spelled)
                ending = "Z" if zoneless and in_utc else ""
                return *parse_time(spelled + ending, self.zone), zoneless and not in_utc
        except OverflowError:
            return _YEAR_9000_US, 0, False
        except ValueError:
            pass
        return UNREADABLE, 0, False


def _with_date(cells: Cells, name: str) -> pa.Array:
    """The column, with the date put before each cell that holds only a clock time."""
    column = cells.columns[name]
    dates = (name.removesuffix("time") + "date", "date", "start_date")
    date = next((cells.columns[each] for each in dates if each in cells.columns), None)
    if date is None or not pa.types.is_string(column.type):
        return column
    joined = pc.binary_join_element_wise(date, column, " ")
    return pc.if_else(pc.match_substring_regex(column, r"^\d\d?:\d\d"), joined, column)
