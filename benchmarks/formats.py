"""A worker that reads and writes each of the registry's formats, against one with plain JSON."""

from functools import partial

from benchmarks.bench import Bench
from benchmarks.processes import cpu_s_of
from tests.support.platform_serializers import FIELD_FLAGS, FORMATS, serializer
from tests.support.schema_registry import SchemaRegistry


def against_json(bench: Bench) -> None:
    """The registry's formats also have other field names, so they pay for the mapping too."""
    with SchemaRegistry() as registry:
        rivals = {name: partial(_drain, bench, name, registry.url) for name in ("json", *FORMATS)}
        plain, *others = bench.medians(rivals, "events a second of the worker's CPU time")
    for name, rate in zip(FORMATS, others, strict=True):
        print(f"{name} against plain JSON: {rate / plain:.2f}× (goal: 0.7× or more)")


def _drain(bench: Bench, name: str, url: str) -> float:
    fleet = bench.fleet()
    flags = ["--schema-registry-url", url, "--output-format", name, *FIELD_FLAGS]
    write = bytes if name == "json" else serializer(name, url, f"theirs-{name}")
    with bench.stage() as stage:
        stage.seed(fleet)
        with stage.worker(*([] if name == "json" else flags)) as worker:
            worker.wait_ready()

            def cpu_s_an_event(events: int) -> float:
                inputs = [each._replace(value=write(each.value)) for each in fleet.drive(events)]
                before_s = cpu_s_of(worker.process.pid)
                stage.output_times_s(stage.publish(inputs), worker.process)
                return (cpu_s_of(worker.process.pid) - before_s) / len(inputs)

            cpu_s_an_event(1)  # One trip each, which fetches the schemas and fills the cache.
            return 1 / cpu_s_an_event(bench.scale.round_events)
