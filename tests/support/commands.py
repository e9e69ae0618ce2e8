"""Run the installed command as a user does, and wait for conditions."""

import socket
import subprocess
import sys
import time

TRIPCAST = [sys.executable, "-m", "tripcast.cli"]


def tripcast(*arguments, status=0, timeout=240, **options):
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


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, timeout=90):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result
