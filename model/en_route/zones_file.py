"""Read zones from GeoJSON: polygons, or points with a `radius_m`, each with a `name`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ...jit.rows import Floats
from ...schemas.errors import UnusableInputError
from .zones import Zone, Zones

MAX_ZONES = 20_000
MAX_VERTICES = 1_000_000
MAX_NAME_LENGTH = 200
MAX_RADIUS_M = 1_000_000
MAX_BYTES = 64 << 20


def read_zones(path: Path | None) -> Zones:
    """Raises UnusableInputError, naming the feature at fault, unless every zone can be used."""
    if path is None:
        return Zones()
    zones, vertices = list[Zone](), 0
    for number, feature in enumerate(_features(path), 1):
        try:
            found = _zones_of(feature)
        except ValueError as error:
            raise UnusableInputError(f"feature {number} of {path} {error}") from None
        zones += found
        vertices += sum(len(ring) for zone in found for ring in zone.rings)
        if len(zones) > MAX_ZONES or vertices > MAX_VERTICES:
            raise _too_large(path)
    return Zones(zones)


def _features(path: Path) -> list[Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise _too_large(path)
        document = json.loads(content)
    except OSError as error:
        raise UnusableInputError(f"cannot read the zones file {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise UnusableInputError(
            f"the zones file {path} is not JSON in UTF-8 ({error}); save it as GeoJSON"
        ) from None
    match document:
        case {"type": "FeatureCollection", "features": list(features)}:
            if len(features) > MAX_ZONES:
                raise _too_large(path)
            return features
        case {"type": "Feature"}:
            return [document]
    raise UnusableInputError(f"the zones file {path} is not a GeoJSON FeatureCollection")


def _zones_of(feature: Any) -> list[Zone]:
    match feature:
        case {"properties": {"name": str() | int() as name} as properties} if str(name).strip():
            name = str(name).strip()
        case _:
            raise ValueError('has no name; give it a "name" among its "properties"')
    if len(name) > MAX_NAME_LENGTH or any("\ud800" <= letter <= "\udfff" for letter in name):
        raise ValueError(f"needs a name that is valid text of {MAX_NAME_LENGTH} letters at most")
    match feature.get("geometry"):
        case {"type": "Point", "coordinates": position}:
            ((lon, lat),) = _positions([position]).tolist()
            return [Zone.circle(name, lat, lon, _radius_m(properties.get("radius_m")))]
        case {"type": "Polygon", "coordinates": rings}:
            return [_polygon(name, rings)]
        case {"type": "MultiPolygon", "coordinates": [_, *_] as polygons}:
            return [_polygon(name, rings) for rings in polygons[: MAX_ZONES + 1]]
    raise ValueError("is not a Polygon, a MultiPolygon or a Point")


def _radius_m(given: Any) -> float:
    try:
        # Map editors often save a number as text.
        if not isinstance(given, bool) and 0 < float(given) <= MAX_RADIUS_M:
            return float(given)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f'is a point, so it needs a "radius_m" above 0 and up to {MAX_RADIUS_M:,}')


def _polygon(name: str, given: Any) -> Zone:
    rings = [_positions(ring) for ring in given] if isinstance(given, list) else []
    if rings and min(map(len, rings)) >= 3:
        closed = [r if (r[0] == r[-1]).all() else np.vstack([r, r[:1]]) for r in rings]
        zone = Zone.polygon(name, closed)
        if zone.area_m2 > 0:
            return zone
    raise ValueError("is a polygon with no area; give it three corners or more")


def _positions(given: Any) -> Floats:
    try:
        positions = np.array([(lon, lat) for lon, lat, *_ in given], np.float64).reshape(-1, 2)
        if len(positions) == len(given) and (np.abs(positions) <= (360, 90)).all():
            return positions
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("has a position that is not [longitude, latitude] in degrees; use WGS 84")


def _too_large(path: Path) -> UnusableInputError:
    return UnusableInputError(
        f"the zones file {path} is over the limit of {MAX_ZONES:,} zones, {MAX_VERTICES:,} "
        f"vertices or {MAX_BYTES >> 20} MiB; simplify its polygons, or leave some out"
    )
