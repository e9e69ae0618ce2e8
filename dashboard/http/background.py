"""The map's background: none, a tile server's, or a PMTiles file that this server reads."""

import asyncio
import html
import re
import zlib
from pathlib import Path
from typing import Any

from aiohttp import web
from pmtiles.reader import MmapSource, Reader
from pmtiles.tile import Compression, MagicNumberNotFound, SpecVersionUnsupported, TileType

from ...schemas.errors import UnusableInputError
from ..settings import DashboardSettings

_CONTENT_TYPES = {
    TileType.MVT: "application/vnd.mapbox-vector-tile",
    TileType.PNG: "image/png",
    TileType.JPEG: "image/jpeg",
    TileType.WEBP: "image/webp",
    TileType.AVIF: "image/avif",
}
_ENCODINGS = {Compression.GZIP: "gzip", Compression.BROTLI: "br", Compression.ZSTD: "zstd"}
_UNREADABLE = (
    MagicNumberNotFound,
    SpecVersionUnsupported,
    ValueError,
    IndexError,
    EOFError,
    zlib.error,
)


class Background:
    """`description` tells the page what to draw, and is None if there is nothing."""

    def __init__(self, settings: DashboardSettings) -> None:
        self.description: dict[str, Any] | None = None
        self._file: Reader | None = None
        self._headers: dict[str, str] = {}
        if settings.tile_url:
            self.description = {"url": settings.tile_url, "max_zoom": 19, "attribution": ""}
        elif settings.tile_file:
            self._open(settings.tile_file)
        if self.description and settings.tile_attribution:
            self.description["attribution"] = settings.tile_attribution

    async def tile(self, request: web.Request) -> web.Response:
        z, x, y = (int(request.match_info[name]) for name in "zxy")
        if self._file is None or z > 31 or max(x, y) >= 2**z:
            raise web.HTTPNotFound
        found = await asyncio.to_thread(self._file.get, z, x, y)
        return (
            web.Response(body=found, headers=self._headers) if found else web.Response(status=204)
        )

    def _open(self, path: Path) -> None:
        try:
            with path.open("rb") as file:
                self._file = Reader(MmapSource(file))
            header, metadata = self._file.header(), self._file.metadata()
        except OSError as error:
            raise UnusableInputError(f"cannot read {path}: {error.strerror or error}") from None
        except _UNREADABLE:
            raise UnusableInputError(
                f"{path} is not a PMTiles file of version 3; `pmtiles convert` makes one of MBTiles"
            ) from None
        if path.stat().st_size < header["tile_data_offset"] + header["tile_data_length"]:
            raise UnusableInputError(f"{path} is cut short; copy or download it again")
        if header["tile_type"] not in _CONTENT_TYPES:
            raise UnusableInputError(f"{path} holds neither images nor Mapbox vector tiles")
        self._headers = {
            "Content-Type": _CONTENT_TYPES[header["tile_type"]],
            "Cache-Control": "private, max-age=3600",
        }
        if encoding := _ENCODINGS.get(header["tile_compression"]):
            self._headers["Content-Encoding"] = encoding
        self.description = {
            "url": "tiles/{z}/{x}/{y}",
            "min_zoom": header["min_zoom"],
            "max_zoom": header["max_zoom"],
            # The format allows links in it, and the page shows text only.
            "attribution": html.unescape(re.sub(r"<[^<>]*>", "", metadata.get("attribution", ""))),
        }
        if header["tile_type"] is TileType.MVT:
            self.description["layers"] = [each["id"] for each in metadata.get("vector_layers", [])]
