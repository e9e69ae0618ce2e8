"""Many faults on three-node clusters, several in a row on each application's history.

python -m tests.faults.soak FILE --out FOLDER [--faults N] [--seed S] [--standbys]

Each trial's result is written to FOLDER as it comes. A rerun does only the missing ones.
With `--positions cut` or `follow` the file is a GPS log. `--one-node` spares Kafka its faults.
"""

import argparse
import json
import multiprocessing
import random
import re
import shutil
import sys
import time
import traceback
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import Empty
from statistics import median

from tests.faults.cluster_faults import CLUSTER_FAULTS
from tests.faults.fix_trial import ClusterFixTrial, FixTrial, log_records
from tests.faults.standby_faults import STANDBY_FAULTS
from tests.faults.trial import ClusterTrial, Trial
from tests.faults.worker_faults import SNAPSHOT_FAULTS, WORKER_FAULTS
from tests.support.kafka_broker import KafkaBroker
from tests.support.kafka_cluster import KafkaCluster
from tests.support.outcomes import rules_with
from tests.support.records import file_records

FAULTS = WORKER_FAULTS | CLUSTER_FAULTS | STANDBY_FAULTS | SNAPSHOT_FAULTS
FAULTS_PER_TRIAL = 10
# These start no process, so they cost little. What they do depends much on the moment they strike.
_OFTEN = [name for name in CLUSTER_FAULTS if re.search("frozen|to 8 s|delayed|dropped", name)]


def plan(arguments):
    """Rounds in random order, each with every kind once and the cheap ones four times."""
    faults, seed = arguments.faults, arguments.seed
    rng, names, a_round = random.Random(seed), [], [*FAULTS, *_OFTEN * 3]
    if arguments.positions != "off":
        a_round = [name for name in FAULTS if not re.search("far ahead|input's leader", name)]
    left_out = (
        ({} if arguments.standbys else STANDBY_FAULTS)
        | (SNAPSHOT_FAULTS if arguments.positions == "off" else {})
        | (CLUSTER_FAULTS if arguments.one_node else {})
    )
    a_round = [name for name in a_round if name not in left_out]
    while len(names) < faults:
        names += rng.sample(a_round, len(a_round))
    del names[faults:]
    firsts = range(0, faults, FAULTS_PER_TRIAL)
    return [
        (f"{seed}.{number}", names[first : first + FAULTS_PER_TRIAL])
        for number, first in enumerate(firsts, 1)
    ]


def run_trials(arguments, unclaimed, starting):
    """On a cluster of its own, until no trial is left."""
    file, positions = arguments.file, arguments.positions
    records = file_records(file) if positions == "off" else log_records(file, positions)
    with ExitStack() as stack, suppress(Empty):
        with starting:  # Nine nodes at once starve each other's elections.
            cluster = stack.enter_context(KafkaBroker() if arguments.one_node else KafkaCluster())
        while True:
            run_trial(cluster, records, arguments, *unclaimed.get_nowait())


def new_trial(arguments, *given):
    standbys, positions = int(arguments.standbys), arguments.positions
    if positions == "off":
        return (Trial if arguments.one_node else ClusterTrial)(*given, standbys=standbys)
    return (FixTrial if arguments.one_node else ClusterFixTrial)(*given, standbys, positions)


def run_trial(cluster, records, arguments, seed, names):
    """A failure leaves the logs of workers and nodes in a folder beside its result."""
    out = arguments.out
    result, folder = {"seed": seed, "faults": names}, out / seed
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    try:
        if not arguments.one_node:
            cluster.mend()
        with new_trial(arguments, cluster, folder, records, seed) as trial:
            for name in names:
                print(f"{time.strftime('%X')} trial {seed}: {name}", flush=True)
                trial.strike(FAULTS[name])
            trial.feed()
            result |= {"events": trial.verify(), "pauses_s": trial.pauses_s()}
        if not arguments.one_node:
            cluster.delete_topics(trial.kafka.all_topics)
        shutil.rmtree(folder)
    except Exception:
        result["failure"] = traceback.format_exc()
        for number, node in enumerate([cluster] if arguments.one_node else cluster.nodes):
            shutil.copy(node.log_file, folder / f"node-{number}.txt")
    print(f"trial {seed} {'FAILED' if 'failure' in result else 'passed'}", flush=True)
    (out / f"{seed}.json").write_text(json.dumps(result, indent=1))


def report(results):
    passed = [result for result in results if "failure" not in result]
    pauses = defaultdict(list)
    for result in passed:
        for name, pause_s in zip(result["faults"], result["pauses_s"], strict=True):
            pauses[name].append(pause_s)
    print("| Fault | Times | Median pause | Longest |\n| --- | --- | --- | --- |")
    for name in filter(pauses.__contains__, FAULTS):
        own = pauses[name]
        print(f"| {name} | {len(own)} | {median(own):.0f} s | {max(own):.0f} s |")
    faults = sum(map(len, pauses.values()))
    on_kafka = sum(len(pauses[name]) for name in CLUSTER_FAULTS)
    events = sum(result["events"] for result in passed)
    print(f"{len(passed)} of {len(results)} trials passed, with {faults} faults", end="")
    print(f" ({on_kafka} on brokers or links). Their {events:,} events equal a direct run's.")
    return len(passed) == len(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="30,000 trips or more, or 400,000 fixes")
    parser.add_argument("--positions", choices=["off", "cut", "follow"], default="off")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--standbys", action="store_true", help="give each partition a standby")
    parser.add_argument("--one-node", action="store_true", help="strike only the workers")
    parser.add_argument("--jobs", type=int, default=3, help="clusters to run side by side")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    rules_with(positions=arguments.positions).warm_up(print)
    spawning = multiprocessing.get_context("spawn")
    with spawning.Manager() as shared, ProcessPoolExecutor(arguments.jobs, spawning) as pool:
        unclaimed, starting = shared.Queue(), shared.Lock()
        for seed, names in plan(arguments):
            if not (arguments.out / f"{seed}.json").exists():
                unclaimed.put((seed, names))
        jobs = min(arguments.jobs, unclaimed.qsize())
        for job in [pool.submit(run_trials, arguments, unclaimed, starting) for _ in range(jobs)]:
            job.result()
    results = [json.loads(path.read_text()) for path in sorted(arguments.out.glob("*.json"))]
    sys.exit(0 if report(results) else 1)


if __name__ == "__main__":
    main()
