"""Real worker processes, watched through their own HTTP routes. Free of pytest."""

import json
import os
import signal
import subprocess
import urllib.error
import urllib.request
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from prometheus_client.parser import text_string_to_metric_families

from tests.support.commands import TRIPCAST, free_port, wait_until
from tests.support.kafka_topics import environment
from tests.support.outcomes import wait_until_consumed
from tripcast.streams.kafka.settings import KafkaSettings

_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class WorkerProcess:
    def __init__(
        self,
        kafka: KafkaSettings,
        data_dir: Path,
        *flags: object,
        launcher: Sequence[str] = TRIPCAST,
        env: dict[str, str] | None = None,
    ) -> None:
        self.port = free_port()
        self.data_dir = Path(data_dir)
        self.data_dir.parent.mkdir(parents=True, exist_ok=True)
        self._log_file = self.data_dir.with_name(f"{uuid.uuid4().hex[:8]}.log")
        own = ["--data-dir", data_dir, "--worker-port", self.port, *flags]
        with self._log_file.open("wb") as log:
            self.process = subprocess.Popen(
                [*launcher, "worker", *map(str, own)],
                env=os.environ | environment(kafka) | (env or {}),
                stdout=log,
                stderr=log,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def log(self) -> str:
        return self._log_file.read_text()

    @property
    def is_alive(self) -> bool:
        return self.process.poll() is None

    def get(self, path: str, headers: dict[str, str] | None = None) -> tuple[int | None, Any]:
        """`(status, body)`, with status None if nothing answers."""
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}{path}", None, headers or {})
        try:
            reply = _NO_PROXY.open(request, timeout=10)
        except urllib.error.HTTPError as refusal:
            reply = refusal
        except OSError:
            return None, None
        with reply:
            body = reply.read().decode()
            is_json = reply.headers.get_content_type() == "application/json"
            return reply.status, json.loads(body) if is_json else body

    def partitions(self) -> list[int] | None:
        """Those that it owns, or None unless it is ready."""
        assert self.is_alive, self.log
        status, body = self.get("/readyz")
        return body["partitions"] if status == 200 else None

    def wait_ready(self) -> Self:
        wait_until(lambda: self.partitions() is not None, "the worker to be ready", timeout=200)
        return self

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the matching series."""
        assert self.is_alive, self.log
        families = text_string_to_metric_families(self.get("/metrics")[1] or "")
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"tripcast_{name}" and labels.items() <= sample.labels.items()
        )

    def wait_for_metric(self, name: str, least: float, **labels: str) -> None:
        wait_until(lambda: self.metric(name, **labels) >= least, f"{name} to reach {least}")

    def wait_for_exit(self) -> int:
        return self.process.wait(timeout=120)

    def stop(self) -> None:
        self.process.send_signal(signal.SIGTERM)
        assert self.wait_for_exit() == 0, self.log

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def wait_until_shared(workers: Sequence[WorkerProcess], partitions: int = 4) -> None:
    """Until these workers own every partition between them, each once."""

    def is_shared() -> bool:
        shares = [worker.partitions() for worker in workers]
        owned = [number for share in shares for number in share or ()]
        return None not in shares and sorted(owned) == list(range(partitions))

    wait_until(is_shared, "the workers to share the partitions", timeout=200)


def refusal(kafka: KafkaSettings, data_dir: Path, *flags: object) -> str:
    """The last line of a worker that must refuse to run."""
    with WorkerProcess(kafka, data_dir, *flags) as worker:
        assert worker.wait_for_exit() == 1
        assert "Traceback" not in worker.log
        return worker.log.splitlines()[-1]


def work_off(kafka: KafkaSettings, data_dir: Path, *flags: object) -> None:
    with WorkerProcess(kafka, data_dir, *flags) as worker:
        wait_until_consumed(kafka)
        worker.stop()
