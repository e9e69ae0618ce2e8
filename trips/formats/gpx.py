"""The track points of GPX 1.0 and 1.1."""

from collections.abc import Iterator
from xml.parsers import expat

import numpy as np
import orjson
import pyarrow as pa

from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.formats.cells import Cells
from tripcast.trips.formats.source import Source
from tripcast.trips.headers import Layout

_COLUMNS = ("time", "lat", "lon", "speed", "fix")


class GpxSheet:
    def __init__(self, source: Source) -> None:
        self.source = source
        index = {name: at for at, name in enumerate(_COLUMNS)}
        self.layout = Layout(True, _COLUMNS, index, {"time": "utc", "speed": "mps"})

    def batches(self) -> Iterator[Cells]:
        points = _TrackPoints(self.source)
        try:
            for chunk in self.source.chunks():
                points.parser.Parse(chunk)
                yield points.take()
            points.parser.Parse(b"", True)
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise UnusableInputError(
                f"{self.source.name} is not well-formed GPX ({error}); export it again"
            ) from None
        yield points.take()


class _TrackPoints:
    """Collects points as the parser meets them, so that no tree is ever built."""

    def __init__(self, source: Source) -> None:
        self._name = source.name
        self.parser = expat.ParserCreate("utf-8" if source.encoding else None)
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._characters
        self.parser.EntityDeclHandler = self._refuse_entities
        self._point: dict[str, str] | None = None
        self._text = ""
        self._begins_segment = False
        self._points: list[dict[str, str]] = []
        self._lines: list[int] = []
        self._after_loss: list[bool] = []
        self._line = 0

    def take(self) -> Cells:
        points = self._points
        columns = {
            name: pa.array([point.get(name, "").strip() for point in points], pa.string())
            for name in _COLUMNS
        }
        columns["after_loss"] = pa.array(self._after_loss, pa.bool_())
        lines = np.array(self._lines, np.int64)
        self._points, self._lines, self._after_loss = [], [], []
        return Cells(columns, lines, lambda row: orjson.dumps(points[row]))

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, self._text = tag.rpartition(":")[2], ""
        if tag == "trkpt":
            self._point, self._line = attributes, self.parser.CurrentLineNumber
        elif tag == "trkseg":
            # GPX begins a new segment where the receiver lost its fix or was switched off.
            self._begins_segment = True

    def _characters(self, text: str) -> None:
        self._text = (self._text + text)[:1000]

    def _end(self, tag: str) -> None:
        if self._point is None:
            return
        tag = tag.rpartition(":")[2]
        if tag == "trkpt":
            self._points.append(self._point)
            self._lines.append(self._line)
            self._after_loss.append(self._begins_segment)
            self._point, self._begins_segment = None, False
        elif tag in _COLUMNS:
            self._point.setdefault(tag, self._text)

    def _refuse_entities(self, *_: object) -> None:
        raise UnusableInputError(f"{self._name} declares XML entities; remove its DOCTYPE")
