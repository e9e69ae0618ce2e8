"""Read a zones file: each named polygon, and each named point with a radius, is a zone."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ...jit.rows import Floats
from ...schemas.errors import UnusableInputError
from .zones import Zone, Zones
from .zones_formats import MAX_BYTES, MAX_VERTICES, MAX_ZONES, TOO_LARGE, by_plain_key, features_in

log = logging.getLogger(__name__)

MAX_NAME_LENGTH = 200
MAX_RADIUS_M = 1_000_000
_NAME_KEYS = "name", "zonename", "geofencename", "sitename", "title", "label", "zone"
_METRES_IN = {
    **dict.fromkeys(("m", "meters", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometers", "kilometres"), 1000.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    **dict.fromkeys(("mi", "miles"), 1609.344),
}
_RADIUS_KEYS = {f"radius{word}{unit}": unit for unit in _METRES_IN for word in ("", "in")}
# No GPS fix is good enough for a smaller circle, so such a bare number is in some other unit.
_LEAST_BARE_RADIUS = 5


class _FeatureError(Exception):
    """Its text is the rest of a sentence that begins with the feature."""


def read_zones(path: Path | None) -> Zones:
    """Raises UnusableInputError, naming the feature at fault, if any zone is drawn wrongly.

    Features that are no zones, such as roads, pins and shapes with no name, are left out with a
    warning, unless there is nothing else.
    """
    if path is None:
        return Zones()
    stamp = stamp_of(path)  # First, so that a change during the reading is noticed later.
    try:
        with path.open("rb") as file:
            zones, left_out = _zones_in(features_in(file.read(MAX_BYTES + 1)))
    except OSError as error:
        raise UnusableInputError(f"cannot read the zones file {path}: {error.strerror}") from None
    except _FeatureError as error:
        raise UnusableInputError(f"in the zones file {path}, {error}") from None
    except ValueError as error:
        raise UnusableInputError(f"the zones file {path} {error}") from None
    reasons = "; ".join(left_out[:3]) + (f"; and {len(left_out) - 3} more" if left_out[3:] else "")
    if left_out and not zones:
        raise UnusableInputError(f"the zones file {path} has no zone: {reasons}")
    if left_out:
        log.warning("Left out of the zones in %s: %s", path, reasons)
    return Zones(zones, stamp)


def stamp_of(path: Path) -> object:
    """Changes when the file is edited or replaced, or a link on the way to it is moved."""
    try:
        status = path.stat()
    except OSError as error:
        return error.errno
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _zones_in(features: Iterable[Any]) -> tuple[list[Zone], list[str]]:
    """The zones, and why each other feature is none."""
    zones, left_out, vertices = list[Zone](), list[str](), 0
    for number, feature in enumerate(features, 1):
        label, before = f"feature {number}", len(zones)
        try:
            if not isinstance(feature, dict):
                raise _FeatureError("is not a GeoJSON Feature")
            properties = by_plain_key(feature.get("properties"))
            if name := _name_in(properties):
                label += f" ({name!r})"
                for zone in _zones_of(name, feature.get("geometry"), properties):
                    zones.append(zone)
                    vertices += int(shapely.get_num_coordinates(zone.shape))
                    if len(zones) > MAX_ZONES or vertices > MAX_VERTICES:
                        raise ValueError(TOO_LARGE)
        except _FeatureError as error:
            raise _FeatureError(f"{label} {error}") from None
        if not name:
            left_out.append(f'{label} has no "name" among its properties')
        elif len(zones) == before:
            left_out.append(f'{label} is not a polygon, nor a point with a "radius_m"')
        if number > MAX_ZONES:
            raise ValueError(TOO_LARGE)
    return zones, left_out


def _name_in(properties: dict[str, Any]) -> str | None:
    for key in _NAME_KEYS:
        if type(properties.get(key)) in (str, int, float):
            # So that a name is the same text as when it is typed into a query.
            name = unicodedata.normalize("NFC", str(properties[key])).replace("\xa0", " ").strip()
            if len(name) > MAX_NAME_LENGTH or re.search("[\ud800-\udfff]", name):
                raise _FeatureError(
                    f"needs a name that is valid text of {MAX_NAME_LENGTH} letters at most"
                )
            return name
    return None


def _zones_of(name: str, geometry: Any, properties: dict[str, Any]) -> Iterator[Zone]:
    waiting = [geometry]
    while waiting:
        match part := waiting.pop():
            case {"type": "GeometryCollection", "geometries": list(members)}:
                waiting += members
            case {"type": "MultiPolygon" | "MultiPoint" as kind, "coordinates": [*members]}:
                if len(members) > MAX_ZONES:
                    raise ValueError(TOO_LARGE)
                waiting += ({"type": kind[5:], "coordinates": each} for each in members)
            case {"type": "Polygon", "coordinates": [*rings]}:
                yield _polygon(name, rings)
            case {"type": "Point" | "Circle", "coordinates": position}:
                ((lon, lat),) = _positions([position]).tolist()
                if radius_m := _radius_m(properties | by_plain_key(part)):
                    yield Zone.circle(name, lat, lon, radius_m)
            # Some editors save an outline, or a circle, as a line that ends where it began.
            case {"type": "LineString", "coordinates": [first, _, _, *_, last]} if first == last:
                yield _polygon(name, [part["coordinates"]])
            case None | {"type": "LineString" | "MultiLineString"}:
                pass
            case _:
                raise _FeatureError("has a geometry that is not valid GeoJSON or WKT")


def _radius_m(properties: dict[str, Any]) -> float | None:
    key = next((key for key in (*_RADIUS_KEYS, "radius") if key in properties), None)
    if key is None:
        return None
    # Map editors often save a number as text, and people add its unit.
    given = str(properties[key]).strip().lower()
    if found := re.fullmatch(r"(\d{0,20}\.?\d{1,20}(?:e\+?\d\d?)?) ?([a-z]*)", given):
        units = (properties.get(each) for each in ("radiusunit", "radiusunits", "unit", "units"))
        unit = found[2] or _RADIUS_KEYS.get(key) or str(next(filter(None, units), "")).lower()
        radius_m = float(found[1]) * _METRES_IN.get(unit or "m", 0)
        if (0 if unit else _LEAST_BARE_RADIUS) < radius_m <= MAX_RADIUS_M:
            return radius_m
    raise _FeatureError(
        f'has the radius {given[:40]!r}; it needs a "radius_m" above 0 and up to {MAX_RADIUS_M:,}'
    )


def _polygon(name: str, given: list[Any]) -> Zone:
    rings = [_positions(ring) for ring in given]
    if sum(map(len, rings)) > MAX_VERTICES:
        raise ValueError(TOO_LARGE)
    if rings and min(map(len, rings)) >= 3:
        closed = [r if (r[0] == r[-1]).all() else np.vstack([r, r[:1]]) for r in rings]
        zone = Zone.polygon(name, closed)
        if zone.area_m2 > 0:
            return zone
    raise _FeatureError("is a polygon with no area; give it three corners or more")


def _positions(given: Any) -> Floats:
    try:
        pairs = (position[:2] if isinstance(position, list | tuple) else () for position in given)
        positions = np.fromiter((each for x, y in pairs for each in (x, y)), float).reshape(-1, 2)
    except (TypeError, ValueError, OverflowError):
        positions = np.full((1, 2), np.nan)
    if (np.abs(positions) <= (360, 90)).all():
        return positions
    if (np.abs(positions) <= (90, 180)).all():
        raise _FeatureError("has its latitude and longitude swapped; give [longitude, latitude]")
    raise _FeatureError(
        "has a position that is not [longitude, latitude] in degrees; use WGS 84 and decimal points"
    )
