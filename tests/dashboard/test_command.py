import signal
import socket
from urllib.error import HTTPError

import pytest

from tests.dashboard.outputs import regret
from tests.dashboard.served import Served, dashboard, fetch, refusal, running, write_results
from tests.support.commands import tripcast

TOKEN = "a-token-for-tests-only"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    results = write_results(tmp_path_factory.mktemp("results"), [regret("a", 1)])
    with dashboard("--results", results, "--token", TOKEN) as served:
        yield served


def status_of(url, headers=None):
    try:
        fetch(url, headers)
    except HTTPError as refusal:
        return refusal.code
    return 200


@pytest.mark.parametrize(
    "path",
    ["", "static/app.js", "static/maplibre-gl.js", "metrics", "api/v1/openapi.json", "api/v1/trips"]
    + [f"api/{name}" for name in ("status", "fleet", "vehicles", "vehicle?id=a", "map", "board")],
)
def test_every_route_needs_the_token_and_our_host_name(guarded, path):
    url = f"{guarded.url}/{path}"
    assert status_of(url) == 401
    assert status_of(url, BEARER | {"Host": "other.example"}) == 403
    assert status_of(url, BEARER) == 200


def test_the_health_probe_is_open(guarded):
    assert status_of(f"{guarded.url}/healthz") == 200


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("api/vehicles?order=nothing", 400),
        ("api/vehicles?page=-1", 400),
        ("api/vehicles?page=" + "9" * 30, 400),
        ("api/vehicles?search=%ff%00", 200),
        ("api/vehicle?id=%ed%a0%80", 200),
        ("api/map?at=soon", 400),
        ("api/map?west=nan", 400),
        ("api/fleet?horizon=" + "9" * 30, 200),
        ("tiles/0/0/0", 404),
        ("static/..%2Fserver.py", 404),
    ],
)
def test_odd_requests_get_plain_answers(guarded, path, status):
    assert status_of(f"{guarded.url}/{path}", BEARER) == status


def test_a_run_ends_on_the_dashboard_with_its_summarys_figures_until_ctrl_c(tmp_path):
    tripcast("simulate", "--vehicles", 3, "--days", 20, "--out", tmp_path / "trips.csv")
    options = "--direct", "--out", tmp_path, "--serve", "--port", 0
    with running("run", tmp_path / "trips.csv", *options) as process:
        summary = ""
        while (line := process.stdout.readline()) and not line.startswith("Dashboard:"):
            summary += line
        served = Served(line.split()[1])
        served.reach("complete")
        fleet = served.get("fleet")
        assert f"{fleet['hit_rate']:.1%}" in summary
        assert f"{fleet['regret']:.3f}" in summary
        process.send_signal(signal.SIGINT)
        process.wait(60)


def test_a_folder_with_no_results_is_named(tmp_path):
    assert "holds no regret.jsonl" in refusal("--results", tmp_path)


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = "--results", write_results(tmp_path, []), "--port", taken.getsockname()[1]
        assert "the port is in use" in tripcast("dashboard", *arguments, status=1).stderr


@pytest.mark.parametrize("url", ["tiles.example/{z}/{x}/{y}", "https://a; script-src */{z}{x}{y}"])
def test_a_tile_address_must_be_one_host_and_a_template(url, tmp_path):
    assert "--tile-url" in refusal("--results", tmp_path, "--tile-url", url)
