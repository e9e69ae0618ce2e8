"""The formats of GPS receivers and route planners, which fix their own columns: GPX, NMEA, PLT."""

from collections.abc import Iterator
from itertools import chain
from xml.parsers import expat

import orjson

from ...schemas.errors import UnusableInputError
from ..headers.layout import TableLayout
from .cells import CellRow, Sheet, batches_of
from .delimited import Delimited
from .limits import check_line, check_nesting
from .source import FileSource


def _layout(columns: str, **units: str) -> TableLayout:
    """A column that is not read is written as `-`."""
    names = columns.split()
    index = {name: at for at, name in enumerate(names) if name != "-"}
    return TableLayout(True, names, index, {"time": "utc", **units})


_GPX = _layout("time lat lon speed fix after_loss", speed="mps")
_NMEA = _layout("time lat lon speed fix", speed="knots")
_PLT, _PLT_TITLE_LINES = _layout("lat lon - - - date time"), 6


def plt_sheet(source: FileSource) -> Sheet:
    """An OziExplorer track, as in the GeoLife data set."""
    return Sheet(source, _PLT, Delimited(source, _PLT, ",", _PLT_TITLE_LINES).batches)


def nmea_sheet(source: FileSource) -> Sheet:
    """The RMC sentences of NMEA 0183, which alone have both a date and a position."""
    import pynmea2

    def rows() -> Iterator[CellRow]:
        for number, line in source.lines():
            if line[3:7] != b"RMC,":
                continue
            try:
                fix = pynmea2.parse(line.decode())
                # A receiver that has no fix yet may not know the date either.
                if fix.status != "V" or (fix.datestamp and fix.timestamp):
                    cells = fix.datetime, fix.latitude, fix.longitude, fix.spd_over_grnd, fix.status
                    yield CellRow(number, line, list(map(str, cells)))
            except (ValueError, TypeError):
                yield CellRow(number, line, fault="the sentence is cut short or fails its checksum")

    if next(rows(), None) is None:
        raise UnusableInputError(f"{source.name} has no RMC sentence with a date; log those too")
    return Sheet(source, _NMEA, lambda: batches_of(rows(), _NMEA))


def gpx_sheet(source: FileSource) -> Sheet:
    """The track points of GPX 1.0 and 1.1, or failing those its route points or waypoints."""
    for tag in ("trkpt", "rtept", "wpt"):
        if next(_GpxPoints(source, tag).rows(), None):
            break
    return Sheet(source, _GPX, lambda: batches_of(_GpxPoints(source, tag).rows(), _GPX))


class _GpxPoints:
    """Collects points as the parser meets them, so that no tree is ever built."""

    def __init__(self, source: FileSource, point_tag: str) -> None:
        self._source, self._point_tag = source, point_tag
        self._parser = expat.ParserCreate("utf-8")
        self._parser.buffer_text = True
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end
        self._parser.CharacterDataHandler = self._characters
        self._parser.EntityDeclHandler = self._refuse_entities
        self._point: dict[str, str] = {}
        self._found: list[CellRow] = []
        self._text, self._after_loss, self._line, self._depth = "", "", 0, 0

    def rows(self) -> Iterator[CellRow]:
        fed = 0
        for chunk in chain(filter(None, self._source.chunks()), [b""]):
            try:
                self._parser.Parse(chunk, not chunk)
            except expat.ExpatError as error:
                raise UnusableInputError(
                    f"{self._source.name} is not well-formed GPX ({error}); export it again"
                ) from None
            check_line(self._source.name, (fed := fed + len(chunk)) - self._parser.CurrentByteIndex)
            yield from self._found
            self._found.clear()

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, self._text, self._depth = tag.rpartition(":")[2], "", self._depth + 1
        check_nesting(self._source.name, self._depth)
        if tag == self._point_tag:
            self._point, self._line = attributes, self._parser.CurrentLineNumber
        elif tag == "trkseg":
            # GPX begins a new segment where the receiver lost its fix or was switched off.
            self._after_loss = "yes"

    def _characters(self, text: str) -> None:
        self._text = (self._text + text)[:1000]

    def _end(self, tag: str) -> None:
        tag, self._depth = tag.rpartition(":")[2], self._depth - 1
        if tag == self._point_tag:
            cells = [self._point.get(name, "").strip() for name in _GPX.headers[:-1]]
            self._found.append(
                CellRow(self._line, orjson.dumps(self._point), [*cells, self._after_loss])
            )
            self._after_loss = ""
        elif tag in _GPX.index:
            self._point.setdefault(tag, self._text)

    def _refuse_entities(self, *_: object) -> None:
        raise UnusableInputError(f"{self._source.name} declares XML entities; remove its DOCTYPE")
