"""The dashboard's routes, and the page with its files."""

import secrets
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from zoneinfo import ZoneInfo

from aiohttp import web

from ...web.access import guard
from ..follower import Follower
from ..settings import DashboardSettings
from .api import api_routes
from .background import Background
from .messages import answer
from .metrics import metrics
from .page_data import page_data_routes

_STATIC = Path(__file__).parent.parent / "static"
# Named here because the system's own list of types may be wrong, as on some Windows machines.
_CONTENT_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


def _packaged(package: str, path: str) -> Path:
    """A file that another package ships. Importing that package would only cost time."""
    found = find_spec(package)
    if found is None or found.origin is None:
        raise ModuleNotFoundError(name=package)
    return Path(found.origin).parent / path


_FILES = {
    "plotly.min.js": _packaged("plotly", "package_data/plotly.min.js"),
    "maplibre-gl.js": _packaged("maplibre", "srcjs/maplibre-gl.js"),
    "maplibre-gl.css": _packaged("maplibre", "srcjs/maplibre-gl.css"),
} | {
    path.relative_to(_STATIC).as_posix(): path
    for path in _STATIC.rglob("*")
    if path.suffix in _CONTENT_TYPES
}


def make_app(
    settings: DashboardSettings, follower: Follower, background: Background, has_shadow: bool
) -> web.Application:
    constants = {
        # Revisions start again with the process, so an open page must tell one from the next.
        "instance": secrets.token_hex(4),
        "background": background.description,
        "playback_trips": settings.playback_trips,
        "timezone": settings.chosen_timezone,
        "has_shadow": has_shadow,
    }

    async def status(_: web.Request) -> web.Response:
        return answer(follower.status | constants)

    app = web.Application(middlewares=[guard(settings, open_paths=["/healthz"])])
    app.add_routes(
        [
            web.get("/", partial(_page, settings.tile_origin)),
            web.get("/static/{name:.+}", _file),
            web.get("/tiles/{z:[0-9]{1,2}}/{x:[0-9]{1,10}}/{y:[0-9]{1,10}}", background.tile),
            web.get("/healthz", _health),
            web.get("/metrics", partial(metrics, follower)),
            web.get("/api/status", status),
            *page_data_routes(follower),
            *api_routes(follower, ZoneInfo(settings.timezone)),
        ]
    )
    return app


async def _page(tile_origin: str | None, _: web.Request) -> web.StreamResponse:
    # Plotly styles its charts inline. MapLibre makes its worker and its images of blobs.
    policy = (
        f"default-src 'none'; script-src 'self'; connect-src 'self' {tile_origin or ''}; "
        "style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; worker-src blob:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    headers = {"Content-Security-Policy": policy, "Content-Type": "text/html; charset=utf-8"}
    if tile_origin:
        # Public tile servers refuse a request that does not say which site it comes from.
        headers["Referrer-Policy"] = "strict-origin"
    return web.FileResponse(_STATIC / "index.html", headers=headers)


async def _file(request: web.Request) -> web.StreamResponse:
    path = _FILES.get(request.match_info["name"])
    if path is None:
        raise web.HTTPNotFound
    kind = f"{_CONTENT_TYPES[path.suffix]}; charset=utf-8"
    return web.FileResponse(path, headers={"Content-Type": kind, "Cache-Control": "no-cache"})


async def _health(_: web.Request) -> web.Response:
    return web.Response(text="ok\n")
