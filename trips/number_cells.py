"""Read columns of numbers and positions. A cell that holds no number is NaN."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.columns import Flags, Floats
from tripcast.trips.dates import plain_text

BLANKS = ("", "null", "none", "na", "n/a", "#n/a", "nan", "nat", "-", "\\n")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_DEGREES = re.compile(rf"([nsew]?) ?({_NUMBER}) ?(?:°|deg)? ?([nsew]?)", re.ASCII)
# Hardly any fleet drives beyond this latitude, whereas many drive at such longitudes.
_POLAR_LAT = 72
_METRES = {"m": 1, "km": 1000, "mi": 1609.344}


def read_numbers(column: pa.Array) -> Floats:
    """Numbers too small to have thousands, so that a comma can only be a decimal comma."""
    # A failed cast is slow, so the first cell says whether one is worth trying.
    if not pa.types.is_string(column.type) or "," not in str(column[:1].to_pylist()):
        with suppress(pa.ArrowInvalid):
            return _finite(column.cast(pa.float64()))
    column = pc.replace_substring(column, ",", ".")
    fits = pc.match_substring_regex(column, f"^{_NUMBER}$")
    return _finite(pc.if_else(fits, column, None).cast(pa.float64()))


def read_degrees(column: pa.Array, name: str) -> Floats:
    """Also reads such spellings as 57.7°N, 83.7 W, or a typographic minus."""
    degrees = read_numbers(column)
    hemispheres = ("", "n", "s") if name.endswith("lat") else ("", "e", "w")
    if pa.types.is_string(column.type) and np.isnan(degrees).any():
        rows = np.flatnonzero(np.isnan(degrees) & ~are_blank(column))
        for row, cell in zip(rows, column.take(rows).to_pylist(), strict=True):
            if found := _DEGREES.fullmatch(plain_text(cell).replace(",", ".")):
                letter, number = found[1] + found[3], float(found[2])
                if letter in hemispheres and not (letter and number < 0):
                    degrees[row] = -number if letter in ("s", "w") else number
    return degrees


def read_metres(columns: dict[str, pa.Array], units: dict[str, str], name: str) -> Floats:
    """A column of lengths. All are NaN if the table lacks it, or does not give its unit."""
    lat = columns["lat" if "lat" in columns else "end_lat"]
    if name not in columns or not (unit := units.get(name)):
        return np.full(len(lat), np.nan)
    return _METRES[unit] * _read_distances(columns[name], unit, lat)


def _read_distances(column: pa.Array, unit: str, lat: pa.Array) -> Floats:
    """Whether 1,234 has thousands or decimals shows in how the same rows write a latitude."""
    commas = pa.types.is_string(lat.type) and pc.any(pc.match_substring(lat, ",")).as_py()
    mark = "." if commas else ","
    column = pc.replace_substring_regex(column, r"[\s\x{a0}\x{202f}']|" + unit + "$", "")
    grouped = pc.match_substring_regex(column, rf"^[1-9]\d?\d?([{mark}]\d{{3}})+([.,]\d*)?$")
    distances = read_numbers(pc.if_else(grouped, pc.replace_substring(column, mark, ""), column))
    return np.where(distances >= 0, distances, np.nan)


def are_blank(column: pa.Array) -> Flags:
    if pa.types.is_string(column.type):
        return np.asarray(pc.is_in(pc.ascii_lower(column), pa.array(BLANKS)))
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
