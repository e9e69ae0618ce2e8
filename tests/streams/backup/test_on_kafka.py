"""Export and import, as commands, around real workers on real Kafka."""

import json
import os
import shutil
import subprocess
import threading
from contextlib import closing

import pyarrow.parquet as pq
import pytest
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewPartitions

from tests.agents.test_lost_changelog import recreate_changelog
from tests.support.commands import tripcast, wait_until
from tests.support.kafka_topics import environment, read_committed, unique_settings
from tests.support.outcomes import (
    Outcome,
    assert_same,
    changelog_state,
    direct_outcome,
    kafka_outcome,
    wait_until_consumed,
    without_place_ids,
)
from tests.support.records import GYM, at, commute, file_records, send, tracked_commute
from tests.support.workers import WorkerProcess, refusal, work_off
from tripcast.model import ModelSettings, TripcastError
from tripcast.schemas.erasures import Erasure
from tripcast.schemas.events import Kind
from tripcast.streams.backup import load_vehicle, loading
from tripcast.streams.backup.exporting import export_state
from tripcast.streams.backup.folder import Export
from tripcast.streams.backup.importing import Importer
from tripcast.streams.kafka.clients import client_config, connect
from tripcast.streams.kafka.erasures import publish_erasure, publish_erasures, read_erasures
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics
from tripcast.streams.state.keys import HELD_PREFIX, JOURNAL_PREFIX

CARS = [f"car-{number}" for number in range(24)]


def fleet(days):
    return [record for car in CARS for record in commute(car, days)]


def run(kafka, *arguments, **options):
    return tripcast(*arguments, env=os.environ | environment(kafka), **options)


def successor(kafka, *kept, partitions=None):
    """Another application, which shares these of `kafka`'s topics."""
    shared = {f"{name}_topic": getattr(kafka, f"{name}_topic") for name in kept}
    settings = unique_settings(kafka.broker, positions=kafka.positions, **shared)
    ensure_topics(settings, TopicSettings(partitions=partitions))
    return settings


def load(kafka, folder, progress=int, **options):
    importer = Importer(Export(folder), kafka, ModelSettings(), print, relearn=False)
    return importer.run(progress, **{"accept_lost_input": False} | options)


def vehicles_in(kafka):
    entries = {
        key: value for each in changelog_state(kafka).values() for key, value in each.items()
    }
    return {key: value for key, value in entries.items() if key[:1] in b"vihs"}


@pytest.fixture(scope="module")
def exported(kafka_broker, tmp_path_factory):
    """A stopped application, and its export. One vehicle was forgotten after it stopped."""
    kafka_broker.start()
    kafka, folder = unique_settings(kafka_broker.address), tmp_path_factory.mktemp("exported")
    ensure_topics(kafka, TopicSettings(partitions=4))
    send(kafka, fleet(range(5)) + commute("gone", range(5), work=GYM))
    work_off(kafka, folder / "data")
    publish_erasure(kafka, "gone")
    export_state(kafka, ModelSettings(), folder / "export", int)
    return kafka, folder / "export"


def test_an_export_under_load_restores_a_lost_application(kafka, ved_trips, tmp_path):
    records = file_records(ved_trips)[:12_000]
    exporting = threading.Event()
    sent = 3000

    def keep_sending():
        nonlocal sent
        while not exporting.wait(0.05) and sent < 10_000:
            send(kafka, records[sent : sent + 100])
            sent += 100

    with WorkerProcess(kafka, tmp_path / "data") as worker:
        send(kafka, records[:sent])
        wait_until_consumed(kafka)
        (sender := threading.Thread(target=keep_sending)).start()
        run(kafka, "export", "--out", tmp_path / "export")
        exporting.set()
        sender.join()
        send(kafka, records[sent:11_000])
        wait_until_consumed(kafka)
        assert worker.metric("failed_batches_total") == 0
        assert worker.metric("recovery_seconds_count") == 4
        worker.stop()
    manifest = Export(tmp_path / "export").manifest
    assert 1500 < manifest.trips < 5400
    recreate_changelog(kafka)
    shutil.rmtree(tmp_path / "data")

    assert "published again" in run(kafka, "import", tmp_path / "export").stdout
    send(kafka, records[11_000:])
    work_off(kafka, tmp_path / "data")
    predictions, regret, letters, stops = (
        [record.value() for record in read_committed(kafka, topic)] for topic in kafka.output_topics
    )
    # A repeat is the same bytes, so a consumer that drops it sees an undisturbed run.
    distinct = Outcome.of(*map(dict.fromkeys, (predictions, regret, letters, (), stops)))
    assert_same(distinct, direct_outcome(records))
    # Exactly the ends that the export had not learned, and that were read before the loss.
    ends_read = sum(record.kind is Kind.END for record in records[:11_000])
    assert len(regret) - len(set(regret)) == ends_read - manifest.trips


