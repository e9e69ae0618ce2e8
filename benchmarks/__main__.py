"""Measure tripcast and its peers on a real Kafka node, with synthetic data. Needs Linux.

docs/performance.md has the method and the figures.
"""

import argparse
import os
import time
from dataclasses import replace
from importlib.metadata import version

from benchmarks import (
    backlog,
    backup,
    commands,
    evaluation,
    files,
    fixes,
    formats,
    history,
    live,
    positions,
    throughput,
)
from benchmarks.bench import Bench
from benchmarks.fleet import default_rules
from benchmarks.scale import FULL, QUICK
from tests.support.kafka_broker import QUICK_START, KafkaBroker
from tests.support.kafka_jars import KAFKA_VERSION, KafkaUnavailableError

MEASURES = {
    "peers": throughput.against_peers,
    "latency": live.latency,
    "history": history.long_history,
    "positions": positions.fixes_and_updates,
    "fixes": fixes.against_quix,
    "fix-latency": fixes.latency,
    "live-fixes": fixes.live_against_quix,
    "under-way": fixes.many_trips_under_way,
    "formats": formats.against_json,
    "vehicles": throughput.many_vehicles,
    "backlog": backlog.long_backlog,
    "rebuild": backlog.rebuild,
    "backup": backup.export_and_import,
    "failover": live.failover,
    "standby": live.standby,
    "direct": commands.direct,
    "start-up": commands.start_up,
    "files": files.large_files,
    "evaluate": evaluation.evaluate,
}
_LIBRARIES = ("faust-streaming", "quixstreams", "confluent-kafka", "numba")
# Kafka's own values, where the tests' broker is made to compact at once.
_BROKER = {"log.cleaner.backoff.ms": 15_000, "log.retention.check.interval.ms": 300_000}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that each measure runs")
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--rounds", type=int, help="how many rounds each median is taken of")
    arguments = parser.parse_args()
    scale = QUICK if arguments.quick else FULL
    scale = replace(scale, rounds=arguments.rounds or scale.rounds)
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    print(f"{os.cpu_count()} cores, Kafka {KAFKA_VERSION}, {libraries}")
    default_rules()  # Compiles the model, if no earlier run has.
    java_options = QUICK_START if arguments.quick else ["-Xmx1g"]
    try:
        with KafkaBroker(properties=_BROKER, java_options=java_options) as broker:
            bench = Bench(broker, scale)
            began_s = time.monotonic()
            for name in arguments.only:
                print(f"\n== {name} (at {time.monotonic() - began_s:.0f} s)", flush=True)
                MEASURES[name](bench)
    except KafkaUnavailableError as error:
        raise SystemExit(f"Error: {error}") from None


if __name__ == "__main__":
    main()
