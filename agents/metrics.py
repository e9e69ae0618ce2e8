"""A worker's Prometheus metrics. They count committed batches, and no label names a vehicle."""

import collections
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ..model.spec import ModelSpec
from ..schemas.dead_letters import Reason
from ..streams.engine.batch import Batch, Output
from ..streams.engine.engine import Engine
from .intake.stalls import Cause

# The engine's and the model's tallies that are a counter each, under the same name.
_TALLIES = {
    "repeats": "Events dropped because they were seen before.",
    "lost_trips": "Starts whose end did not come.",
    "late_events": "Events that came after a later one of their vehicle was applied.",
    "late_starts": "Starts that came after their own end, and got no prediction.",
    "short_trips": "Trips skipped as too short.",
    "erased_events": "Events dropped because their trip is erased.",
    "private_events": "Events dropped because their trip is private.",
    "expired_trips": "Trips erased for being older than keep_days.",
    "erased_vehicles": "Vehicles forgotten or expired.",
    "seeded_trips": "Trips that vehicles gained from `tripcast seed`.",
    "unpublished_events": "Events from before learn_before.",
    "late_trips": "Trips that were cut from late fixes.",
    "replaced_trips": "Trips that later fixes disproved.",
    "outdated_plans": "Plans dropped because a later one was in force.",
    "scored_trips": "Ends that had a prediction to score.",
}
_WHY_UNUSED = "late", "repeat", "wild", "coarse", "misdated", "parked"
_UNTIDY = "reordered", "delayed", "redated"


class Metrics:
    """What one worker tells Prometheus. docs/monitoring.md lists each series."""

    def __init__(self, model: ModelSpec) -> None:
        self.totals: collections.Counter[str] = collections.Counter()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        served = Info(
            "tripcast_model", "The model that this worker serves.", registry=self.registry
        )
        served.info({"model": model.name, "model_version": model.version})
        events = self._counter("events", "Input records taken.", "kind")
        unused = self._counter("unused_fixes", "Fixes that were left out of a trip.", "reason")
        untidy = self._counter("untidy_fixes", "Fixes that were used despite a fault.", "fault")
        hits = self._counter("hits", "Picks within 200 m of the end.", "model")
        self._tallies = {name: self._counter(name, text) for name, text in _TALLIES.items()} | {
            "starts": events.labels("start"),
            "ends": events.labels("end"),
            "positions": events.labels("position"),
            "plans": events.labels("plan"),
            **{f"{why}_fixes": unused.labels(why) for why in _WHY_UNUSED},
            **{f"{fault}_fixes": untidy.labels(fault) for fault in _UNTIDY},
            "hits": hits.labels("served"),
            "regret_model_hits": hits.labels("regret"),
        }
        self._predictions = self._counter("predictions", "Predictions published.")
        self._updates = self._counter("updates", "Updates published.")
        self._stops = self._counter("stop_events", "Stop events published.")
        self._trips = self._counter("trips_learned", "Regret events published.")
        regret = self._counter("regret", "Sum of the trips' Hellinger regret.", "part")
        self._distribution = regret.labels("distribution")
        self._state_space = regret.labels("state_space")
        letters = self._counter("dead_letters", "Inputs refused.", "reason")
        # Every series exists from the start, or a first dead letter would show no increase.
        self._dead_letters = {reason.value: letters.labels(reason.value) for reason in Reason}
        self.failed_batches = self._counter("failed_batches", "Batches that had to be redone.")
        self.registry_wait = Gauge(
            "tripcast_schema_registry_wait_seconds",
            "How long input has been waiting for the Schema Registry.",
            registry=self.registry,
        )
        self.feed_silent = Gauge(
            "tripcast_feed_silent_seconds",
            "How long nothing has come, if something should have.",
            registry=self.registry,
        )
        self.commit_seconds = Histogram(
            "tripcast_commit_seconds",
            "Time to commit a batch to Kafka and RocksDB.",
            registry=self.registry,
        )
        self.recovery_seconds = Histogram(
            "tripcast_recovery_seconds",
            "Time to fence and restore a partition.",
            buckets=(0.5, 1, 2.5, 5, 15, 60, 300, 1800),
            registry=self.registry,
        )

    def count(self, batch: Batch) -> None:
        self.totals.update(batch.tally)
        for name, amount in batch.tally.items():
            if name in self._tallies:
                self._tallies[name].inc(amount)
        for reason, amount in batch.dead_letters.items():
            self._dead_letters[reason].inc(amount)
        self._predictions.inc(len(batch.outputs[Output.PREDICTIONS]))
        self._updates.inc(len(batch.outputs[Output.UPDATES]))
        self._stops.inc(len(batch.outputs[Output.STOPS]))
        self._trips.inc(len(batch.outputs[Output.REGRET]))
        self._distribution.inc(max(0, batch.distribution_regret))
        self._state_space.inc(max(0, batch.state_space_regret))

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"tripcast_{name}", text, labels, registry=self.registry)


@dataclass(eq=False)
class PartitionGauges(Collector):
    """Read at each scrape, so a partition's series leave with it."""

    topics: tuple[str, ...]
    engines: Callable[[], dict[int, Engine | None]]
    # (partition, cause, seconds so far)
    stalls: Callable[[], Iterable[tuple[int, str, float]]]
    caught_up: Callable[[], dict[int, bool]]
    # Whether each standby is warm.
    standbys: Callable[[], list[bool]]

    def collect(self) -> Iterator[GaugeMetricFamily]:
        engines = self.engines()
        running = {number: engine for number, engine in engines.items() if engine}
        states = GaugeMetricFamily("tripcast_partitions", "Partitions owned.", labels=["state"])
        states.add_metric(["running"], len(running))
        states.add_metric(["recovering"], len(engines) - len(running))
        yield states
        are_warm = self.standbys()
        standbys = GaugeMetricFamily(
            "tripcast_standbys", "Others' partitions that are followed.", labels=["state"]
        )
        standbys.add_metric(["warm"], are_warm.count(True))
        standbys.add_metric(["warming"], are_warm.count(False))
        yield standbys
        caught_up = GaugeMetricFamily(
            "tripcast_caught_up",
            "Whether all that the inputs held ten seconds ago is committed.",
            labels=["partition"],
        )
        for number, is_caught_up in self.caught_up().items():
            caught_up.add_metric([str(number)], is_caught_up)
        yield caught_up
        lag = GaugeMetricFamily(
            "tripcast_input_lag", "Offsets not yet taken.", labels=["topic", "partition"]
        )
        for number, engine in running.items():
            for topic, lane in zip(self.topics, engine.inbox.lanes, strict=True):
                if lane.lag is not None:
                    lag.add_metric([topic, str(number)], lane.lag)
        yield lag
        stalled = GaugeMetricFamily(
            "tripcast_input_stalled_seconds",
            "How long Kafka has held a partition's input back.",
            labels=["partition", "cause"],
        )
        # A zero tells a partition that is well from a series that is missing.
        stalls = {(number, cause.value): 0.0 for number in running for cause in Cause}
        for number, reason, seconds in self.stalls():
            stalls[number, reason] = seconds
        for (number, cause), seconds in stalls.items():
            stalled.add_metric([str(number), cause], seconds)
        yield stalled
        held = sum(len(engine.held) for engine in running.values())
        yield GaugeMetricFamily("tripcast_held_events", "Events waiting for their turn.", held)
        cached = sum(engine.vehicles.cached_bytes for engine in running.values())
        yield GaugeMetricFamily("tripcast_cache_bytes", "Memory of decoded vehicles.", cached)
