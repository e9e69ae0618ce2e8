import pytest

from tests.faults.fix_trial import FixTrial, log_records
from tests.faults.standby_faults import STANDBY_FAULTS
from tests.faults.worker_faults import SNAPSHOT_FAULTS, WORKER_FAULTS, kill_after
from tests.support.outcomes import wait_until_consumed

SAMPLE = "kill after the outputs", "freeze inside a transaction", "corrupt data folder"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in SAMPLE else pytest.mark.long) for n in WORKER_FAULTS]
)
def test_a_fault_changes_no_result(trial, name):
    WORKER_FAULTS[name](trial)
    trial.feed()
    assert trial.verify() > 500


def pytest_generate_tests(metafunc):
    if "standby_fault" in metafunc.fixturenames:
        sample = ["kill after the transaction, beside a standby"]
        is_all = metafunc.config.getoption("--standbys")
        metafunc.parametrize("standby_fault", STANDBY_FAULTS if is_all else sample)


def test_a_fault_around_a_standby_changes_no_result(trial, standby_fault):
    trial.standbys = 1
    STANDBY_FAULTS[standby_fault](trial)
    trial.feed()
    assert trial.verify() > 500


@pytest.mark.parametrize(
    ("positions", "names"),
    [
        ("cut", ["kill after the state of a snapshot", "kill after the rocksdb, beside a standby"]),
        pytest.param(
            "follow",
            ["kill after the outputs", "kill after the transaction of a snapshot"],
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_fault_among_fixes_changes_no_result(kafka_broker, real_data, tmp_path, positions, names):
    kafka_broker.start()
    records = log_records(real_data / "ved-points.csv.gz", positions)
    with FixTrial(kafka_broker, tmp_path, records, 1, 1, positions) as trial:
        for name in names:
            trial.strike((WORKER_FAULTS | SNAPSHOT_FAULTS | STANDBY_FAULTS)[name])
        trial.feed(2000)
        assert trial.verify() > 200


def test_an_outage_of_the_only_broker_changes_no_result(trial):
    worker = trial.one_worker()
    trial.make_busy(worker)
    trial.broker.restart()
    trial.feed()
    wait_until_consumed(trial.kafka)
    assert worker.is_alive
    assert "never retrieved" not in worker.log
    assert trial.verify() > 500


def test_the_suite_fails_with_transactions_switched_off(trial):
    kill_after("state", trial, SABOTAGE_TRANSACTIONS="off")
    trial.feed()
    with pytest.raises(AssertionError, match=r"(predictions|regret) of \d+: \d+, not \d+"):
        trial.verify()
