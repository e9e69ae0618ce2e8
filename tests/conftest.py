import compileall
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tripcast.jit.compiling import stop_interpreting
from tripcast.streams.precompile import precompile

pytest_plugins = ["tests.support.kafka"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


# `make test` has the tests that need no other program, and these on one Kafka node that they share.
CORE_ON_KAFKA = (
    *("agents/http/", "agents/test_hard_cases.py"),
    *("agents/test_live.py", "agents/test_positions.py"),
)
# `make test-system` has all others on Kafka or in a browser, and these.
SYSTEM = (
    *(
        "agents/test_quiet_trouble.py",
        "cli/test_main_job.py",
        "dashboard/static/",
        "deploy/",
        "faults/",
    ),
    *("streams/kafka/test_security.py", "streams/kafka/test_sign_in.py"),
    *("streams/registry/test_on_kafka.py", "study/test_evaluate.py"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        path = item.path.relative_to(Path(__file__).parent).as_posix()
        is_on_kafka = any("broker" in name for name in item.fixturenames)
        is_core = path.startswith(CORE_ON_KAFKA)
        if path.startswith(SYSTEM) or (is_on_kafka and not is_core):
            item.add_marker(pytest.mark.system)
        # A process takes a whole group, so that its fixtures are made once.
        item.add_marker(pytest.mark.xdist_group("kafka" if is_core else path))


def pytest_configure():
    # The tests keep every core busy, and then a second BLAS thread only spins.
    threadpool_limits(1)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path_factory, monkeypatch):
    """A dashboard keeps its index there by default."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


def pytest_sessionstart(session):
    """Compile the kernels once, before the tests' processes all race to do it."""
    stop_interpreting()  # Whatever the cache holds, tests in this process try the machine code.
    if not hasattr(session.config, "workerinput") and not session.config.option.collectonly:
        # Under PYTHONDONTWRITEBYTECODE, each of some hundred processes would parse all the source.
        for marker in session.config.rootpath.glob("*/py.typed"):
            compileall.compile_dir(marker.parent, quiet=1)
        precompile()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure under CI=true: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("TRIPCAST_TEST_DATA", "")).resolve()
    if not (folder / "ved-trips.csv").exists():
        pytest.skip("set TRIPCAST_TEST_DATA to the folder that holds ved-trips.csv")
    return folder


@pytest.fixture(scope="session")
def ved_trips(real_data):
    return real_data / "ved-trips.csv"
