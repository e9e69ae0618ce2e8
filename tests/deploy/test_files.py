import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from tests.deploy.stack import PROMETHEUS, ROOT, compose_services, plain_environment, program
from tripcast.agents.settings import USUAL_WORKER_PORT
from tripcast.dashboard.settings import DashboardSettings


@pytest.fixture(scope="module")
def services():
    return compose_services()


def alert_names():
    groups = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
    return {rule["alert"] for group in groups for rule in group["rules"]}


@pytest.mark.parametrize(
    "arguments",
    [
        "check config --syntax-only prometheus.yml",
        "check rules alerts.yml",
        "test rules alerts_test.yml",
    ],
)
def test_promtool_passes(arguments):
    command = [program("promtool"), *arguments.split()]
    done = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("path", ["deploy/prometheus/alerts_test.yml", "docs/monitoring.md"])
def test_every_alert_is_tested_and_documented(path):
    assert set(re.findall(r"Tripcast\w+", (ROOT / path).read_text())) == alert_names()


def test_every_port_is_on_loopback_and_every_server_has_a_health_check(services):
    servers = [service for service in services.values() if "ports" in service]
    assert len(servers) == 5
    assert {port["host_ip"] for server in servers for port in server["ports"]} == {"127.0.0.1"}
    assert all(server["healthcheck"]["test"] for server in servers)


def test_the_published_ports_are_the_commands_defaults(services):
    assert services["worker"]["ports"][0]["target"] == USUAL_WORKER_PORT
    assert services["dashboard"]["ports"][0]["target"] == DashboardSettings().port


def test_replicas_of_the_worker_share_no_port_and_no_state(services):
    worker = services["worker"]
    mounts = {mount["target"]: mount for mount in worker["volumes"]}
    assert "source" not in mounts[worker["environment"]["TRIPCAST_DATA_DIR"]]
    assert "published" not in worker["ports"][0]


def test_every_mounted_file_exists(services):
    mounts = [mount for service in services.values() for mount in service.get("volumes", [])]
    bound = [Path(mount["source"]) for mount in mounts if mount["type"] == "bind"]
    assert bound
    assert all(path.is_dir() for path in bound)


def test_the_image_gets_every_package_and_does_not_run_as_root():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {*project["tool"]["setuptools"]["package-dir"].values(), project["project"]["readme"]}
    assert needed <= set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert int(re.findall(r"^USER (.*)", (ROOT / "Dockerfile").read_text(), re.M)[-1]) > 0


def test_the_token_is_random_lasts_and_yields_to_the_users(tmp_path_factory):
    def make(folder, **variables):
        command = [sys.executable, ROOT / "deploy" / "make_token.py", folder]
        subprocess.run(command, env=plain_environment() | variables, check=True)
        token = (folder / "token").read_text()
        assert tomllib.loads((folder / "token.toml").read_text()) == {"token": token}
        return token

    one, other = tmp_path_factory.mktemp("one"), tmp_path_factory.mktemp("other")
    assert make(one) == make(one, TRIPCAST_TOKEN="") != make(other)
    assert make(one, TRIPCAST_TOKEN='our "own" \\ token') == 'our "own" \\ token'
