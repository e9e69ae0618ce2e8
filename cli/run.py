"""`tripcast run`: the whole job on one file, with a broker of its own or none."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from ..dashboard.settings import DashboardSettings
from ..model.settings import ModelSettings
from ..schemas.errors import UnusableInputError
from ..schemas.settings import EventSettings
from ..streams.engine.settings import EngineSettings
from ..streams.heap import collect_garbage_rarely
from ..streams.kafka.settings import KafkaSettings
from ..trips.settings import FileSettings
from .logs import start_logging
from .options import command
from .plans_option import plans_file_option
from .terminal import needs_extra, notice, progress_bar

if TYPE_CHECKING:
    from ..streams.engine.rules import Rules
    from ..streams.results import Results
    from ..streams.state.store import MemoryStore
    from ..trips.reading import EventFile


@command(
    model=ModelSettings,
    files=FileSettings,
    dashboard=DashboardSettings,
    kafka=KafkaSettings,
    engine=EngineSettings,
    events=EventSettings,
)
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--out",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for the events, as predictions.jsonl, updates.jsonl, stops.jsonl and so on.",
)
@plans_file_option
@click.option(
    "--direct", is_flag=True, help="Use no broker, and all cores. The events are the same."
)
@click.option(
    "--into-existing", is_flag=True, help="On --broker, use an application that has state."
)
@click.option("--parquet", is_flag=True, help="Also write the events as Parquet.")
@click.option("--geojson", is_flag=True, help="Also write places.geojson. Implies --direct.")
@click.option("--serve", is_flag=True, help="Then keep the dashboard open, on --port.")
def run(
    file: Path,
    out: Path,
    plans_file: Path | None,
    direct: bool,
    into_existing: bool,
    parquet: bool,
    geojson: bool,
    serve: bool,
    model: ModelSettings,
    files: FileSettings,
    dashboard: DashboardSettings,
    kafka: KafkaSettings,
    engine: EngineSettings,
    events: EventSettings,
) -> None:
    """Predict and learn from FILE in one go, write the events to --out and print a summary.

    FILE is a trips table, JSON Lines of events, or a GPS log. It is replayed to a real worker
    through a broker embedded in this process, or through Kafka if the flag --broker is given;
    TRIPCAST_BROKER does not count. A file with positions also gives updates under way.
    """
    from ..model.spec import ModelSpec
    from ..streams.engine.rules import Rules
    from ..streams.results import FILE_NAMES, writing_results
    from ..streams.state.store import MemoryStore
    from ..trips.inputs import open_inputs, with_plans
    from .analyst_files import analyst_file_names, write_analyst_files
    from .summary import summarize

    # A variable or a file that serves every command may name the cluster that is in production.
    broker_source = click.get_current_context().get_parameter_source("broker")
    publishes = broker_source is ParameterSource.COMMANDLINE
    if publishes and (direct or geojson):
        flag = "--direct" if direct else "--geojson"
        raise UnusableInputError(f"{flag} uses no broker; leave out one of {flag} and --broker")
    if into_existing and not publishes:
        raise UnusableInputError("--into-existing needs --broker, given on the command line")
    if "broker" in kafka.model_fields_set and not (publishes or direct or geojson):
        notice(f"Publishing nothing to {kafka.broker}; only the flag --broker makes a run do that.")
    extra_names = analyst_file_names(parquet=parquet, geojson=geojson)
    written = [(out / name).resolve() for name in (*FILE_NAMES, *extra_names)]
    for given in (each for each in (file, plans_file) if each and each.resolve() in written):
        raise UnusableInputError(f"the results would overwrite {given}; choose another --out")
    if serve:
        with needs_extra("dashboard"):
            from ..dashboard.server import serve as serve_dashboard
    start_logging("warning")
    chosen = kafka.positions if "positions" in kafka.model_fields_set else None
    records, positions = open_inputs(file, files, chosen, notice)
    records = with_plans(records, plans_file, files, notice) if plans_file else records
    inputs = {"positions": positions, "plans": plans_file is not None}
    kafka, engine = kafka.model_copy(update=inputs), engine.model_copy(update=inputs)
    events = events.model_copy(update={"field": ()})  # The file's reader has applied it.
    rules, store = Rules(ModelSpec(model), events, engine), MemoryStore()
    with writing_results(out) as results, progress_bar("Running", records.total, "events") as bar:
        if direct or geojson:
            tally = _run_direct(records, rules, store if geojson else None, results, bar.update)
        else:
            broker = _prepared(kafka, into_existing) if publishes else None
            tally = _run_on_broker(records, broker, rules, results, bar.update)
    write_analyst_files(out, extra_names, store, rules)
    click.echo(summarize(results, tally, rules.model, records))
    notice(f"The events are in {out}")
    if serve:
        serve_dashboard(dashboard, out, lambda url: click.echo(f"Dashboard: {url} (Ctrl-C ends)"))


def _run_direct(
    records: "EventFile",
    rules: "Rules",
    store: "MemoryStore | None",
    results: "Results",
    progress: Callable[[int], object],
) -> Counter[str]:
    from ..streams.direct import run_direct
    from ..streams.engine.batch import Output
    from ..streams.parallel import processes_for, run_in_parallel

    rules.for_whole_input().warm_up(notice, records.total)
    collect_garbage_rarely()
    if (processes := processes_for(records.total or 0, rules.engine)) > 1:
        batches = run_in_parallel(records, rules, processes, store)
    else:
        batches = run_direct(records, rules, store)
    tally: Counter[str] = Counter()
    for batch in batches:
        for output in Output:
            results.write(output, (value for _, value in batch.outputs[output]))
        tally.update(batch.tally)
        progress(batch.taken)
    return tally


def _prepared(kafka: KafkaSettings, into_existing: bool) -> KafkaSettings:
    """The user's own cluster, once it has the topics and is known to be safe to publish to."""
    from ..agents.one_shot import check_is_new
    from ..streams.kafka.topics import TopicSettings, ensure_topics
    from ..streams.routing import keyed_like_inputs

    ensure_topics(kafka, TopicSettings())
    if not into_existing:
        check_is_new(kafka)
    return keyed_like_inputs(kafka, notice)


def _run_on_broker(
    records: "EventFile",
    broker: KafkaSettings | None,
    rules: "Rules",
    results: "Results",
    progress: Callable[[int], object],
) -> Counter[str]:
    """On the embedded broker, unless given another."""
    from ..agents.one_shot import run_through_broker
    from ..streams.kafka.embedded import embedded_broker

    positions, plans = rules.engine.positions, rules.engine.plans
    with nullcontext(broker) if broker else embedded_broker(positions, plans=plans) as kafka:
        rules.for_whole_input().warm_up(notice, records.total)
        collect_garbage_rarely()
        return run_through_broker(records, kafka, rules, results, progress)
