"""`tripcast dashboard` as a process on loopback."""

import json
import os
import subprocess
import tempfile
from contextlib import contextmanager
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from tests.dashboard.outputs import Stream, stream_of
from tests.support.commands import TRIPCAST, wait_until
from tests.support.kafka_topics import environment, publish
from tripcast.cli.main import tripcast
from tripcast.schemas.errors import UnusableInputError

FILES = {
    Stream.PREDICTIONS: "predictions.jsonl",
    Stream.REGRET: "regret.jsonl",
    Stream.DEAD_LETTERS: "dead-letters.jsonl",
    Stream.UPDATES: "updates.jsonl",
    Stream.STOPS: "stops.jsonl",
}


def fetch(url, headers=None):
    with build_opener(ProxyHandler({})).open(
        Request(url, headers=headers or {}), timeout=30
    ) as got:
        return got.read()


def write_results(folder, events):
    folder.mkdir(exist_ok=True)
    for stream, name in FILES.items():
        lines = [json.dumps(event) + "\n" for event in events if stream_of(event) is stream]
        # The folders of older runs have no updates.
        if lines or stream not in (Stream.UPDATES, Stream.STOPS):
            (folder / name).write_text("".join(lines))
    return folder


def read_results(folder, name):
    return [json.loads(line) for line in (folder / f"{name}.jsonl").read_bytes().splitlines()]


def send(kafka, events):
    topics = {
        Stream.PREDICTIONS: kafka.predictions_topic,
        Stream.UPDATES: kafka.updates_topic,
        Stream.STOPS: kafka.stops_topic,
        Stream.REGRET: kafka.regret_topic,
        Stream.SHADOW_REGRET: shadow_topic(kafka),
        Stream.DEAD_LETTERS: kafka.dead_letters_topic,
        Stream.ERASURES: kafka.erasures_topic,
    }
    for stream, topic in topics.items():
        records = [
            ((event.get("vehicle_id") or event["key"]).encode(), json.dumps(event).encode())
            for event in events
            if stream_of(event) is stream
        ]
        if records:
            publish(kafka, topic, records)


def shadow_topic(kafka):
    return f"{kafka.regret_topic}-shadow"


class Served:
    def __init__(self, url):
        self.url = url

    def get(self, name, **query):
        return json.loads(fetch(f"{self.url}/api/{name}?{urlencode(query)}"))

    def reach(self, state):
        wait_until(lambda: self.get("status")["state"] == state, f"the state {state}")
        return self.get("status")

    def expect(self, **expected):
        wait_until(lambda: expected.items() <= self.get("v1/summary").items(), expected)


@contextmanager
def running(*arguments, kafka=None):
    """Any command that runs until SIGTERM, which it must survive with no traceback."""
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            [*TRIPCAST, *map(str, arguments)],
            env=os.environ | (environment(kafka) if kafka else {}),
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process,
    ):
        try:
            yield process
            process.terminate()
            process.wait(60)
        finally:
            process.kill()
            log.seek(0)
            print(said := log.read())
        assert process.returncode == 0
        assert "Traceback" not in said


def refusal(*arguments):
    """Why the command will not start. It runs in this process, which saves starting another."""
    with pytest.raises(UnusableInputError) as refused:
        tripcast(["dashboard", *map(str, arguments)], standalone_mode=False)
    return str(refused.value)


@contextmanager
def dashboard(*arguments, kafka=None, port=0):
    with running("dashboard", "--port", port, *arguments, kafka=kafka) as process:
        yield Served(process.stdout.readline().removeprefix("Dashboard: ").strip())
