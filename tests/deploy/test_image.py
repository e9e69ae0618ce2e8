"""The Dockerfile's own commands, run with no container."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import orjson
import pytest

from tests.deploy.stack import ROOT
from tests.support.kafka import await_records, environment
from tests.support.kafka_topics import publish
from tests.support.mock_registry import mock_registry
from tests.support.records import commute
from tests.support.workers import WorkerProcess
from tripcast.schemas.codecs.avro import AvroCodec
from tripcast.streams.registry.formats import Formats

BUILD_STAGE = (ROOT / "Dockerfile").read_text().split("\nFROM ")[0]
FOR_ANALYSTS_AND_DEVELOPERS = {"study", "all", "bench", "dev"}
FIELDS = {"vehicle_id": "string", "time": "string", "lat": "double", "lon": "double"}


def test_the_image_has_every_extra_that_a_pod_can_be_set_to_need():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    [installed] = re.findall(r'"/src\[(.*)\]"', BUILD_STAGE)
    assert set(installed.split(",")) == extras.keys() - FOR_ANALYSTS_AND_DEVELOPERS


def build(folder):
    """Runs the first stage on what `.dockerignore` lets in. Returns its folder of programs."""
    for pattern in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M):
        for path in ROOT.glob(pattern):
            copy = folder / "src" / path.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                shutil.copytree(path, copy, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(path, copy)
    for line in re.findall(r"^RUN (.*)", BUILD_STAGE, re.M):
        words = [re.sub(r"^/(?=src|opt)", f"{folder}/", word) for word in shlex.split(line)]
        program = sys.executable if words[0] == "python" else words[0]
        subprocess.run([program, *words[1:]], check=True, cwd=folder)
    return folder / "opt" / "venv" / "bin"


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_its_install_line_alone_runs_a_worker_on_avro(kafka, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    # CI's install of the wheel shows that a bare environment compiles, which takes minutes.
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(ROOT / "jit" / "__pycache__"))
    monkeypatch.chdir(tmp_path)
    programs = build(tmp_path)
    lazily_imported = "aws_msk_iam_sasl_signer, authlib.integrations.httpx_client, pynmea2"
    subprocess.run([programs / "python", "-c", f"import {lazily_imported}"], check=True)
    fields = [{"name": name, "type": kind} for name, kind in FIELDS.items()]
    schema = orjson.dumps({"type": "record", "name": "Event", "fields": fields}).decode()
    records, codec = commute("car", range(2)), AvroCodec(schema)
    with mock_registry() as registry:
        kafka = kafka.model_copy(
            update={"schema_registry_url": registry.url, "output_format": "avro"}
        )
        for kind, topic in zip(kafka.input_kinds, kafka.input_topics, strict=True):
            schema_id = registry.add(f"{topic}-value", schema)
            events = [orjson.loads(each.value) for each in records if each.kind is kind]
            publish(kafka, topic, [(b"car", schema_id + codec.encode(each)) for each in events])
        subprocess.run(
            [programs / "tripcast", "topics"], env=os.environ | environment(kafka), check=True
        )
        with WorkerProcess(kafka, tmp_path / "state", launcher=[programs / "tripcast"]) as worker:
            worker.wait_ready()
            written = await_records(kafka, kafka.regret_topic, 4, timeout=600)
            worker.stop()
        assert registry.versions[f"{kafka.regret_topic}-value"][0]["schemaType"] == "AVRO"
        regret = [orjson.loads(Formats(kafka).output_as_json(each.value())) for each in written]
    assert [each["trip_number"] for each in regret] == [1, 2, 3, 4]
