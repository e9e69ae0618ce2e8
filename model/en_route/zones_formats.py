"""Turn what map editors and tracking platforms save into GeoJSON features.

Each function raises ValueError with the rest of a sentence that begins with the file's name.
"""

import csv
import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import shapely

MAX_ZONES = 20_000
MAX_VERTICES = 1_000_000
MAX_BYTES = 64 << 20
TOO_LARGE = (
    f"is over the limit of {MAX_ZONES:,} zones, {MAX_VERTICES:,} vertices or "
    f"{MAX_BYTES >> 20} MiB; simplify its polygons, or leave out some zones or properties"
)
# Parsed, a file takes up to 30 times its size. Each object that a parser makes follows one of
# these marks, so counting them refuses a file before the memory is spent.
_MOST_MARKS = {
    b"{": 10 * MAX_ZONES,
    b"[": MAX_VERTICES + 10 * MAX_ZONES,
    b"<": 50 * MAX_ZONES,
    b"=": 50 * MAX_ZONES,
    b",": 3 * MAX_VERTICES + 50 * MAX_ZONES,
    b";": 50 * MAX_ZONES,
}
_FORMATS = "save it as GeoJSON or KML"
_CIRCLE = re.compile(r"\s*CIRCLE\s*\(\s*(\S+)\s+([^\s,]+)[\s,]+([^\s,)]+)\s*\)\s*", re.IGNORECASE)

Feature = dict[str, Any]


def features_in(content: bytes) -> Iterator[Any]:
    """Of GeoJSON, KML, KMZ, Traccar's geofences, or a table in CSV or JSON."""
    if content.startswith(b"PK\3\4"):
        content = _kml_in_archive(content)
    if len(content) > MAX_BYTES or any(content.count(m) > n for m, n in _MOST_MARKS.items()):
        raise ValueError(TOO_LARGE)
    encoding = json.detect_encoding(content)
    first = content[:4096].decode(encoding, "replace").lstrip()[:1]
    if first == "<":
        return _of_kml(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"is not text in UTF-8 ({error}); {_FORMATS}") from None
    return _of_json(text) if first in ("{", "[") else _of_csv(text)


def by_plain_key(properties: Any) -> dict[str, Any]:
    """Those that have a value, so that `Radius (m)`, `radiusM` and `RADIUS_M` are one key."""
    found: dict[str, Any] = {}
    for key, value in properties.items() if isinstance(properties, dict) else ():
        plain = re.sub(r"[\W_]", "", str(key)).lower()
        is_blank = value is None or (isinstance(value, str) and not value.strip())
        if not is_blank and (plain not in found or key == plain):
            found[plain] = value
    return found


def _of_json(text: str) -> Iterator[Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"is not valid JSON ({error}); {_FORMATS}") from None
    match document:
        case {"features": list(records)} | list(records):
            if len(records) > MAX_ZONES:
                raise ValueError(TOO_LARGE)
        case {"type": "Feature"} | {"area": str()}:
            records = [document]
        case _:
            raise ValueError(f"is not a GeoJSON FeatureCollection; {_FORMATS}")
    return (_of_row(r) if isinstance(r, dict) and "properties" not in r else r for r in records)


def _of_csv(text: str) -> Iterator[Feature]:
    header = text[:4096].lstrip().partition("\n")[0]
    delimiter = max(",;\t|", key=header.count)
    if text.count(delimiter) > _MOST_MARKS[b","]:
        raise ValueError(TOO_LARGE)
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))  # A polygon is one cell.
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    rows = (row for row in lines if any(map(str.strip, row)))
    try:
        names = next(rows, [])
        if _of_row(dict.fromkeys(names, "0"))["geometry"] is None:
            raise ValueError(f"is no table with a WKT column, or with lat and lon; {_FORMATS}")
        row = None
        for row in rows:
            if any(row[len(names) :]):
                raise ValueError(f"has more cells on line {lines.line_num} than in its header")
            yield _of_row(dict(zip(names, row, strict=False)))
        if row is None:
            raise ValueError(f"has only a header; add its rows, or {_FORMATS}")
    except csv.Error as error:
        raise ValueError(f"is not valid CSV on line {lines.line_num} ({error})") from None


