"""Read columns of times, each as an instant and the vehicle's offset from UTC."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from ...schemas.dead_letters import Reason, Rejection
from ...schemas.times import DAY_US, SECOND_US, from_datetime
from ..columns import Flags, Integers, utc_offsets_s
from ..formats.cells import Cells, Sheet
from ..settings import DateOrder, FileSettings
from .dates import NUMERIC_DATE, read_hour, settle_order
from .numbers import are_blank, matching, plain_text, read_numbers

# These stand in for a time. All sort after every real one.
UNREADABLE, BLANK, NEVER = (2**62 + number for number in range(3))

_YEAR_9000_US = 221_845_392_000 * SECOND_US
_QUARTER_US = 900 * SECOND_US
_SPREADSHEET_DAY_OF_1970 = 25_569
_ISO = r"^[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
# A number with an exponent and few digits has been rounded by a spreadsheet, and is no time.
_NUMBER = r"^(\d{1,30}([.,]\d+)?|\d\.\d{9,20}e\+?\d\d)$"
# The greatest 64-bit integer, even after a spreadsheet has rounded it, or the last date of SQL.
_NEVER = r"^(922337\d{13}(\.0*)?|9[.,]22\d*e\+?18|9999-12-31.*|\+292278994-.*|infinity)$"
_COMPACT = r"^(20\d{6}|.{6,10}[t ])([0-2]\d)([0-5]\d)([0-6]\d)([.,]\d+)?( ?[z+-].*)?$"
_SPELLED = (
    r"^(?P<date>.{6,}?)(?:t|,? (?:at )?)(?P<hour>\d\d?)[:.](?P<minute>[0-5]\d)"
    r"(?:[:.](?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d{1,6})\d*)?)?(?P<rest>[ a-z+-].*|)$"
)


class Times(NamedTuple):
    """A column of instants, their offsets from UTC, and which cells named no zone."""

    us: Integers
    offset_s: Integers
    zoneless: Flags


# The three columns of `Times`, each of which may also be one value for all rows.
_Values = tuple[ArrayLike, ArrayLike, ArrayLike]


def zoneless_notice(timezone: str) -> str:
    return f"Times with no zone are read as {timezone}; --timezone sets another."


class TimeReader:
    """Reads the times of these sheets, which share one order of day and month."""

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
        column, units = _with_date(sheet, cells, name), sheet.layout.units
        if pa.types.is_timestamp(column.type):
            times = _from_timestamps(column)
        else:
            order: DateOrder | None = "ymd" if units.get("date") == "ymd" else None
            times = self._from_text(column, self._settings.date_order or order)
        us, offset_s, zoneless = times
        is_real = (us > 0) & (us < _YEAR_9000_US)
        zoneless &= is_real & (units.get(name) != "utc")
        # Databases and servers write a zero offset wherever the vehicle is.
        in_utc = is_real & ~zoneless & (offset_s == 0)
        offset_s[in_utc] = utc_offsets_s(us[in_utc], self.zone)
        if "utc_offset_s" in cells.columns:
            given_s = np.round(read_numbers(cells.columns["utc_offset_s"]) / 60) * 60
            rows = is_real & (np.abs(given_s) <= 14 * 3600)
            offset_s[rows] = given_s[rows]
            us[rows & zoneless] -= offset_s[rows & zoneless] * SECOND_US
            zoneless &= ~rows
        if zoneless.any():
            self._notify(zoneless_notice(self._settings.timezone))
            quarters, which = np.unique(us[zoneless] // _QUARTER_US, return_inverse=True)
            clocks = (quarters * _QUARTER_US).astype("datetime64[us]").tolist()
            offset_s[zoneless] = np.array([from_datetime(c, self.zone)[1] for c in clocks])[which]
            us[zoneless] -= offset_s[zoneless] * SECOND_US
        return times

    def faults(self, time_us: Integers, name: str) -> list[tuple[Flags, Rejection]]:
        """The rows that each possible fault applies to."""
        form = "write it like 2024-03-04T07:41:10+01:00, or as seconds since 1970"
        clock = f"check the device's clock, or {form}"
        early = f"is before {self._settings.earliest_year}; {clock}"
        return [
            (rows, Rejection(reason, f"{name} {problem}"))
            for rows, reason, problem in (
                (time_us == BLANK, Reason.BAD_TIME, f"is missing; {form}"),
                (time_us == UNREADABLE, Reason.BAD_TIME, f"is unreadable; {form}"),
                (time_us < self._earliest_us, Reason.TIME_OUT_OF_RANGE, early),
                (
                    time_us > self._latest_us,
                    Reason.TIME_OUT_OF_RANGE,
                    f"lies in the future; {clock}",
                ),
            )
        ]

    @cached_property
    def _date_order(self) -> DateOrder:
        """Asked for only once a date needs it, since it costs another pass over the files."""
        dates: set[str] = set()
        for sheet, cells in ((each, cells) for each in self._sheets for cells in each.batches()):
            for name in cells.columns.keys() & {"time", "start_time", "end_time"}:
                if pa.types.is_string((column := _with_date(sheet, cells, name)).type):
                    found = pc.extract_regex(plain_text(column), NUMERIC_DATE)
                    dates.update(pc.struct_field(found, "date").drop_null().unique().to_pylist())
        return settle_order(dates, self._sheets[0].source.name)

    def _from_text(self, column: pa.Array, order: DateOrder | None) -> Times:
        """A time with no zone has its clock reading in `us`, until `read` places it."""
        count = len(column)
        times = Times(np.full(count, UNREADABLE), np.zeros(count, np.int64), np.zeros(count, bool))
        forms: dict[str, Callable[[pa.Array], _Values]] = {
            _ISO + r"(Z|[+-](0\d|1[0-4])(:[0-5]\d)?)$": _from_zoned,
            _ISO + "$": lambda cells: (_microseconds(cells), 0, True),
            r"^1\d{9}(\d{3})?(\.\d+)?$": _from_numbers,
        }
        rest = np.arange(count)
        for pattern, reader in forms.items():
            fits = matching(column, pattern)
            # Arrow refuses the whole column for one 30 February, which is then found below.
            with suppress(pa.ArrowInvalid):
                if fits.any():
                    _set(times, rest[fits], reader(column.filter(fits)))
                    rest, column = rest[~fits], column.filter(~fits)
        if len(rest):
            text = pc.replace_substring_regex(plain_text(column), _COMPACT, r"\1 \2:\3:\4\5\6")
            numbers, spelled = matching(text, _NUMBER), matching(text, _SPELLED)
            _set(times, rest[numbers], _from_numbers(text.filter(numbers)))
            _set(times, rest[spelled], self._from_spelled(text.filter(spelled), order))
            times.us[rest[are_blank(text)]], times.us[rest[matching(text, _NEVER)]] = BLANK, NEVER
        return times

    def _from_spelled(self, text: pa.Array, order: DateOrder | None) -> _Values:
        """dateutil is slow, so it reads each distinct hour once, and the minutes are added here."""
        if order is None and matching(text, NUMERIC_DATE).any():
            order = self._date_order
        day, hour, minute, second, fraction, rest = pc.extract_regex(text, _SPELLED).flatten()
        hours = pc.binary_join_element_wise(day, " ", hour, ":00 ", rest, "").dictionary_encode()
        moments = [read_hour(each, order) for each in hours.dictionary.to_pylist()]
        read = [
            (*from_datetime(m, UTC), not m.tzinfo) if m else (UNREADABLE, 0, 0) for m in moments
        ]
        us, offset_s, zoneless = (
            np.array(read, np.int64).reshape(-1, 3)[np.asarray(hours.indices)].T
        )
        digits = pc.binary_join_element_wise(second, pc.utf8_rpad(fraction, 6, "0"), "")
        # A leap second is read as the last moment of the second before it.
        within = np.minimum(np.asarray(digits.cast(pa.int64())), 60 * SECOND_US - 1)
        within += np.asarray(minute.cast(pa.int64())) * 60 * SECOND_US
        return np.where(us == UNREADABLE, us, us + within), offset_s, zoneless


def _set(times: Times, rows: Integers, values: _Values) -> None:
    for column, value in zip(times, values, strict=True):
        column[rows] = value


def _microseconds(column: pa.Array, zone: str | None = None) -> Integers:
    return np.array(column.cast(pa.timestamp("us", zone)).cast(pa.int64()))


def _from_zoned(column: pa.Array) -> _Values:
    clocks = pc.binary_slice(column.view(pa.binary()), 0, 19).view(pa.string())
    us = _microseconds(column, "UTC")
    return us, _microseconds(clocks) // SECOND_US - us // SECOND_US, False


def _from_numbers(column: pa.Array) -> _Values:
    """Seconds or milliseconds since 1970, or a spreadsheet's day numbers."""
    numbers = read_numbers(column)
    us = np.rint(numbers * np.where(numbers >= 1e11, 1000, SECOND_US))
    # Without long fractions, five digits are more likely a count of seconds.
    are_days = (numbers > 36_526) & (numbers < 73_051)
    if are_days.any() and (are_days := are_days & matching(column, r"[.,]\d{4}").any()).any():
        days = numbers[are_days] - _SPREADSHEET_DAY_OF_1970
        us[are_days] = np.rint(days * (DAY_US // 1000)) * 1000
    return us.clip(0, _YEAR_9000_US).astype(np.int64), 0, are_days


def _from_timestamps(column: pa.Array) -> Times:
    counts = np.asarray(column.cast(pa.int64()).fill_null(0))
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    never = (counts / per_second * SECOND_US >= _YEAR_9000_US) | (counts > 9.22e18)
    counts = np.where(never, 0, counts).clip(0)
    us = counts // 1000 if per_second > SECOND_US else counts * (SECOND_US // per_second)
    offset_s = np.zeros(len(us), np.int64)
    with suppress(ValueError, KeyError):
        if column.type.tz:
            offset_s = utc_offsets_s(us, pa.lib.string_to_tzinfo(column.type.tz))
    us = np.select([np.asarray(column.is_null()), never], [BLANK, NEVER], us)
    return Times(us, offset_s, np.full(len(us), not column.type.tz))


def _with_date(sheet: Sheet, cells: Cells, name: str) -> pa.Array:
    """The column, with the date put before each cell that holds only a clock time."""
    column = cells.columns[name]
    dates = (name.removesuffix("time") + "date", "date", "start_date")
    date = next((cells.columns[each] for each in dates if each in cells.columns), None)
    if date is None or not pa.types.is_string(column.type):
        return column
    if sheet.layout.units.get(name) == "s":
        ms = np.nan_to_num(read_numbers(column) * 1000, nan=-1).round().clip(-1, DAY_US // 1000)
        since_midnight = pa.array(ms.astype(np.int32), mask=(ms < 0) | (ms == DAY_US // 1000))
        column = pc.coalesce(since_midnight.cast(pa.time32("ms")).cast(pa.string()), column)
    joined = pc.binary_join_element_wise(
        pc.replace_substring_regex(date, r"[T ]00:00:00(\.0*)?$", ""), column, " "
    )
    return pc.if_else(matching(column, r"^(\d\d?:\d\d|\d{6}(\.\d+)?$)"), joined, column)
