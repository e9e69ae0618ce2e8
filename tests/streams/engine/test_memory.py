import os
import resource

import pytest

from tripcast.streams.engine.memory import default_cache_mib

GIB = 2**30
V1, V2 = "4:cpu:/a\n3:memory:/docker/abc\n0::/docker/abc", "0::/pods/worker"


@pytest.fixture(autouse=True)
def machine_of_32_gib(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 8 * 2**20, "SC_PAGE_SIZE": 4096}.get)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)


@pytest.mark.parametrize(
    ("membership", "limits", "cache_mib"),
    [
        ("0::/", {"memory.max": 2 * GIB}, 1097),
        (V2, {"pods/worker/memory.max": 16 * GIB}, 11468),
        (V2, {"pods/worker/memory.max": "max", "pods/memory.max": 4 * GIB}, 2852),
        (V2, {"pods/worker/memory.max": GIB // 2}, 64),
        (V2, {"pods/worker/memory.max": "max"}, 5734),
        (V1, {"memory/memory.limit_in_bytes": 2 * GIB}, 1097),
        (V1, {"memory/memory.limit_in_bytes": 2**63 - 4096}, 5734),
    ],
)
def test_the_cache_fits_the_tightest_limit(tmp_path, membership, limits, cache_mib):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert default_cache_mib(tmp_path) == cache_mib


def test_without_control_groups_it_shares_the_machine_and_keeps_to_ulimit(tmp_path, monkeypatch):
    assert default_cache_mib(tmp_path) == 5734
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2 * GIB, 2 * GIB))
    assert default_cache_mib(tmp_path) == 1097
