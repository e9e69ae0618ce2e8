"""The commands and programs of the README and the manual, run as they are printed."""

import os
import re
import shlex
import sys
from pathlib import Path
from urllib.request import urlopen

import orjson
import pytest

from tests.schemas.test_json_schemas import validator
from tests.support.commands import free_port, tripcast, wait_until
from tests.support.kafka import environment
from tests.support.kafka_topics import unique_settings
from tripcast.schemas.settings import Settings
from tripcast.streams.kafka.settings import KafkaSettings

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(block):
    """The arguments of each `tripcast` in a block of shell."""
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", "").splitlines())
    return [[word for word in line[1:] if word != "&"] for line in lines if line[0] == "tripcast"]


def trips_on_dashboard(port):
    try:
        with urlopen(f"http://127.0.0.1:{port}/api/v1/summary", timeout=10) as reply:
            return orjson.loads(reply.read())["trips"]
    except OSError:
        return 0


@pytest.fixture
def readme(tmp_path, monkeypatch):
    """Its blocks after `make`, in a folder where the first of their commands has run."""
    monkeypatch.chdir(tmp_path)
    _, on_a_file, on_kafka = blocks("README.md", "sh")
    tripcast(*commands(on_a_file)[0])
    return on_a_file, on_kafka


def test_the_readme_runs_a_file_and_serves_it(readme, launch):
    _, run = commands(readme[0])
    port = free_port()
    launch(Settings(), *run, "--port", port)
    shown = wait_until(lambda: trips_on_dashboard(port), "the dashboard")
    assert shown == len(Path("results/regret.jsonl").read_text().splitlines()) > 20
    assert Path("results/updates.jsonl").stat().st_size


def test_the_readme_on_kafka_feeds_the_dashboard_and_the_consumer(readme, kafka_broker, launch):
    exported = dict(re.findall(r"TRIPCAST_(\w+)=(\S+)", readme[1]))
    assert exported.keys() == {"BROKER", "POSITIONS"}
    kafka = unique_settings(kafka_broker.address, positions=exported["POSITIONS"])
    env, port = os.environ | environment(kafka), free_port()
    topics, worker, replay, dashboard = commands(readme[1])
    tripcast(*topics, env=env)
    launch(kafka, *worker, "--worker-port", free_port())
    tripcast(*replay, env=env)
    launch(kafka, *dashboard, "--port", port)
    wait_until(lambda: trips_on_dashboard(port) > 20, "the dashboard")

    (source,) = blocks("docs/getting-started.md", "python")
    source = source.replace(exported["BROKER"], kafka.broker)
    source = source.replace("trip-regret", kafka.regret_topic)
    consumer = launch(kafka, "-c", source, program=[sys.executable])
    assert re.fullmatch(r"synthetic-\S+ \S+ (True|False)\n", consumer.stdout.readline())


def test_the_sample_table_can_be_run(tmp_path):
    (table,) = blocks("docs/your-data.md", "csv")
    (tmp_path / "trips.csv").write_text(table)
    tripcast("run", "trips.csv", "--out", "results", "--direct", cwd=tmp_path)
    assert orjson.loads((tmp_path / "results/regret.jsonl").read_bytes())["trip_id"] == "t-19"


@pytest.mark.parametrize(
    ("heading", "topic"),
    [
        ("Prediction", "trip-predictions"),
        ("Update", "trip-updates"),
        ("Regret", "trip-regret"),
        ("Stop event", "vehicle-stops"),
        ("Dead letter", "trip-dead-letters"),
    ],
)
def test_the_sample_of_each_output_is_valid_and_whole(heading, topic):
    page = (ROOT / "docs/events.md").read_text()
    sample = orjson.loads(re.search(rf"# {heading}\n\n```json\n(.*?)```", page, re.DOTALL)[1])
    validator(topic).validate(sample)
    # Only with --carry, and only for an input that came from Kafka.
    conditional = {"carried", "topic", "partition", "offset"}
    assert sample.keys() == validator(topic).schema["properties"].keys() - conditional


def test_the_recipe_for_a_shadow_shares_no_output_with_the_live_application():
    (recipe,) = (block for block in blocks("docs/backup.md", "sh") if "shadow" in block)
    given = {name.lower(): value for name, value in re.findall(r"TRIPCAST_(\w+)=(\S+)", recipe)}
    live = KafkaSettings(positions="follow")
    shadow = live.model_copy(update=given)
    assert not {*live.output_topics, live.changelog_topic} & {*shadow.all_topics}
