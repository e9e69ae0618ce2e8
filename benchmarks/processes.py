"""Time and memory of other processes. Memory is read from /proc, so this needs Linux."""

import os
import re
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

_SAMPLE_S = 0.2
_KIB = re.compile(rb"^(VmRSS|VmHWM):\s+(\d+) kB", re.MULTILINE)


@dataclass
class Memory:
    """Of a process and its children. Shared libraries count once for each, so this errs high."""

    samples_mib: list[float] = field(default_factory=list)
    peak_mib: float = 0

    def sample(self, pid: int) -> None:
        found = [_status_mib(each) for each in (pid, *_children(pid))]
        if resident_mib := sum(each.get(b"VmRSS", 0) for each in found):
            self.samples_mib.append(resident_mib)
            self.peak_mib = max(self.peak_mib, resident_mib, found[0].get(b"VmHWM", 0))

    def __str__(self) -> str:
        return f"peak {self.peak_mib:.0f} MiB ({by_fifths(self.samples_mib)})"


def by_fifths(samples: list[float]) -> str:
    count = len(samples)
    fifths = (samples[count * n // 5 : count * (n + 1) // 5] for n in range(5))
    course = ", ".join(f"{max(fifth):.0f}" for fifth in fifths if fifth)
    return f"the most in each fifth of the time: {course}"


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mib: float

    def describe(self, count: int, unit: str) -> str:
        return (
            f"{count:,} {unit} in {self.wall_s:.1f} s ({self.cpu_s:.1f} s of CPU): "
            f"{count / self.wall_s:,.0f} a second, peak {self.peak_mib:.0f} MiB"
        )


@contextmanager
def watching_memory(pid: int) -> Iterator[Memory]:
    memory, done = Memory(), threading.Event()

    def keep_sampling() -> None:
        while not done.wait(_SAMPLE_S):
            memory.sample(pid)

    memory.sample(pid)
    sampler = threading.Thread(target=keep_sampling)
    sampler.start()
    try:
        yield memory
    finally:
        done.set()
        sampler.join()


def cost_of(*command: object, env: Mapping[str, str] | None = None) -> Cost:
    """Run a command to its end, start-up included."""
    before, began_s = os.times(), time.perf_counter()
    with (
        subprocess.Popen(
            list(map(str, command)),
            env={**os.environ, **(env or {})},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        ) as child,
        watching_memory(child.pid) as memory,
    ):
        _, said = child.communicate()
        wall_s, after = time.perf_counter() - began_s, os.times()
    if child.returncode:
        raise RuntimeError(f"{child.args!r} failed:\n{said}")
    cpu_s = after.children_user + after.children_system
    return Cost(wall_s, cpu_s - before.children_user - before.children_system, memory.peak_mib)


def cpu_s_of(pid: int) -> float:
    user, system = _stat(pid)[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _stat(pid: int) -> list[bytes]:
    """The fields after the program's name."""
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()


def _children(pid: int) -> list[int]:
    found = []
    for other in (int(folder.name) for folder in Path("/proc").glob("[0-9]*")):
        with suppress(OSError):  # It has just ended.
            if int(_stat(other)[1]) == pid:
                found.append(other)
    return found


def _status_mib(pid: int) -> dict[bytes, float]:
    try:
        status = Path(f"/proc/{pid}/status").read_bytes()
    except OSError:
        return {}
    return {name: int(kib) / 1024 for name, kib in _KIB.findall(status)}
