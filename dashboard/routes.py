"""The page, its files and the JSON that it reads."""

import secrets
from functools import partial
from importlib.resources import files
from pathlib import Path

import orjson
from aiohttp import web

from tripcast.dashboard import fleet_view, vehicle_view
from tripcast.dashboard.follower import Follower
from tripcast.dashboard.settings import DashboardSettings
from tripcast.web.access import guard

_STATIC = Path(__file__).parent / "static"
_PLOTLY = Path(str(files("plotly"))) / "package_data" / "plotly.min.js"
# Named here because the system's own list of types may be wrong, as on some Windows machines.
_CONTENT_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


def make_app(settings: DashboardSettings, follower: Follower) -> web.Application:
    routes = _Routes(settings, follower)
    app = web.Application(middlewares=[guard(settings, open_paths=["/healthz"])])
    app.add_routes(
        [
            web.get("/", routes.page),
            web.get("/static/{name}", routes.file),
            web.get("/healthz", routes.health),
            web.get("/api/status", routes.status),
            web.get("/api/fleet", routes.fleet),
            web.get("/api/vehicles", routes.vehicles),
            # In the query, since a browser would rewrite an id such as ".." in the path.
            web.get("/api/vehicle", routes.vehicle),
        ]
    )
    return app


class _Routes:
    def __init__(self, settings: DashboardSettings, follower: Follower) -> None:
        self._settings = settings
        self._follower = follower
        self._files = {
            path.name: path
            for path in (*_STATIC.iterdir(), _PLOTLY)
            if path.suffix in _CONTENT_TYPES
        }
        # Revisions start again with the process, so an open page must tell one from the next.
        self._instance = secrets.token_hex(4)

    async def page(self, request: web.Request) -> web.StreamResponse:
        tiles = self._settings.tile_origin
        # Plotly styles its charts inline, and copies each tile through a data: address.
        policy = (
            "default-src 'none'; script-src 'self'; connect-src 'self'; "
            f"style-src 'self' 'unsafe-inline'; img-src 'self' data: {tiles or ''}; "
            "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        )
        headers = {"Content-Security-Policy": policy, "Content-Type": "text/html; charset=utf-8"}
        if tiles:
            # Public tile servers refuse a request that does not say which site it comes from.
            headers["Referrer-Policy"] = "strict-origin"
        return web.FileResponse(_STATIC / "index.html", headers=headers)

    async def file(self, request: web.Request) -> web.StreamResponse:
        path = self._files.get(request.match_info["name"])
        if path is None:
            raise web.HTTPNotFound
        kind = f"{_CONTENT_TYPES[path.suffix]}; charset=utf-8"
        return web.FileResponse(path, headers={"Content-Type": kind, "Cache-Control": "no-cache"})

    async def health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def status(self, request: web.Request) -> web.Response:
        return _json(
            {
                **self._follower.status,
                "instance": self._instance,
                "tile_url": self._settings.tile_url,
                "tile_attribution": self._settings.tile_attribution,
            }
        )

    async def fleet(self, request: web.Request) -> web.Response:
        return _json(await self._follower.ask(fleet_view.fleet))

    async def vehicles(self, request: web.Request) -> web.Response:
        order = request.query.get("order", "rise")
        page = request.query.get("page", "0")
        if order not in fleet_view.ORDERS:
            raise web.HTTPBadRequest(text=f"order must be one of {', '.join(fleet_view.ORDERS)}\n")
        if not (page.isdecimal() and len(page) < 10):
            raise web.HTTPBadRequest(text="page must be a whole number, counted from 0\n")
        view = partial(
            fleet_view.vehicles,
            search=_text(request, "search"),
            order=order,
            descending="ascending" not in request.query,
            page=int(page),
        )
        return _json(await self._follower.ask(view))

    async def vehicle(self, request: web.Request) -> web.Response:
        view = partial(vehicle_view.vehicle, vehicle_id=_text(request, "id"))
        return _json({"vehicle": await self._follower.ask(view)})


def _text(request: web.Request, name: str) -> str:
    # Bytes that are not UTF-8 arrive as lone surrogates, which SQLite cannot take.
    return request.query.get(name, "").encode(errors="replace").decode()


def _json(body: object) -> web.Response:
    return web.Response(body=orjson.dumps(body), content_type="application/json")
