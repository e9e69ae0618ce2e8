"""Zones in a running model: a changed file, and one that is written latitude first."""

import asyncio
import json

import pytest
from prometheus_client import CollectorRegistry

from tests.model.en_route.streets import TO_GYM, TO_WORK, Van, circle, fixes_along, zones_file
from tests.support.commands import tripcast
from tests.support.outcomes import kafka_outcome, wait_until_consumed
from tests.support.records import commute, send
from tests.support.workers import WorkerProcess
from tripcast.agents.zones import ZonesWatcher


class Watched:
    """A van whose zones are mounted as Kubernetes mounts a ConfigMap."""

    def __init__(self, folder, *features):
        self.folder, self.versions, self.registry = folder, 0, CollectorRegistry()
        self.mount(*features)
        path = folder / "zones.geojson"
        path.symlink_to("..data/zones.geojson")
        self.van = Van(zones_file=path)
        self.watcher = ZonesWatcher(path, self.van.model._fleet.en_route, self.registry)

    def mount(self, *features):
        self.versions += 1
        version = self.folder / f"..{self.versions}"
        version.mkdir()
        zones_file(version, *features)
        (self.folder / "..data_tmp").symlink_to(version.name)
        (self.folder / "..data_tmp").replace(self.folder / "..data")

    def look(self):
        asyncio.run(self.watcher.look())
        names = "zones", "zones_file_refused", "zones_swapped"
        return tuple(self.registry.get_sample_value(f"tripcast_{name}") for name in names)


def swapped(feature):
    position = feature["geometry"]["coordinates"][::-1]
    return feature | {"geometry": {"type": "Point", "coordinates": position}}


def test_a_changed_file_is_taken_up_in_the_middle_of_a_trip(tmp_path):
    watched = Watched(tmp_path, circle("Gym", TO_GYM[-1], 100), circle("Work", TO_WORK[-1]))
    van = watched.van.commute(3)
    fixes = list(fixes_along(TO_WORK, van.now_s + 12 * 3600))
    van.model.start_trip(*fixes[0])
    assert van.model.update(*fixes[60])["zones"][0]["name"] == "Work"
    watched.mount(circle("Office", TO_WORK[-1]))
    assert watched.look() == (1, 0, 0)
    assert [zone["name"] for zone in van.model.update(*fixes[70])["zones"]] == ["Office"]
    assert van.model.end_trip(*fixes[-1])["zone"] == "Office"


def test_a_broken_or_missing_file_keeps_the_zones_and_is_told_of_once(tmp_path, caplog):
    watched = Watched(tmp_path, circle("Work", TO_WORK[-1]))
    watched.mount(circle("Work", TO_WORK[-1], -1))
    assert watched.look() == watched.look() == (1, 1, 0)
    assert caplog.text.count("Keeping the 1 zones from before") == 1
    (tmp_path / "..data").unlink()
    assert watched.look() == (1, 1, 0)
    watched.van.drive(TO_WORK, sends_fixes=False)
    assert watched.van.regret["zone"] == "Work"
    watched.mount(circle("Work", TO_WORK[-1]), circle("Gym", TO_GYM[-1]))
    assert watched.look() == (2, 0, 0)


def test_a_worker_warns_of_swapped_zones_until_they_are_mended(tmp_path, caplog):
    watched = Watched(tmp_path, swapped(circle("Work", TO_WORK[-1])))
    assert watched.look() == (1, 0, 0)
    watched.van.drive(TO_WORK, sends_fixes=False)
    assert watched.look() == (1, 0, 1)
    assert "latitude and longitude are swapped in 'Work'" in caplog.text
    watched.mount(circle("Work", TO_WORK[-1]))
    assert watched.look() == (1, 0, 0)


def test_zones_out_of_reach_change_no_update(tmp_path):
    far = zones_file(tmp_path, circle("Far", (0, 500_000)))
    assert Van(zones_file=far).commute(2).drive(TO_WORK) == Van().commute(2).drive(TO_WORK)


@pytest.mark.parametrize("how", [["--direct"], pytest.param([], marks=pytest.mark.long)])
def test_a_run_refuses_swapped_zones(tmp_path, how):
    end = {"type": "trip_end", "vehicle_id": "van", "time": "2026-03-02T08:00Z"}
    events, out = tmp_path / "events.jsonl", tmp_path / "out"
    events.write_text(json.dumps(end | {"lat": 52.0907, "lon": 5.1214}))
    zones = "tests/model/zone_files/zones-latitude-first.geojson"
    result = tripcast("run", events, "--out", out, "--zones-file", zones, *how, status=2)
    assert "latitude and longitude are swapped in 'Depot West' and 1 more" in result.stderr
    assert not list(out.iterdir())


@pytest.mark.long
def test_a_real_worker_warns_and_then_takes_up_the_mended_file(kafka, tmp_path):
    path = zones_file(tmp_path, swapped(circle("Town", (0, 0), 30_000)))
    send(kafka, commute("a", [0]))
    with WorkerProcess(kafka, tmp_path / "data", "--zones-file", path) as worker:
        worker.wait_ready().wait_for_metric("zones_swapped", 1)
        zones_file(tmp_path, circle("Town", (0, 0), 30_000), circle("Far", (0, 100_000)))
        worker.wait_for_metric("zones", 2)
        send(kafka, commute("a", [1]))
        wait_until_consumed(kafka)
        assert "swapped in 'Town'" in worker.log
    assert [end["zone"] for end in kafka_outcome(kafka).regret["a"]] == [None, None, "Town", "Town"]
