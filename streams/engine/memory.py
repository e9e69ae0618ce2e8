"""How large a cache fits in the memory that this process has."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MIB = 2**20
# Libraries, RocksDB's buffers and the batches under way.
_OTHER_NEEDS_MIB = 768
_LEAST_CACHE_MIB = 64
# A machine may run other workers, or the broker. A container's limit is the process's own.
_SHARE_OF_A_MACHINE = 0.25


def default_cache_mib(root: Path = Path("/")) -> int:
    """`root` is where /proc and /sys are mounted."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # Without a limit, a cgroup of version 1 shows a huge number.
    limits = [each for each in _cgroup_limits(root) if each <= machine]
    memory = min(limits, default=_SHARE_OF_A_MACHINE * machine)
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        memory = min(memory, address_space)
    return cache_mib_within(memory)


def cache_mib_within(memory_bytes: float) -> int:
    """Not all that is left over: the heap that models leave behind is of little use to trips."""
    memory_mib = int(memory_bytes // _MIB)
    fitting_mib = min((memory_mib - _OTHER_NEEDS_MIB) * 6 // 7, memory_mib * 7 // 10)
    return max(_LEAST_CACHE_MIB, fitting_mib)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """In bytes, of this process's control group and of those above it."""
    membership, mounts = root / "proc/self/cgroup", root / "sys/fs/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mount, name = mounts, "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = mounts / "memory", "memory.limit_in_bytes"
        else:
            continue
        # A container may be told the host's path, while its own group is mounted at the top.
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # "max" is no limit.
                yield int((mount / folder / name).read_text())
