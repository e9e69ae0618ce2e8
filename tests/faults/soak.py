"""Many faults in a row on one history: python -m tests.faults.soak TRIPS [--faults N] [--seed S]"""

import argparse
import multiprocessing
import random
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.faults.faults import FAULTS
from tests.faults.trial import Trial
from tests.support.kafka_broker import KafkaBroker
from tests.support.outcomes import rules_with
from tests.support.records import file_records

FAULTS_A_TRIAL = 7


def run_trials(trips, trials):
    """On a broker of its own. Returns how many events were compared."""
    records, compared = file_records(trips), 0
    with KafkaBroker() as broker:
        for seed, names in trials:
            with (
                TemporaryDirectory() as folder,
                Trial(broker, Path(folder), records, seed) as trial,
            ):
                for name in names:
                    print(f"trial {seed}: {name}", flush=True)
                    FAULTS[name](trial)
                    trial.one_worker()
                trial.feed()
                compared += trial.verify()
                print(f"trial {seed} passed", flush=True)
    return compared


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trips", type=Path, help="a file of 30,000 trips or more")
    parser.add_argument("--faults", type=int, default=105)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=3, help="brokers to run side by side")
    arguments = parser.parse_args()
    rng, plan = random.Random(arguments.seed), []
    while len(plan) < arguments.faults:
        plan += rng.sample(list(FAULTS), len(FAULTS))
    del plan[arguments.faults :]
    trials = [
        (f"{arguments.seed}.{number}", plan[first : first + FAULTS_A_TRIAL])
        for number, first in enumerate(range(0, len(plan), FAULTS_A_TRIAL), 1)
    ]
    rules_with().model.warm_up(print)
    began = time.monotonic()
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        shares = [trials[job :: arguments.jobs] for job in range(arguments.jobs)]
        compared = sum(pool.map(partial(run_trials, arguments.trips), shares))
    minutes = (time.monotonic() - began) / 60
    print(f"{len(plan)} faults of {len(set(plan))} kinds in {minutes:.0f} minutes.")
    print(f"All {compared:,} events and every final state equal those of a direct run.")


if __name__ == "__main__":
    main()
