"""Read columns of numbers, measures and positions. A cell that holds no number is NaN."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.errors import UnusableInputError
from ...schemas.field_rules.values import UNITS
from ..columns import Flags, Floats
from ..headers.layout import LAT_THEN_LON, WKT_POINT
from ..headers.vocabulary import plain, unit_spellings

_BLANKS = ("", "null", "none", "na", "n/a", "#n/a", "nan", "nat", "-", "\\n")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_DEGREES = r"^(?P<before>[nsew]?) ?(?P<number>[^a-z° ]+) ?(?:°|deg)? ?(?P<after>[nsew]?)$"
# Hardly any fleet drives beyond this latitude, whereas many drive at such longitudes.
_POLAR_LAT = 72

Columns = dict[str, pa.Array]


def matching(column: pa.Array, pattern: str) -> Flags:
    return np.asarray(pc.match_substring_regex(column, pattern))


def plain_text(column: pa.Array) -> pa.Array:
    """Lower case, with plain digits and minus signs, single spaces and no accents."""
    text = pc.utf8_lower(pc.utf8_normalize(pc.utf8_slice_codeunits(column, 0, 100), "NFKD"))
    for pattern, replacement in ((r"\pM", ""), ("[−–]", "-"), (r"\s\s+", " ")):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def read_numbers(column: pa.Array) -> Floats:
    """Numbers too small to have thousands, so that a comma can only be a decimal comma."""
    # A failed cast is slow, so the first cell says whether one is worth trying.
    if not pa.types.is_string(column.type) or "," not in str(column[:1].to_pylist()):
        with suppress(pa.ArrowInvalid):
            return _finite(column.cast(pa.float64()))
    column = pc.replace_substring(column, ",", ".")
    return _finite(pc.if_else(matching(column, f"^{_NUMBER}$"), column, None).cast(pa.float64()))


def read_position(columns: Columns, units: dict[str, str], side: str = "") -> tuple[Floats, Floats]:
    """Latitudes and longitudes, with the hemispheres that columns of their own may give."""
    lat, lon = (
        _read_degrees(columns[side + name], name) / UNITS[name].get(units.get(side + name, ""), 1)
        for name in ("lat", "lon")
    )
    # A "W" is no hemisphere, but perhaps a heading, unless the latitude has its letter too.
    are_letters: Flags | bool = True
    if (letters := columns.get(side + "lat_hemisphere")) is not None:
        are_letters = matching(letters, "(?i)^(n|s|north|south|)$")
        lat = np.where(matching(letters, "(?i)^s(outh)?$"), -np.abs(lat), lat)
    if (letters := columns.get(side + "lon_hemisphere")) is not None:
        lon = np.where(are_letters & matching(letters, "(?i)^w(est)?$"), -np.abs(lon), lon)
    return lat, lon


def read_measure(columns: Columns, name: str, unit: str | None) -> Floats:
    """Metres, or km/h for `speed`. NaN unless the cell or `unit` says what the number counts."""
    lat = columns["lat" if "lat" in columns else "end_lat"]
    if (column := columns.get(name)) is None:
        return np.full(len(lat), np.nan)
    factors = {unit: 1 / each for unit, each in UNITS.get(name, UNITS["speed_kmh"]).items()}
    bare = read_numbers(column)
    numbers = bare * factors.get(unit or "", np.nan)
    if pa.types.is_string(column.type):
        # Whether 1,234 has thousands or decimals shows in how the same rows write a latitude.
        commas = pa.types.is_string(lat.type) and "," in "".join(lat[:100].to_pylist())
        if np.isnan(bare).any() or commas or pc.any(pc.match_substring(column, ",")).as_py():
            cells = column.dictionary_encode()
            text = pc.replace_substring_regex(plain_text(cells.dictionary), r"[ '’]", "")
            digits, words = pc.extract_regex(text, "(?s)^(?P<n>.*?)(?P<unit>[a-z/]*)$").flatten()
            mark = "." if commas else ","
            grouped = matching(digits, rf"^[1-9]\d?\d?([{mark}]\d{{3}})+([.,]\d*)?$")
            if name != "speed":
                digits = pc.if_else(grouped, pc.replace_substring(digits, mark, ""), digits)
            units = [unit_spellings(name).get(plain(w)) if w else unit for w in words.to_pylist()]
            numbers = read_numbers(digits) * [factors.get(each or "", np.nan) for each in units]
            numbers = numbers[np.asarray(cells.indices)]
    # Phones give -1 for what they do not know.
    return np.where((numbers >= 0) & (numbers < 1e15), numbers, np.nan)


def _read_degrees(column: pa.Array, name: str) -> Floats:
    """Also reads such spellings as 57.7°N, 83.7 W, a typographic minus, or POINT (11.9 57.7)."""
    degrees = read_numbers(column)
    if pa.types.is_string(column.type) and len(rows := np.flatnonzero(np.isnan(degrees))):
        text, hemispheres = plain_text(column.take(rows)), "ns" if name == "lat" else "ew"
        points = (pc.extract_regex(text, form) for form in (WKT_POINT, LAT_THEN_LON))
        text = pc.coalesce(*(pc.struct_field(each, name) for each in points), text)
        parts = pc.extract_regex(text, _DEGREES).flatten()
        before, number, after = (part.fill_null("") for part in parts)
        numbers, letters = read_numbers(number), np.asarray(before) + np.asarray(after)
        signs = [letters == "", *((letters == each) & (numbers >= 0) for each in hemispheres)]
        degrees[rows] = np.select(signs, [numbers, numbers, -numbers], np.nan)
    return degrees


def are_blank(column: pa.Array) -> Flags:
    if pa.types.is_string(column.type):
        return np.asarray(pc.is_in(pc.ascii_lower(column), pa.array(_BLANKS)))
    return np.asarray(column.is_null(nan_is_null=True))


def are_positions(lat: Floats, lon: Floats) -> Flags:
    """False also at 0, 0, which is how trackers say that they have no fix."""
    valid: Flags = (np.abs(lat) <= 90) & (np.abs(lon) <= 180) & ((lat != 0) | (lon != 0))
    return valid


class SwapCheck:
    """Tells a file whose latitudes are longitudes from one with a few bad rows."""

    def __init__(self, file_name: str, prefix: str = "") -> None:
        self._file_name, self._prefix = file_name, prefix
        self._positions = self._polar = self._beyond_the_pole = 0

    def add(self, lat: Floats, lon: Floats) -> None:
        either_way = are_positions(lat, lon) | are_positions(lon, lat)
        heights = np.abs(lat[either_way])
        self._positions += len(heights)
        self._polar += int(np.sum(heights > _POLAR_LAT))
        self._beyond_the_pole += int(np.sum(heights > 90))

    def check(self, advice: str | None = None) -> None:
        half = self._positions / 2
        # A swapped fleet that straddles the 90th meridian has only some latitudes past 90.
        straddles = self._polar > half and self._beyond_the_pole > max(1, self._positions / 1000)
        if self._beyond_the_pole > half or straddles:
            lat, lon = self._prefix + "lat", self._prefix + "lon"
            advice = (
                advice or f"swap the headers, or use --column {lat}=HEADER --column {lon}=HEADER"
            )
            raise UnusableInputError(
                f"{self._file_name}: latitude and longitude look swapped, since {lat} passes 90 "
                f"in {self._beyond_the_pole:,} of {self._positions:,} rows; {advice}"
            )


def _finite(numbers: pa.Array) -> Floats:
    values = numbers.to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)
