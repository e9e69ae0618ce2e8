"""A worker of the first release hands over to today's, on the same topics."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.support.kafka_jars import cached
from tests.support.outcomes import (
    changelog_state,
    direct_outcome,
    kafka_outcome,
    wait_until_consumed,
)
from tests.support.records import GYM, HOME, at, commute, send, trip
from tests.support.workers import WorkerProcess
from tripcast.streams.state.keys import HELD_PREFIX

ROOT = Path(__file__).parents[2]
FIRST_RELEASE = "1d452d1da920799314d67e62c34599289b92dce1"
COMPILE = (
    "from tripcast.model.settings import ModelSettings; from tripcast.model.spec import ModelSpec; "
    "ModelSpec(ModelSettings()).warm_up(print)"
)

pytestmark = pytest.mark.timeout(900)


def unpack_first_release(root):
    archive = ["git", "archive", "--prefix=tripcast/", FIRST_RELEASE]
    done = shutil.which("git") and subprocess.run(archive, cwd=ROOT, capture_output=True)
    if not done or done.returncode:
        pytest.skip("the first release is taken from this repository's git history")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as source:
        source.extractall(root, filter="data")
    (root / "tripcast" / "__init__.py").touch()


@pytest.fixture(scope="module")
def first_release():
    """How to start it. It is right only when compiled, so it is kept with its machine code."""
    root = cached(f"release-{FIRST_RELEASE[:7]}", unpack_first_release)
    # Without the site hooks, an editable install cannot take the place of this copy.
    path = os.pathsep.join([str(root), *sys.path])
    env = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(root / "machine-code")}
    # Here, since on a slow machine it takes longer than a worker is given to get ready.
    subprocess.run([sys.executable, "-S", "-c", COMPILE], env=os.environ | env, check=True)
    return {"launcher": [sys.executable, "-S", "-m", "tripcast.cli"], "env": env}


def released_part(event, released):
    """`event` without the fields that `released` lacks."""
    if isinstance(released, dict):
        return {name: released_part(event[name], value) for name, value in released.items()}
    if isinstance(released, list):
        return [released_part(*pair) for pair in zip(event, released, strict=True)]
    return event


@pytest.mark.parametrize("keeps_folder", [True, False], ids=["data folder", "changelog alone"])
def test_it_goes_on_exactly(kafka, first_release, tmp_path, keeps_folder):
    withheld_start, held_end = trip("a", "held", at(14, 20), HOME, GYM)
    past = [*commute("a", range(15)), *commute("b", range(15))]
    future = [*commute("a", range(15, 30)), *commute("b", range(15, 30))]
    send(kafka, [*past, held_end])
    with WorkerProcess(kafka, tmp_path / "data", "--grace-s", 3600, **first_release) as old:
        old.wait_ready().wait_for_metric("events_total", len(past) + 1)
        old.wait_for_metric("trips_learned_total", len(past) // 2)
        assert old.get("/vehicles/a/trip")[0] == 404  # A route that it did not have yet.
        old.stop()
    keys = [key for entries in changelog_state(kafka).values() for key in entries]
    assert sum(key.startswith(HELD_PREFIX) for key in keys) == 1
    if not keeps_folder:
        shutil.rmtree(tmp_path / "data")

    send(kafka, [withheld_start, *future])
    with WorkerProcess(kafka, tmp_path / "data") as new:
        wait_until_consumed(kafka)
        assert "rebuilding" not in new.log
    found, expected = (
        kafka_outcome(kafka),
        direct_outcome([*past, withheld_start, held_end, *future]),
    )
    for name in ("predictions", "regret"):
        published, right = getattr(found, name), getattr(expected, name)
        assert published.keys() == right.keys()
        assert published == released_part(right, published)
        assert published["a"][30:] == right["a"][30:]
