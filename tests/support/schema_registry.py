"""A real Schema Registry on loopback: Apicurio's, fetched once from Maven Central. Free of pytest.

`python -m tests.support.schema_registry` runs one until it is interrupted.
"""

import shutil
import signal
import subprocess
import tarfile
import tempfile
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Self

from tests.support.commands import wait_until
from tests.support.kafka_broker import QUICK_START, unused_port
from tests.support.kafka_jars import KafkaUnavailableError, cached, kafka_jars

APICURIO_VERSION = "2.3.1.Final"
# Where it serves Confluent's API.
API_PATH = "/apis/ccompat/v6"

_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy"
_ARTIFACT = f"io.apicurio:apicurio-registry-app:{APICURIO_VERSION}:tar.gz:all"
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class SchemaRegistry:
    """A context manager. Its port and its schemas outlive `stop` and `start`."""

    def __init__(self) -> None:
        kafka_jars()  # It needs the same Java.
        (self._jar,) = cached(f"apicurio-{APICURIO_VERSION}", _fetch).glob("*-runner.jar")
        self.port = unused_port()
        self.url = f"http://127.0.0.1:{self.port}{API_PATH}"
        self._folder = Path(tempfile.mkdtemp(prefix="tripcast-registry-"))
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self._folder)

    def start(self) -> None:
        """Returns once it answers."""
        properties = {
            "quarkus.http.host": "127.0.0.1",
            "quarkus.http.port": self.port,
            "quarkus.datasource.jdbc.url": f"jdbc:h2:file:{self._folder}/schemas;WRITE_DELAY=0",
        }
        flags = [f"-D{name}={value}" for name, value in properties.items()]
        with (self._folder / "log").open("wb") as log:
            command = ["java", *QUICK_START, *flags, "-jar", str(self._jar)]
            self._process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
        wait_until(self._answers, "the Schema Registry", timeout=180)

    def stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def _answers(self) -> bool:
        if self._process and self._process.poll() is not None:
            raise RuntimeError(f"the registry ended:\n{(self._folder / 'log').read_text()[-4000:]}")
        with suppress(OSError), _NO_PROXY.open(f"{self.url}/subjects", timeout=30):
            return True
        return False


def _fetch(folder: Path) -> None:
    if not shutil.which("mvn"):
        raise KafkaUnavailableError("a real registry needs Maven on the PATH, once, to fetch it")
    maven = ["mvn", "--batch-mode", "--quiet", _COPY, f"-Dartifact={_ARTIFACT}"]
    maven.append(f"-DoutputDirectory={folder.parent}")
    done = subprocess.run(maven, cwd=folder.parent, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"Maven could not fetch the registry:\n{done.stdout}{done.stderr}")
    with tarfile.open(next(folder.parent.glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), SchemaRegistry() as registry:
        print(f"export TRIPCAST_SCHEMA_REGISTRY_URL={registry.url}", flush=True)
        signal.pause()
