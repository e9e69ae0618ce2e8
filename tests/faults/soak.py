"""Many faults in a row on one history: python -m tests.faults.soak TRIPS [--faults N] [--seed S]"""

import argparse
import random
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.faults.faults import FAULTS
from tests.faults.trial import Trial
from tests.support.kafka_broker import KafkaBroker
from tests.support.outcomes import rules_with
from tests.support.records import file_records

FAULTS_A_TRIAL = 7


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trips", type=Path, help="a file of 30,000 trips or more")
    parser.add_argument("--faults", type=int, default=105)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, records = random.Random(arguments.seed), file_records(arguments.trips)
    plan = []
    while len(plan) < arguments.faults:
        plan += rng.sample(list(FAULTS), len(FAULTS))
    del plan[arguments.faults :]
    rules_with().model.warm_up(print)
    began, compared = time.monotonic(), 0
    with KafkaBroker() as broker:
        for first in range(0, len(plan), FAULTS_A_TRIAL):
            with (
                TemporaryDirectory() as folder,
                Trial(broker, Path(folder), records, rng.random()) as trial,
            ):
                for number, name in enumerate(plan[first : first + FAULTS_A_TRIAL], first + 1):
                    print(f"{number:4} {name}", flush=True)
                    FAULTS[name](trial)
                    trial.one_worker()
                trial.feed()
                compared += trial.verify()
    minutes = (time.monotonic() - began) / 60
    print(f"{len(plan)} faults of {len(Counter(plan))} kinds in {minutes:.0f} minutes.")
    print(f"All {compared:,} events and every final state equal those of a direct run.")


if __name__ == "__main__":
    main()
