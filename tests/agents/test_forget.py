"""`forget` with real workers, and a search of every folder and export for what it erased."""

import os
import resource

import pytest

from tests.support.commands import tripcast
from tests.support.kafka_topics import environment
from tests.support.outcomes import kafka_outcome, wait_until_consumed
from tests.support.records import at, commute, drive, send, trip
from tests.support.traces import files_with_traces
from tests.support.workers import WorkerProcess, wait_until_shared, work_off
from tripcast.model.settings import ModelSettings
from tripcast.streams.backup import load_vehicle
from tripcast.streams.backup.exporting import export_state
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

SECRETS = CLINIC, CABIN = (57.812347, 12.214563), (57.853219, 12.287654)
ERRAND = trip("a", "errand", at(2, 20), CLINIC, CABIN)


def run(kafka, *arguments, **options):
    return tripcast(*arguments, env=os.environ | environment(kafka), **options)


def exported(kafka, folder):
    export_state(kafka, ModelSettings(), folder, int)
    return folder


def test_forget_waits_for_owner_and_standby_and_a_folder_that_comes_back_follows(kafka, tmp_path):
    flags, folders = ("--standby-replicas", 1), [tmp_path / name for name in ("one", "two", "away")]
    send(kafka, commute("a", range(3)) + ERRAND + commute("a", [3]) + commute("b", [0]))
    work_off(kafka, folders[2])
    assert files_with_traces(folders[2], SECRETS)
    with (
        WorkerProcess(kafka, folders[0], *flags) as one,
        WorkerProcess(kafka, folders[1], *flags) as two,
    ):
        for each in (one, two):
            each.wait_for_metric("standbys", 2, state="warm")
        wait_until_shared([one, two])
        period = "--from", at(2, 20, 5).isoformat(), "--until", at(2, 20, 6).isoformat()
        said = run(kafka, "forget", "a", *period).stdout
        assert not files_with_traces(folders[0], SECRETS) + files_with_traces(folders[1], SECRETS)
        assert said.count("Done: the worker on") == 2
        assert str(folders[2]) in said.partition("Stopped: ")[2].splitlines()[0]
        assert one.metric("failed_batches_total") + two.metric("failed_batches_total") == 0

        send(kafka, ERRAND)
        wait_until_consumed(kafka)
        one.stop()
        two.stop()
    with WorkerProcess(kafka, folders[2]).wait_ready():
        assert not files_with_traces(exported(kafka, tmp_path / "export").parent, SECRETS)
    assert load_vehicle(tmp_path / "export", "a").trips_seen == 8


def test_an_erasure_inside_a_trip_holds_in_exports_and_through_an_import(kafka, tmp_path):
    kafka = kafka.model_copy(update={"positions": "follow"})
    ensure_topics(kafka, TopicSettings(partitions=4))
    fixes = drive("a", at(2, 20), CLINIC, CABIN)
    secrets, follow = [*SECRETS], ("--positions", "follow")
    # With no start, and a long grace, the fixes of `b` stay held.
    records = commute("a", range(2)) + ERRAND[:1] + fixes[:9] + drive("b", at(0), CABIN, CLINIC)
    send(kafka, records)
    with WorkerProcess(kafka, tmp_path / "old", *follow, "--grace-s", 3600) as worker:
        worker.wait_ready().wait_for_metric("events_total", len(records))
        worker.stop()
    assert files_with_traces(exported(kafka, tmp_path / "earlier"), secrets)

    done = run(kafka, "forget", "a", "b", "--before", at(2, 20, 5).isoformat())
    assert "No worker" in done.stderr
    assert not files_with_traces(exported(kafka, tmp_path / "later"), secrets)

    heir = kafka.model_copy(update={"app_id": f"{kafka.app_id}-heir"})
    ensure_topics(heir, TopicSettings(partitions=4))
    run(heir, "import", tmp_path / "earlier", *follow)
    send(kafka, fixes[9:] + ERRAND[1:] + commute("a", [3]))
    work_off(heir, tmp_path / "new", *follow)
    assert not files_with_traces(tmp_path / "new", secrets)
    assert [each["trip_number"] for each in kafka_outcome(kafka).regret["a"]] == [1, 2, 3, 4, 1, 2]


@pytest.mark.long
def test_on_a_full_disk_forget_says_so_and_the_worker_finishes_later(kafka, tmp_path):
    folder = tmp_path / "data"
    send(kafka, ERRAND + [each for car in range(40) for each in commute(f"car-{car}", range(3))])
    work_off(kafka, folder)
    with WorkerProcess(kafka, folder).wait_ready() as worker:
        resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (4096, 4096))
        said = run(kafka, "forget", "a", "--timeout-s", 20, status=1).stdout
        assert "Not done: the worker on" in said
        assert "File too large" in said
    with WorkerProcess(kafka, folder).wait_ready():
        assert not files_with_traces(folder, SECRETS)
        assert "Done: the worker on" in run(kafka, "forget", "a").stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--from", "2024-03-04"], "give both"),
        (["--from", "2024-03-04", "--until", "2024-03-05", "--before", "2024-01-01"], "give both"),
        (["--from", "2024-03-04", "--until", "2024-03-04"], "must be later"),
        (["--from", "2024-03-04", "--until", "2099-01-01"], "still to come"),
    ],
)
def test_a_period_that_is_none_is_refused_before_kafka_is_asked(flags, message):
    assert message in tripcast("forget", "a", *flags, status=2).stderr
