"""Apache Kafka's jars, fetched once from Maven Central into the user's cache."""

import fcntl
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

KAFKA_VERSION = "4.1.0"

_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>tripcast</groupId><artifactId>test-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


class KafkaUnavailableError(Exception):
    """This machine lacks a program that real Kafka needs."""


def kafka_jars() -> Path:
    """The folder of jars."""
    _require_java()
    return cached(f"kafka-{KAFKA_VERSION}", _fetch)


def cached(name: str, make: Callable[[Path], None]) -> Path:
    """A file or folder in the cache. Several processes may ask at once; one of them makes it."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tripcast"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / name).exists():
            # It appears whole or not at all.
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                make(Path(scratch, name))
                Path(scratch, name).rename(folder / name)
    return folder / name


@cache
def _require_java() -> None:
    said = ""
    if shutil.which("java"):
        said = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', said)
    if not version or int(version[1]) < 17:
        raise KafkaUnavailableError("real Kafka needs Java 17 or later on the PATH")


def _fetch(jars: Path) -> None:
    if not shutil.which("mvn"):
        raise KafkaUnavailableError("real Kafka needs Maven on the PATH, once, to fetch its jars")
    jars.with_name("pom.xml").write_text(_POM)
    maven = ["mvn", "--batch-mode", "--quiet", _COPY_DEPENDENCIES, f"-DoutputDirectory={jars}"]
    done = subprocess.run(maven, cwd=jars.parent, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"Maven could not fetch Kafka:\n{done.stdout}{done.stderr}")
