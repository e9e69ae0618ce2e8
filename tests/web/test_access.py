import asyncio
from base64 import b64encode

import pytest
from aiohttp import test_utils, web
from pydantic import ValidationError

from tripcast.web.access import AccessSettings, guard, http_url

TOKEN = "a-token-for:tests-only"


def get(settings, path="/places", **headers):
    """Ask a guarded server on loopback, whatever address the settings name."""

    async def answer(request):
        return web.Response(text="home")

    async def ask():
        app = web.Application(middlewares=[guard(settings, open_paths=["/healthz"])])
        app.add_routes([web.get("/places", answer), web.get("/healthz", answer)])
        async with test_utils.TestClient(test_utils.TestServer(app)) as client:
            response = await client.get(path, headers=headers)
            return response.status, response.headers

    return asyncio.run(ask())


def basic(credentials):
    return "Basic " + b64encode(credentials.encode()).decode()


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2", "::1", "[::1]", "LocalHost"])
def test_loopback_needs_no_token(host):
    assert AccessSettings(host=host).token is None


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "localhost.example", "0"])
def test_any_other_address_needs_a_token_or_the_opt_out(host):
    with pytest.raises(ValidationError, match="set TRIPCAST_TOKEN"):
        AccessSettings(host=host)
    assert AccessSettings(host=host, token=TOKEN).host == host
    assert AccessSettings(host=host, allow_unauthenticated=True).host == host


@pytest.mark.parametrize(
    "given",
    [
        {"host": ""},
        {"host": "localhost:8050"},
        {"allowed_host": ["https://fleet.example"]},
        {"allowed_host": ["*"]},
        {"token": ""},
        {"token": "short"},
        {"token": TOKEN + "\n"},
    ],
)
def test_unusable_settings_are_refused(given):
    with pytest.raises(ValidationError):
        AccessSettings(**given)


def test_allowed_hosts_may_be_one_text():
    assert AccessSettings(allowed_host="A.example, b").allowed_host == ("a.example", "b")


@pytest.mark.parametrize(
    ("header", "status"),
    [
        ("localhost:8050", 200),
        ("[::1]:8050", 200),
        ("192.0.2.1", 200),
        ("Fleet.Example.:443", 200),
        ("other.example", 403),
        ("localhost.other.example", 403),
        ("127.0.0.1.other.example:8050", 403),
        ("localhost:80@other.example", 403),
        ("", 403),
    ],
)
def test_the_host_header_must_name_this_server(header, status):
    assert get(AccessSettings(allowed_host=["fleet.example"]), Host=header)[0] == status


@pytest.mark.parametrize(
    ("authorization", "status"),
    [
        (f"Bearer {TOKEN}", 200),
        (f"bearer {TOKEN}", 200),
        (basic(f"anyone:{TOKEN}"), 200),
        (basic(f":{TOKEN}"), 200),
        (basic(f"{TOKEN}:"), 401),
        (f"Bearer {TOKEN[:-1]}", 401),
        (TOKEN, 401),
        ("Bearer å", 401),
        ("Basic å!", 401),
        ("", 401),
    ],
)
def test_the_token_comes_as_bearer_or_as_a_password(authorization, status):
    assert get(AccessSettings(token=TOKEN), Authorization=authorization)[0] == status


def test_a_peer_with_the_same_settings_gets_in():
    settings = AccessSettings(token=TOKEN)
    assert get(settings, **settings.authorization)[0] == 200


def test_only_the_open_paths_skip_the_checks():
    settings = AccessSettings(token=TOKEN)
    assert get(settings, "/healthz", Host="probe.example")[0] == 200
    status, headers = get(settings, "/healthz/more")
    assert status == 401
    assert headers["WWW-Authenticate"].startswith("Basic")


@pytest.mark.parametrize("path", ["/places", "/missing"])
def test_answers_and_errors_are_never_cached_or_framed(path):
    _, headers = get(AccessSettings(), path)
    assert headers["Cache-Control"] == "no-store"
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]


def test_an_ipv6_url_has_brackets():
    assert http_url("::1", 80) == "http://[::1]:80"
