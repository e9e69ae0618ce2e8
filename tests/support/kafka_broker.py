"""One real Apache Kafka node on loopback, for tests and benchmarks.

`python -m tests.support.kafka_broker [PORT]` runs one until it is interrupted.
"""

import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from tests.support.kafka_jars import KAFKA_VERSION, KafkaUnavailableError, cached, kafka_jars

# These start sooner and leave the cores to the code under test.
QUICK_START = (
    *("-Xms256m", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"),
    *("-XX:-UsePerfData", "-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"),
)

_PROPERTIES: dict[str, object] = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 500,
    # Compaction and retention act within a second on a topic whose settings allow it.
    "log.cleaner.backoff.ms": 200,
    "log.cleaner.dedupe.buffer.size": 8 * 2**20,
    "log.retention.check.interval.ms": 500,
    "log.initial.task.delay.ms": 500,
    "log.index.size.max.bytes": 2**20,
    # After a kill, the node may register again only once its old session has lapsed.
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
    "num.network.threads": 1,
    "num.io.threads": 2,
    "background.threads": 2,
    "group.coordinator.threads": 1,
    # An idle controller would otherwise write and sync a record twice a second.
    "metadata.max.idle.interval.ms": 0,
}
_ports_given: set[int] = set()


def unused_port() -> int:
    """A port below the ephemeral range, so that no client takes it while the broker is down."""
    while True:
        port = random.SystemRandom().randrange(20_000, 32_000)
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            if port not in _ports_given:
                _ports_given.add(port)
                return port


def _save_classes(archive: Path) -> None:
    """Run a node once and keep its parsed classes, which makes every later start cheaper."""
    with KafkaBroker(java_options=[*QUICK_START, f"-XX:ArchiveClassesAtExit={archive}"]) as broker:
        broker.stop(patience_s=180)


class KafkaBroker:
    """A context manager. Its ports and data outlive `stop`, `kill` and `start`.

    `listeners` maps the names of further listeners to their security protocols.
    """

    def __init__(
        self,
        port: int | None = None,
        properties: Mapping[str, object] | None = None,
        listeners: Mapping[str, str] | None = None,
        java_options: Sequence[str] = QUICK_START,
    ) -> None:
        self._java = ["java", *java_options, "-cp", f"{kafka_jars()}/*"]
        if java_options is QUICK_START:
            # Java passes over an archive that another version of it made.
            archive = cached(f"kafka-{KAFKA_VERSION}.jsa", _save_classes)
            self._java.append(f"-XX:SharedArchiveFile={archive}")
        self._process: subprocess.Popen[bytes] | None = None
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self.addresses = {name: f"127.0.0.1:{unused_port()}" for name in protocols}
        if port:
            self.addresses["PLAINTEXT"] = f"127.0.0.1:{port}"
        self.address = self.direct_address = self.addresses["PLAINTEXT"]
        self.folder = Path(tempfile.mkdtemp(prefix="tripcast-kafka-"))
        self.log_file = self.folder / "broker.log"
        self._config_file = self.folder / "server.properties"
        chosen = {
            **_PROPERTIES,
            "log.dirs": self.folder / "data",
            "listeners": ",".join(f"{name}://{at}" for name, at in self.addresses.items()),
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "controller.quorum.voters": f"1@{self.addresses['CONTROLLER']}",
            **(properties or {}),
        }
        self._config_file.write_text("".join(f"{key}={value}\n" for key, value in chosen.items()))

    def __enter__(self) -> Self:
        try:
            self._format()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        shutil.rmtree(self.folder)

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def start(self) -> None:
        """Returns once the node serves clients. Does nothing if it is running."""
        if self._process:
            return
        with self.log_file.open("wb") as log:
            command = [*self._java, "kafka.Kafka", str(self._config_file)]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        deadline = time.monotonic() + 180
        while b"Kafka Server started" not in (said := self.log_file.read_bytes()):
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"Kafka did not start:\n{said[-4000:].decode(errors='replace')}")
            time.sleep(0.1)

    def stop(self, patience_s: float = 30) -> None:
        """An orderly shutdown."""
        if self._process:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(patience_s)
        self.kill()

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def restart(self) -> None:
        self.stop()
        self.start()

    def _format(self) -> None:
        command = [*self._java, "kafka.tools.StorageTool", "format"]
        command += ["--config", str(self._config_file), "--cluster-id", "dHJpcGNhc3QtdGVzdHMtMQ"]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"Kafka could not format its folder:\n{done.stdout}{done.stderr}")


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    port = int(sys.argv[1]) if len(sys.argv) > 1 else None
    try:
        with suppress(KeyboardInterrupt), KafkaBroker(port) as broker:
            print(f"export TRIPCAST_BROKER={broker.address}", flush=True)
            print(f"Its log is {broker.log_file}. Ctrl-C deletes its data.", file=sys.stderr)
            signal.pause()
    except KafkaUnavailableError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
