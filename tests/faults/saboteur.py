"""The `tripcast` command with one fault planted in its commit, chosen by $SABOTAGE.

The product has no hooks for this: the steps are wrapped from outside.
"""

import os
import signal
from contextlib import contextmanager

from confluent_kafka import KafkaError, KafkaException

from tripcast.cli.main import main
from tripcast.streams.kafka import transactions
from tripcast.streams.state.changelog import Changelog
from tripcast.streams.state.fix_log import unframed
from tripcast.streams.state.keys import JOURNAL_PREFIX
from tripcast.streams.state.rocksdb import PartitionDb
from tripcast.streams.state.store import StoreError

POINT, ACTION = os.environ["SABOTAGE"].split(":")
AT_SNAPSHOTS = "SABOTAGE_AT_SNAPSHOTS" in os.environ
countdown = int(os.environ.get("SABOTAGE_AFTER", "1"))
# The partitions whose commit under way has outputs, and so has something to lose.
at_stake = {}


def is_snapshot(batch):
    """Whether it stores a vehicle, and so voids that vehicle's fixes in the journal."""
    entries = (value for key, value in batch.writes.items() if key.startswith(JOURNAL_PREFIX))
    return any(value is None or unframed(value)[0][-1] for value in entries)


def strike(changelog):
    global countdown
    if not at_stake.get(changelog):
        return
    countdown -= 1
    if countdown != 0:
        return
    changelog._producer.flush(10)  # What was sent so far must really be in the log.
    print("SABOTAGE", flush=True)
    # Raised in this thread. Sent to the process, a stop can land after the thread has committed.
    if ACTION == "kill":
        signal.raise_signal(signal.SIGKILL)
    elif ACTION == "freeze":
        signal.raise_signal(signal.SIGSTOP)
    elif ACTION == "fail_kafka":
        raise transactions.explain(KafkaException(KafkaError(KafkaError._TIMED_OUT)), "testing")
    elif ACTION == "fail_disk":
        raise StoreError("No space left on device")


def strike_after(name):
    step = getattr(Changelog, name)

    def wrapped(self, *arguments):
        result = step(self, *arguments)
        strike(self)
        return result

    setattr(Changelog, name, wrapped)


def track_commits():
    commit, write = Changelog.commit, PartitionDb.write

    def tracked_commit(self, batch, checkpoint):
        at_stake[self] = is_snapshot(batch) if AT_SNAPSHOTS else any(batch.outputs)
        try:
            commit(self, batch, checkpoint)
            if POINT == "rocksdb":
                strike(self)
        finally:
            del at_stake[self]

    def tracked_write(self, *arguments):
        for changelog in list(at_stake):
            if POINT == "transaction" and changelog._local is self:
                strike(changelog)
        write(self, *arguments)

    Changelog.commit, PartitionDb.write = tracked_commit, tracked_write


def switch_transactions_off():
    """Send the same records in the same order, from a plain producer."""
    make_producer = transactions.Producer

    class Plain:
        def __init__(self, config):
            producer = make_producer({k: v for k, v in config.items() if "transaction" not in k})
            self.produce, self.flush = producer.produce, producer.flush
            self.list_topics = producer.list_topics

        def init_transactions(self, timeout):
            pass

        def begin_transaction(self):
            pass

        abort_transaction = init_transactions

    @contextmanager
    def no_transaction(self):
        yield
        self.flush(30)

    transactions.Producer = Plain
    transactions.TransactionalProducer.transaction = no_transaction


if __name__ == "__main__":
    if os.environ.get("SABOTAGE_TRANSACTIONS") == "off":
        switch_transactions_off()
    track_commits()
    if POINT in ("checkpoint", "state", "outputs"):
        strike_after(f"_send_{POINT}")
    main()
