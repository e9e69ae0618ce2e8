"""Many faults on three-node clusters, several in a row on each application's history.

python -m tests.faults.soak TRIPS --out FOLDER [--faults N] [--seed S]
"""

import argparse
import json
import multiprocessing
import random
import shutil
import sys
import time
import traceback
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

from tests.faults.cluster_faults import CLUSTER_FAULTS
from tests.faults.trial import Trial
from tests.faults.worker_faults import WORKER_FAULTS
from tests.support.kafka_cluster import KafkaCluster
from tests.support.outcomes import rules_with
from tests.support.records import file_records

FAULTS = WORKER_FAULTS | CLUSTER_FAULTS
FAULTS_PER_TRIAL = 6


def plan(faults, seed):
    """Every kind in turn, in random order."""
    rng, names = random.Random(seed), []
    while len(names) < faults:
        names += rng.sample(list(FAULTS), len(FAULTS))
    del names[faults:]
    firsts = range(0, faults, FAULTS_PER_TRIAL)
    return [
        (f"{seed}.{number}", names[first : first + FAULTS_PER_TRIAL])
        for number, first in zip(count(1), firsts)
    ]


def run_trial(arguments, planned):
    """On a cluster of its own. A failure leaves its logs in the folder of results."""
    seed, names = planned
    folder = arguments.out / seed
    result = {"seed": seed, "faults": names}
    with KafkaCluster() as cluster:
        try:
            with Trial(cluster, folder, file_records(arguments.trips), seed) as trial:
                for name in names:
                    print(f"{time.strftime('%X')} trial {seed}: {name}", flush=True)
                    trial.strike(FAULTS[name])
                trial.feed()
                result |= {"events": trial.verify(), "pauses_s": trial.pauses_s()}
            shutil.rmtree(folder)
        except Exception:
            result["failure"] = traceback.format_exc()
            for node in cluster.nodes:
                shutil.copy(node.log_file, folder / f"node-{node.id}.txt")
    print(f"trial {seed} {'FAILED' if 'failure' in result else 'passed'}", flush=True)
    (arguments.out / f"{seed}.json").write_text(json.dumps(result, indent=1))
    return result


def report(results):
    passed = [result for result in results if "failure" not in result]
    pauses = defaultdict(list)
    for result in passed:
        for name, pause_s in zip(result["faults"], result["pauses_s"], strict=True):
            pauses[name].append(pause_s)
    print("| Fault | Times | Longest pause |\n| --- | --- | --- |")
    for name in filter(pauses.__contains__, FAULTS):
        print(f"| {name} | {len(pauses[name])} | {max(pauses[name]):.0f} s |")
    faults = sum(map(len, pauses.values()))
    on_kafka = sum(len(pauses[name]) for name in CLUSTER_FAULTS)
    events = sum(result["events"] for result in passed)
    print(f"{len(passed)} of {len(results)} trials passed, with {faults} faults", end="")
    print(f" ({on_kafka} on brokers or links). Their {events:,} events equal a direct run's.")
    return len(passed) == len(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trips", type=Path, help="a file of 30,000 trips or more")
    parser.add_argument("--out", type=Path, required=True, help="gets each result as it comes")
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=3, help="clusters to run side by side")
    parser.add_argument("--only", nargs="+", metavar="TRIAL", help="run these again, such as 1.7")
    arguments = parser.parse_args()
    trials = plan(arguments.faults, arguments.seed)
    trials = [each for each in trials if not arguments.only or each[0] in arguments.only]
    arguments.out.mkdir(parents=True, exist_ok=True)
    rules_with().model.warm_up(print)
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(partial(run_trial, arguments), trials))
    sys.exit(0 if report(results) else 1)


if __name__ == "__main__":
    main()
