"""Run the services of docker-compose.yml as processes, changing only addresses and paths."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from tests.support.commands import wait_until
from tests.support.kafka_broker import unused_port

ROOT = Path(__file__).parents[2]
PROMETHEUS = ROOT / "deploy" / "prometheus"


def program(name):
    return shutil.which(name) or pytest.skip(f"install {name}")


def plain_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("TRIPCAST_")}


def compose_services(**variables):
    """The services as Compose itself reads them, which takes no Docker engine."""
    arguments = "--env-file", os.devnull, "-f", ROOT / "docker-compose.yml"
    done = subprocess.run(
        [program("docker-compose"), *arguments, "config", "--format", "json"],
        env=plain_environment() | variables,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["services"]


def image_entrypoint():
    return json.loads(re.search(r"^ENTRYPOINT (.*)", (ROOT / "Dockerfile").read_text(), re.M)[1])


class Container:
    """One replica: its volumes are folders, and its port is a free one on loopback."""

    def __init__(self, service, broker, volumes, name):
        self.service, self.port = service, unused_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.log = volumes / f"{name}.log"
        self._paths = {"/opt/deploy": ROOT / "deploy"}
        for mount in service.get("volumes", []):
            folder = self._paths[mount["target"]] = volumes / mount.get("source", name)
            folder.mkdir(exist_ok=True)
        self._addresses = {"kafka:19092": broker, "0.0.0.0": "127.0.0.1"}
        self._addresses |= {
            str(each["target"]): str(self.port) for each in service.get("ports", [])
        }
        self.environment = {
            name: self._local(value) for name, value in service.get("environment", {}).items()
        }

    def start(self):
        command = (self.service.get("entrypoint") or image_entrypoint()) + self.service["command"]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(**self._call(command), stdout=log, stderr=log)
        return self

    def is_healthy(self):
        assert self.process.poll() is None, self.log.read_text()
        kind, *command = self.service["healthcheck"]["test"]
        assert kind == "CMD"
        return subprocess.run(**self._call(command), capture_output=True).returncode == 0

    def finish(self):
        assert self.process.wait(120) == 0, self.log.read_text()

    def _call(self, command):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        ports = dict.fromkeys(("TRIPCAST_PORT", "TRIPCAST_WORKER_PORT"), str(self.port))
        return {
            "args": [self._local(word) for word in command],
            "env": plain_environment() | self.environment | ports | {"PATH": path},
            "cwd": self.log.parent,
        }

    def _local(self, word):
        for inside, outside in self._paths.items():
            if Path(word).is_relative_to(inside):
                return str(outside / Path(word).relative_to(inside))
        return self._addresses.get(word, word)


class Stack(ExitStack):
    def __init__(self, services, broker, volumes):
        super().__init__()
        self.services, self._broker, self._volumes = services, broker, volumes
        self.replicas = {}

    @property
    def token(self):
        return (self._volumes / "token" / "token").read_text()

    def up(self, name):
        """Start a service after those that it depends on, as Compose would."""
        if name in self.replicas or name == "kafka":
            return self.replicas.get(name, [])
        service = self.services[name]
        for other, need in service.get("depends_on", {}).items():
            self.reach(other, need["condition"])
        self.replicas[name] = []
        for number in range(service.get("deploy", {}).get("replicas", 1)):
            container = Container(service, self._broker, self._volumes, f"{name}-{number}").start()
            self.callback(_end, container.process)
            self.replicas[name].append(container)
        return self.replicas[name]

    def reach(self, name, condition):
        for container in self.up(name):
            if condition == "service_healthy":
                wait_until(container.is_healthy, f"{name} to be healthy", 180)
            else:
                container.finish()
        return self.replicas.get(name)

    def start_prometheus(self):
        """With the shipped files, but fixed targets in place of Compose's DNS, and more haste."""
        config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
        (job,) = config["scrape_configs"]
        (dns,) = job.pop("dns_sd_configs")
        (name,) = dns["names"]
        assert [each["target"] for each in self.services[name]["ports"]] == [dns["port"]]
        job["static_configs"] = [{"targets": [f"127.0.0.1:{one.port}" for one in self.up(name)]}]
        secret = Path(job["authorization"]["credentials_file"])
        mounts = {each["target"]: each["source"] for each in self.services["prometheus"]["volumes"]}
        local = self._volumes / mounts[str(secret.parent)] / secret.name
        job["authorization"]["credentials_file"] = str(local)
        (self._volumes / "prometheus.yml").write_text(yaml.safe_dump(config))
        address = f"127.0.0.1:{unused_port()}"
        flags = "--config.file=prometheus.yml", "--storage.tsdb.path=metrics", "--log.level=warn"
        command = [program("prometheus"), *flags, f"--web.listen-address={address}"]
        self.callback(_end, subprocess.Popen(command, cwd=self._volumes))
        return f"http://{address}"


def _end(process):
    process.kill()
    process.wait()
