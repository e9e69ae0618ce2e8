"""Faults around a standby. Each ends with a takeover, so that the copy it kept is put to use."""

import signal
import time
from functools import partial

from tests.faults.trial import PARTITIONS
from tests.faults.worker_faults import compact_past_the_checkpoints, damage, work_then_stop
from tests.support.commands import wait_until
from tests.support.outcomes import wait_until_consumed


def kill_the_owner_after(step, trial):
    heir = trial.one_worker()
    wait_until_consumed(trial.kafka)  # So that the fault strikes only once both are warm.
    owner = trial.start(sabotage=f"{step}:kill")
    trial.settle()
    with trial.load():
        trial.wait_for_sabotage(owner)
        _take_over(trial, heir)


def kill_a_standby(trial):
    trial.one_worker()
    with trial.load():
        standby = trial.start()
        trial.settle()
        time.sleep(trial.rng.uniform(0, 0.3))
        trial.kill(standby)
        heir = trial.start(data_dir=standby.data_dir)
        trial.settle()
        _take_over(trial, heir)


def freeze_a_standby(trial):
    other = trial.one_worker()
    with trial.load():
        heir = trial.start()
        trial.settle()
        heir.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: len(other.partitions() or ()) == PARTITIONS, "the takeover")
        trial.wait_for_work(other)
        heir.process.send_signal(signal.SIGCONT)
        wait_until(lambda: len(other.partitions() or ()) == PARTITIONS // 2, "its return")
        trial.settle()
        _take_over(trial, heir)


def follow_from_a_corrupt_folder(trial):
    data_dir = work_then_stop(trial)
    damage(trial, data_dir)
    trial.one_worker()
    heir = trial.start(data_dir=data_dir)
    trial.settle()
    assert heir.log.count("will try again") >= 2, heir.log
    trial.feed(2000)
    _take_over(trial, heir)


def follow_from_a_folder_that_compaction_has_overtaken(trial):
    stale = work_then_stop(trial)
    compact_past_the_checkpoints(trial)
    heir = trial.start(data_dir=stale)
    trial.settle()
    assert heir.log.count("rebuilding") == PARTITIONS, heir.log
    trial.feed()
    _take_over(trial, heir)


def _take_over(trial, heir):
    rebuilds = heir.log.count("rebuilding")
    (other,) = (worker for worker in trial.workers if worker is not heir)
    trial.kill(other)
    trial.settle()
    assert heir.log.count("rebuilding") == rebuilds, heir.log


STANDBY_FAULTS = {
    **{
        f"kill after the {step}, beside a standby": partial(kill_the_owner_after, step)
        for step in ("checkpoint", "state", "outputs", "transaction", "rocksdb")
    },
    "standby killed": kill_a_standby,
    "standby frozen": freeze_a_standby,
    "standby's folder corrupt": follow_from_a_corrupt_folder,
    "standby's folder overtaken by compaction": follow_from_a_folder_that_compaction_has_overtaken,
}
