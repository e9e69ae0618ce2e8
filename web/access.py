"""Who may reach our HTTP servers, which tell where people live."""

import hmac
import ipaddress
import re
from base64 import b64decode
from collections.abc import Collection
from typing import TYPE_CHECKING, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from ..schemas.settings import Settings

if TYPE_CHECKING:
    from aiohttp.typedefs import Handler, Middleware

_TOKEN = re.compile(r"[!-~]{16,1024}")
_NAME = re.compile(r"[a-z0-9_]([a-z0-9_.-]{0,251}[a-z0-9_])?")
_HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(?::[0-9]{0,5})?")
# A handler that serves a page sets its own, wider, Content-Security-Policy.
_SAFE_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "tripcast",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


class AccessSettings(Settings):
    """Where a server listens, and what a request must show to be answered."""

    host: str = Field(
        default="127.0.0.1", description="Address to listen on. Any but loopback needs a token."
    )
    token: SecretStr | None = Field(
        default=None,
        description="Secret of 16 characters or more that every request must carry. "
        "Prefer the variable to the flag.",
    )
    allow_unauthenticated: bool = Field(
        default=False, description="Listen beyond loopback with no token, behind your own login."
    )
    allowed_host: tuple[str, ...] = Field(
        default=(),
        description="A DNS name by which clients reach this server. Repeat it for several.",
    )

    @property
    def authorization(self) -> dict[str, str]:
        """The headers that a request to a peer with these settings needs."""
        return {"Authorization": f"Bearer {self.token.get_secret_value()}"} if self.token else {}

    @field_validator("host")
    @classmethod
    def _host_must_be_bare(cls, host: str) -> str:
        return _bare_host(host)

    @field_validator("allowed_host", mode="before")
    @classmethod
    def _allowed_hosts_must_be_bare(cls, hosts: object) -> object:
        listed = [hosts] if isinstance(hosts, str) else hosts
        if not isinstance(listed, list | tuple):
            return hosts
        return tuple(_bare_host(host) for entry in listed for host in str(entry).split(","))

    @field_validator("token")
    @classmethod
    def _token_must_be_strong(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not _TOKEN.fullmatch(token.get_secret_value()):
            raise ValueError(
                "use 16 or more ASCII characters and no space; `openssl rand -hex 24` makes one"
            )
        return token

    @model_validator(mode="after")
    def _network_needs_a_token(self) -> Self:
        address = _address(self.host)
        loopback = address.is_loopback if address else self.host == "localhost"
        if not (loopback or self.token or self.allow_unauthenticated):
            raise ValueError(
                f"--host {self.host} would show people's places to the network; "
                "set TRIPCAST_TOKEN, or pass --allow-unauthenticated"
            )
        return self


def guard(settings: AccessSettings, open_paths: Collection[str] = ()) -> "Middleware":
    """Check each request's Host and token, but not on `open_paths`, which are for health probes."""
    # Commands import the settings above just to print their help, which must stay quick.
    from aiohttp import web

    names = {"localhost", settings.host, *settings.allowed_host}
    token = settings.token.get_secret_value().encode() if settings.token else None

    def admit(request: web.Request) -> None:
        if not _names_us(request.headers.get("Host", ""), names):
            raise web.HTTPForbidden(
                text="This server does not know that host name; add it with --allowed-host.\n"
            )
        offered = _offered_token(request.headers.get("Authorization", ""))
        if token and not hmac.compare_digest(offered, token):
            raise web.HTTPUnauthorized(
                text="Send the token as `Authorization: Bearer`, or as the password of any user.\n",
                headers={"WWW-Authenticate": 'Basic realm="tripcast", Bearer realm="tripcast"'},
            )

    def make_safe(response: web.StreamResponse) -> None:
        for name, value in _SAFE_HEADERS.items():
            response.headers.setdefault(name, value)

    @web.middleware
    async def guarded(request: web.Request, handler: "Handler") -> web.StreamResponse:
        try:
            if request.path not in open_paths:
                admit(request)
            response = await handler(request)
        except web.HTTPException as refusal:
            make_safe(refusal)
            raise
        make_safe(response)
        return response

    return guarded


def http_url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _names_us(header: str, names: Collection[str]) -> bool:
    """A foreign page can point its own DNS name at us, but it cannot make an address its own."""
    parts = _HOST_HEADER.fullmatch(header.lower())
    if parts is None:
        return False
    host = (parts["ipv6"] or parts["name"]).removesuffix(".")
    return host in names or _address(host) is not None


def _offered_token(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    try:
        if scheme.lower() == "bearer":
            return credentials.strip().encode("ascii")
        if scheme.lower() == "basic":
            return b64decode(credentials.strip(), validate=True).partition(b":")[2]
    except ValueError:
        pass
    return b""


def _bare_host(given: str) -> str:
    host = given.strip().lower().removeprefix("[").removesuffix("]").removesuffix(".")
    if _address(host) is None and not _NAME.fullmatch(host):
        raise ValueError(f"{given!r} is not an IP address or a host name with no scheme or port")
    return host


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