def _of_row(row: dict[str, Any]) -> Feature:
    cells = by_plain_key(row)

    def cell(*keys: str) -> Any:
        return next((cells[key] for key in keys if key in cells), None)

    geometry = cell("wkt", "geometry", "geom")
    lat, lon = cell("lat", "latitude"), cell("lon", "lng", "long", "longitude")
    if isinstance(geometry, str):
        geometry = _of_wkt(geometry, is_latitude_first=False)
    elif geometry is None and (lat, lon) != (None, None):
        geometry = {"type": "Point", "coordinates": [lon, lat]}
    elif geometry is None and isinstance(cell("area"), str):  # Traccar's.
        geometry = _of_wkt(cells["area"], is_latitude_first=True)
    return {"properties": row, "geometry": geometry}


def _of_wkt(text: str, is_latitude_first: bool) -> dict[str, Any]:
    if circle := _CIRCLE.fullmatch(text):
        lat, lon, radius_m = circle.groups()
        return {"type": "Point", "coordinates": [lon, lat], "radius_m": radius_m}
    if text.count(",") >= MAX_VERTICES or text.count("(") > 2 * MAX_ZONES:
        raise ValueError(TOO_LARGE)
    # GEOS reads collections by recursion, with no limit to their depth.
    is_shallow = text.upper().count("COLLECTION") < 10
    shape = shapely.from_wkt(text, on_invalid="fix") if is_shallow else None
    if shape is None:
        return {"type": "invalid WKT"}
    if is_latitude_first:
        shape = shapely.transform(shape, lambda positions: positions[:, ::-1])
    return dict(shape.__geo_interface__)


def _kml_in_archive(content: bytes) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                if name.lower().endswith(".kml"):
                    with archive.open(name) as file:
                        return file.read(MAX_BYTES + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(
            TOO_LARGE if len(content) > MAX_BYTES else f"is damaged ({error})"
        ) from None
    raise ValueError(f"is an archive with no KML in it; {_FORMATS}")


class _KmlBuilder(ElementTree.TreeBuilder):
    def doctype(self, *_: object) -> None:
        # Its entities could make a small file expand past the limits.
        raise ValueError(f"has a DOCTYPE, which KML has not; {_FORMATS}")


def _of_kml(content: bytes) -> Iterator[Feature]:
    try:
        root = ElementTree.fromstring(content, ElementTree.XMLParser(target=_KmlBuilder()))
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"is not valid XML ({error}); {_FORMATS}") from None
    placemarks = root.findall(".//{*}Placemark")
    if not placemarks:
        raise ValueError(f"has no Placemark; {_FORMATS}, with its data and not a link to it")
    for placemark in placemarks:
        properties = {
            data.get("name"): data.findtext("{*}value", data.text)
            for tag in ("Data", "SimpleData")
            for data in placemark.iterfind(f".//{{*}}{tag}")
        }
        if name := placemark.findtext("{*}name", "").strip():
            properties["name"] = name
        parts: list[dict[str, Any]] = [
            {
                "type": "Polygon",
                "coordinates": [
                    _kml_positions(ring)
                    for side in ("outer", "inner")
                    for ring in polygon.iterfind(f"{{*}}{side}BoundaryIs/{{*}}LinearRing")
                ],
            }
            for polygon in placemark.iterfind(".//{*}Polygon")
        ]
        for tag, kind in ("Point", "MultiPoint"), ("LineString", "LineString"):
            for part in placemark.iterfind(f".//{{*}}{tag}"):
                parts.append({"type": kind, "coordinates": _kml_positions(part)})
        geometry = {"type": "GeometryCollection", "geometries": parts}
        yield {"properties": properties, "geometry": geometry}


def _kml_positions(element: ElementTree.Element) -> list[list[str]]:
    text = element.findtext("{*}coordinates", "").replace(", ", ",")
    positions = text.split(maxsplit=MAX_VERTICES)
    if len(positions) > MAX_VERTICES:
        raise ValueError(TOO_LARGE)
    return [each.split(",") for each in positions]