def test_from_4_partitions_to_16_with_open_trips_and_held_events(kafka, tmp_path):
    before, after = fleet(range(4)), fleet(range(4, 6))
    # Each last end is slow to come, and the start after it waits for it.
    late_ends = [commute(car, [3])[-1] for car in CARS]
    early_starts = [commute(car, [4])[0] for car in CARS]
    send(kafka, [record for record in before if record not in late_ends] + early_starts)
    with WorkerProcess(kafka, tmp_path / "old", "--grace-s", 3600) as worker:
        worker.wait_for_metric("predictions_total", len(before) // 2)
        worker.wait_for_metric("events_total", len(before))
        worker.stop()
    keys = [key for entries in changelog_state(kafka).values() for key in entries]
    assert sum(key.startswith(HELD_PREFIX) for key in keys) == len(CARS)

    run(kafka, "export", "--out", tmp_path / "export")
    grown = successor(
        kafka, "predictions", "regret", "stops", "dead_letters", "erasures", partitions=16
    )
    send(grown, late_ends + [record for record in after if record not in early_starts])
    assert "into the 16 partitions" in run(grown, "import", tmp_path / "export").stdout
    work_off(grown, tmp_path / "new")
    assert_same(kafka_outcome(grown), direct_outcome(before + after))


@pytest.mark.long
def test_partitions_added_in_place_to_a_topic_of_fixes(kafka_broker, tmp_path):
    kafka = unique_settings(kafka_broker.address, positions="cut")
    ensure_topics(kafka, TopicSettings(partitions=2))
    tracks = [tracked_commute(car, range(2))[:-8] for car in CARS[:6]]
    send(kafka, [record for track in tracks for record in track[:80]])
    work_off(kafka, tmp_path / "old")
    export_state(kafka, ModelSettings(), tmp_path / "export", int)
    admin = AdminClient(client_config(kafka))
    admin.create_partitions([NewPartitions(kafka.positions_topic, 5)])[
        kafka.positions_topic
    ].result()
    wait_until(lambda: len(connect(kafka).topics[kafka.positions_topic].partitions) == 5, "growth")

    grown = successor(kafka, "positions", "predictions", "regret", "updates", "stops", "erasures")
    send(grown, [record for track in tracks for record in track[80:]])
    assert load(grown, tmp_path / "export").new_topics == []
    work_off(grown, tmp_path / "new")
    expected = direct_outcome([record for track in tracks for record in track], positions="cut")
    for car in CARS[:6]:  # The last trip is under way, and only a direct run ends it.
        del expected.regret[car][-1]
        assert expected.stops[car].pop()["type"] == "arrived"
    found = kafka_outcome(grown)
    for car, updates in expected.updates.items():  # The cutter holds the last fixes back.
        assert len(found.updates[car]) >= len(updates) - 2
        del updates[len(found.updates[car]) :]
    assert_same(found, expected)


def test_an_export_has_the_fixes_that_only_the_journal_had(kafka_broker, tmp_path):
    kafka = unique_settings(kafka_broker.address, positions="cut")
    ensure_topics(kafka, TopicSettings(partitions=1))
    fixes, flags = tracked_commute("a", range(3)), ("--jitter-m", 70, "--update-interval-s", 50)
    with WorkerProcess(kafka, tmp_path / "old", *flags).wait_ready() as worker:
        for first, stop in ((0, 72), (72, 80)):
            send(kafka, fixes[first:stop])
            worker.wait_for_metric("events_total", stop)
    assert any(key.startswith(JOURNAL_PREFIX) for key in changelog_state(kafka)[0])
    export_state(kafka, ModelSettings(), tmp_path / "export", int)

    heir = successor(kafka, "positions", "predictions", "regret", "updates", "stops", "erasures")
    load(heir, tmp_path / "export")
    send(heir, fixes[80:])
    work_off(heir, tmp_path / "new", *flags)
    found = kafka_outcome(heir)
    expected = direct_outcome(fixes, positions="cut", jitter_m=70, update_interval_s=50)
    assert found.regret["a"] == expected.regret["a"][:-1]
    assert found.updates == expected.updates


def test_relearning_starts_a_shadow_with_the_history_less_what_is_forgotten(exported, tmp_path):
    kafka, folder = exported
    shadow, flags = successor(kafka, partitions=3), ("--places", "v2", "--predictor", "bayes")
    assert "add --relearn" in run(shadow, "import", folder, *flags, status=2).stderr
    sold = Erasure(int(at(2).timestamp() * 1e6), is_whole=False)
    publish_erasures(shadow, {"car-0": Erasure(int(at(5).timestamp() * 1e6)), "car-1": sold})
    run(shadow, "import", folder, "--relearn", *flags)
    assert read_erasures(shadow).keys() == {"gone", "car-0", "car-1"}
    assert not any(key.startswith((b"vgone\xff", b"vcar-0\xff")) for key in vehicles_in(shadow))

    send(shadow, fleet([5]))
    work_off(shadow, tmp_path / "data", *flags)
    kept = {"car-0": range(5, 6), "car-1": range(2, 6)}
    records = [record for car in CARS for record in commute(car, kept.get(car, range(6)))]
    found, expected = kafka_outcome(shadow), direct_outcome(records, places="v2", predictor="bayes")
    for car in CARS:
        ours, theirs = (without_place_ids(x) if car in kept else x for x in (found, expected))
        assert ours.predictions[car] == theirs.predictions[car][-2:]
        assert ours.regret[car] == theirs.regret[car][-2:]


def test_no_worker_starts_on_half_an_import_and_running_it_again_ends_it(
    exported, tmp_path, monkeypatch
):
    kafka, folder = exported
    target = successor(kafka, "starts", "ends", "erasures")
    monkeypatch.setattr(loading, "_TRANSACTION_BYTES", 20_000)
    vehicles_left = list(range(10))
    with pytest.raises(IndexError):
        load(target, folder, lambda _: vehicles_left.pop())
    assert 0 < len(vehicles_in(target)) < len(vehicles_in(kafka)) / 2
    assert "has not finished" in refusal(target, tmp_path / "data", "--accept-lost-state")
    with pytest.raises(TripcastError, match="has not finished"):
        export_state(target, ModelSettings(), tmp_path / "export", int)
    assert sorted(path.name for path in tmp_path.glob("*export*")) == []

    assert load(target, folder)
    assert load(target, folder) is None
    whole = {key: value for key, value in vehicles_in(kafka).items() if b"gone" not in key}
    assert {key: value for key, value in vehicles_in(target).items() if key != b"igone"} == whole
    with WorkerProcess(target, tmp_path / "data") as worker:
        assert worker.wait_ready().get("/vehicles/car-3/places")[0] == 200
        assert worker.get("/vehicles/gone/places")[0] == 404


def test_an_import_replaces_no_state_and_passes_over_no_event(exported):
    kafka, folder = exported
    with pytest.raises(TripcastError, match="has state already"):
        load(kafka, folder)
    target = successor(kafka, "predictions", partitions=2)
    with pytest.raises(TripcastError, match="--positions off"):
        other = unique_settings(kafka.broker, positions="cut")
        ensure_topics(other, TopicSettings(partitions=1))
        load(other, folder)
    send(kafka, commute("newcomer", [0]))
    with pytest.raises(TripcastError, match="has events that came after the export"):
        load(target, folder)
    assert changelog_state(target) == {}
    assert len(load(target, folder, accept_lost_input=True).losses) == 2
    assert len(load(successor(kafka, partitions=1), folder).losses) == 2


def test_people_and_programs_can_read_an_export(exported):
    _, folder = exported
    subprocess.run(["sha256sum", "--quiet", "-c", "SHA256SUMS"], cwd=folder, check=True)
    assert folder.stat().st_mode & 0o077 == 0
    with closing(pq.ParquetFile(folder / "trips.parquet")) as trips:
        assert trips.metadata.num_rows == Export(folder).manifest.trips == 10 * len(CARS)
    again = without_place_ids(direct_outcome(file_records(folder / "trips.parquet"))).regret
    original = direct_outcome(fleet(range(6)))
    assert {car: [each["cumulative"] for each in again[car]] for car in again} == {
        car: [each["cumulative"] for each in original.regret[car][:10]] for car in CARS
    }
    features = json.loads((folder / "places.geojson").read_text())["features"]
    assert sorted(each["properties"]["vehicle_id"] for each in features) == sorted(2 * CARS)

    car = load_vehicle(folder, "car-7")
    assert (
        car.start_trip(at(5, 8), 57.70, 11.97, trip_id="5-out") == original.predictions["car-7"][10]
    )
    for stranger in ("gone", "car-77"):
        with pytest.raises(TripcastError, match="has no vehicle"):
            load_vehicle(folder, stranger)


@pytest.mark.parametrize("name", ["manifest.json", "erasures.jsonl", "state/00002.parquet"])
@pytest.mark.parametrize("fault", ["is missing", "does not match its checksum"])
def test_a_damaged_export_is_refused_before_anything_is_written(exported, tmp_path, name, fault):
    kafka, folder = exported
    path = shutil.copytree(folder, tmp_path / "copy") / name
    path.unlink() if fault == "is missing" else path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(TripcastError, match=f"{name} {fault}"):
        load(kafka, tmp_path / "copy")


def test_an_export_replaces_nothing_and_clears_what_a_killed_one_left(exported, tmp_path):
    kafka, folder = exported
    with pytest.raises(TripcastError, match="replaces nothing"):
        export_state(kafka, ModelSettings(), folder, int)
    (tmp_path / ".out.partial" / "state").mkdir(parents=True)
    (tmp_path / ".out.partial" / "state" / "00099.parquet").touch()
    export_state(kafka, ModelSettings(), tmp_path / "out", int)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len(list((tmp_path / "out" / "state").iterdir())) == 4
