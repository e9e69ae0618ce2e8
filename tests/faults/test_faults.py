import pytest

from tests.faults.faults import FAULTS, kill_after


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_changes_no_result(trial, name):
    FAULTS[name](trial)
    trial.feed()
    assert trial.verify() > 500


def test_the_suite_fails_with_transactions_switched_off(trial):
    kill_after("state", trial, SABOTAGE_TRANSACTIONS="off")
    trial.feed()
    with pytest.raises(AssertionError, match=r"(predictions|regret) of \d+: \d+, not \d+"):
        trial.verify()
