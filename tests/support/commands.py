"""Run the installed command as a user does, and wait for conditions."""

import socket
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

TRIPCAST = [sys.executable, "-m", "tripcast.cli"]


def tripcast(
    *arguments: object, status: int = 0, timeout: float = 240, **options: Any
) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(
        [*TRIPCAST, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def wait_until(condition: Callable[[], T], what: str, timeout: float = 90) -> T:
    began_s = time.monotonic()
    while not (result := condition()):
        waited_s = time.monotonic() - began_s
        assert waited_s < timeout, f"gave up waiting for {what}"
        # Asking costs CPU that the awaited work could use, so a long wait asks less often.
        time.sleep(min(0.05 + waited_s / 10, 0.5))
    return result
