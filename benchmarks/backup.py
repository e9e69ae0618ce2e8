"""What export and import cost for a usual fleet, and for ten times that."""

from benchmarks.bench import Bench
from benchmarks.processes import Cost, cost_of
from tests.support.commands import TRIPCAST
from tests.support.kafka_topics import environment, unique_settings
from tripcast.streams.backup.folder import Export
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

_GROWN_PARTITIONS = 32


def export_and_import(bench: Bench) -> None:
    usual = bench.scale.vehicles
    costs = [_measure(bench, size) for size in (usual, 10 * usual)]
    for name, small, large in zip(("export", "import"), *costs, strict=True):
        print(
            f"{name}, tenfold against usual: {large.wall_s / small.wall_s:.1f}× the time, "
            f"{large.cpu_s / small.cpu_s:.1f}× the CPU and {large.peak_mib / small.peak_mib:.2f}× "
            "the memory (goal: at most 10×, and level)"
        )


def _measure(bench: Bench, vehicles: int) -> tuple[Cost, Cost]:
    with bench.stage() as stage:
        stage.seed(bench.fleet(vehicles))
        folder = stage.folder / "export"
        exporting = cost_of(*TRIPCAST, "export", "--out", folder, env=environment(stage.kafka))
        # Its topics are named after the stage's, and so are deleted with them.
        names = unique_settings(stage.kafka.broker).model_dump(
            include={"starts_topic", "ends_topic"}
        )
        renamed = {name: f"{stage.kafka.app_id}.{topic}" for name, topic in names.items()}
        grown = stage.kafka.model_copy(update=renamed | {"app_id": f"{stage.kafka.app_id}.grown"})
        ensure_topics(grown, TopicSettings(partitions=_GROWN_PARTITIONS))
        importing = cost_of(*TRIPCAST, "import", folder, env=environment(grown))
        size_mib = sum(path.stat().st_size for path in folder.rglob("*")) / 2**20
        print(
            f"{vehicles:,} vehicles, {Export(folder).manifest.trips:,} trips: {size_mib:,.0f} MiB"
        )
        print(f"  export: {exporting.describe(vehicles, 'vehicles')}")
        print(f"  import: {importing.describe(vehicles, 'vehicles')}", flush=True)
    return exporting, importing
