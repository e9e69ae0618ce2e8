import os

import orjson
import pytest

from tests.support.commands import free_port, tripcast
from tests.support.kafka_topics import environment, read_committed, unique_settings
from tests.support.outcomes import assert_same, folder_outcome
from tests.support.records import HOME, commute, start
from tests.support.workers import WorkerProcess
from tripcast.schemas.events import Kind

HEADER = "vehicle_id,trip_id,start_time,end_time,start_lat,start_lon,end_lat,end_lon\n"
ROW = "a,1,2024-03-04T08:00:00Z,2024-03-04T08:20:00Z,57.7,11.97,57.75,12.05\n"


def json_line(record):
    kind = "trip_start" if record.kind is Kind.START else "trip_end"
    return orjson.dumps(orjson.loads(record.value) | {"type": kind}) + b"\n"


@pytest.fixture
def trips(tmp_path):
    (tmp_path / "trips.csv").write_text(HEADER + ROW)
    return tmp_path / "trips.csv"


@pytest.fixture
def untidy_events(tmp_path):
    """All ends come before all starts, and 9 MB of dead letters share one partition."""
    records = sorted(commute("a", range(20)), key=lambda record: -record.kind)
    noise = [start("a", None, "never", HOME, noise=os.urandom(8000).hex()) for _ in range(600)]
    lines = [b"not json\n", *map(json_line, records[:40] + noise + records[40:])]
    (tmp_path / "events.jsonl").write_bytes(b"".join(lines))
    return tmp_path / "events.jsonl"


def test_every_way_to_run_gives_the_same_events(untidy_events, kafka_broker, tmp_path):
    real = os.environ | environment(unique_settings(kafka_broker.address))
    broker = ["--broker", kafka_broker.address]
    ways = {"direct": (["--direct"], None), "embedded": ([], None), "real": (broker, real)}
    summaries = {
        tripcast("run", untidy_events, "--out", tmp_path / name, *flags, env=env).stdout
        for name, (flags, env) in ways.items()
    }
    (summary,) = summaries
    assert "40 learned" in summary
    assert summary.split()[-5:] == ["601", "bad_time", "600", "not_json", "1"]
    expected = folder_outcome(tmp_path / "direct")
    assert all(event["prediction_event_id"] for event in expected.regret["a"])
    for name in ways:
        assert_same(folder_outcome(tmp_path / name), expected)
        letters = (tmp_path / name / "dead-letters.jsonl").read_bytes().splitlines()
        assert {orjson.loads(each)["line"] for each in letters} == {1, *range(42, 642)}


def test_a_run_does_not_share_its_partitions_with_other_workers(trips, kafka, tmp_path):
    with WorkerProcess(kafka, tmp_path / "data").wait_ready():
        env = os.environ | environment(kafka)
        flags = "--out", tmp_path / "out", "--broker", kafka.broker
        failed = tripcast("run", trips, *flags, env=env, status=1)
    assert "tripcast replay" in failed.stderr
    assert list((tmp_path / "out").iterdir()) == []


def test_a_broker_in_a_variable_or_a_file_gets_nothing(trips, kafka, tmp_path):
    (config := tmp_path / "fleet.toml").write_text(f'broker = "{kafka.broker}"')
    run, env = ("run", trips, "--out", tmp_path / "out"), os.environ | environment(kafka)
    done = tripcast(*run, "--config", config, env=env)
    assert "1 learned" in done.stdout
    assert "Publishing nothing" in done.stderr
    assert "needs --broker" in tripcast(*run, "--into-existing", env=env, status=2).stderr
    assert [topic for topic in kafka.all_topics if read_committed(kafka, topic)] == []


def test_only_their_owner_may_read_the_results(trips, tmp_path):
    (out := tmp_path / "out").mkdir()
    for left in ("regret.jsonl", ".predictions.jsonl.partial", "places.geojson"):
        (out / left).touch(0o644)
    tripcast("run", trips, "--out", out, "--parquet", "--geojson", umask=0o022)
    modes = [path.stat().st_mode & 0o777 for path in out.iterdir()]
    assert len(modes) >= 9
    assert set(modes) == {0o600}


def only_line(done):
    (line,) = done.stderr.splitlines()
    assert done.stdout == ""
    return line


def test_an_unusable_file_leaves_earlier_results_alone(trips, tmp_path):
    out = tmp_path / "out"
    tripcast("run", trips, "--out", out, "--direct")
    earlier = folder_outcome(out)
    assert "missing.csv" in only_line(tripcast("run", "missing.csv", "--out", out, status=2))
    trips.write_text(HEADER.replace("end_lat", "other") + ROW)
    assert "end_lat" in only_line(tripcast("run", trips, "--out", out, status=2))
    own_output = out / "regret.jsonl"
    assert "overwrite" in only_line(tripcast("run", own_output, "--out", out, status=2))
    assert folder_outcome(out) == earlier


def test_an_out_that_is_a_file(trips):
    assert "--out" in only_line(tripcast("run", trips, "--out", trips, "--direct", status=2))


@pytest.mark.parametrize("command", ["run", "replay", "worker", "forget"])
def test_an_unreachable_broker(command, trips, tmp_path):
    arguments = {"run": [trips, "--out", "out"], "replay": [trips], "worker": [], "forget": ["a"]}
    flags = "--broker", f"127.0.0.1:{free_port()}", "--connect-timeout-s", 0.5
    failed = tripcast(command, *arguments[command], *flags, status=1, cwd=tmp_path)
    assert "cannot reach Kafka" in only_line(failed)


def test_a_replay_to_missing_topics(trips, kafka_broker):
    env = os.environ | environment(unique_settings(kafka_broker.address))
    assert "tripcast topics" in only_line(tripcast("replay", trips, env=env, status=1))


def test_a_synthetic_fleet_is_called_so(tmp_path):
    tripcast("simulate", "--vehicles", 2, "--days", 5, "--out", tmp_path / "fleet.csv")
    done = tripcast("run", tmp_path / "fleet.csv", "--out", tmp_path, "--direct")
    assert "2 synthetic vehicles" in done.stdout
