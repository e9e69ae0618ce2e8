"""`tripcast segment` on real and synthetic logs, and the kinds of file that it takes."""

import numpy as np
import pytest

from tests.support.commands import tripcast
from tests.support.files import CLEAN, Read, saved
from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.columns import distances_m
from tripcast.trips.simulation import simulate_fixes, simulate_trips
from tripcast.trips.writing import write_batches


def trips_in(path, **options):
    return Read(path, **options).file.complete_trips()


def recovered(truth, found, within_m, within_s):
    """For each true trip, whether one of its vehicle ends that near its end."""
    matches = truth.vehicle_id[:, None] == found.vehicle_id
    matches &= np.abs(truth.end_us[:, None] - found.end_us) <= within_s * 1e6
    ends = truth.end_lat[:, None], truth.end_lon[:, None], found.end_lat, found.end_lon
    return np.any(matches & (distances_m(*ends) <= within_m), axis=1)


@pytest.mark.parametrize(
    ("options", "least"),
    [({}, 493), ({"column": "speed="}, 480), ({"cut": "paper"}, 493)],
    ids=["speed", "no speed", "paper"],
)
def test_the_ends_of_two_real_cars_are_recovered(real_data, ved_trips, options, least):
    truth = trips_in(ved_trips)
    truth = truth.take(np.isin(truth.vehicle_id, ["10", "455"]))
    found = trips_in(real_data / "ved-points.csv.gz", **options)
    assert recovered(truth, found, within_m=1, within_s=2).sum() >= least
    assert len(found) <= 509


@pytest.mark.long
def test_the_real_routes_give_their_trips_with_no_flags(real_data, ved_trips):
    truth, found = trips_in(ved_trips), trips_in(real_data / "ved-fixes.csv.xz")
    ends = [set(zip(each.vehicle_id, each.end_us, strict=True)) for each in (truth, found)]
    assert len(ends[0] & ends[1]) >= 32_535
    assert len(found) <= len(truth) + 5


def test_synthetic_fixes_give_back_their_trips_and_these_run(tmp_path):
    log, table = tmp_path / "log.csv", tmp_path / "out" / "trips.csv"
    tripcast("simulate", "--vehicles", 3, "--days", 10, "--seed", 1, "--points", "--out", log)
    assert "synthetic" in tripcast("segment", log, "--out", table).stderr
    truth, found = simulate_trips(3, 10, seed=1), trips_in(table)
    assert list(found.start_us) == list(truth.start_us)
    assert recovered(truth, found, within_m=15, within_s=0).all()
    assert found.distance_m.sum() == pytest.approx(truth.distance_m.sum(), rel=0.15)
    assert Read(log).events == found.events()

    tripcast("run", table, "--direct", "--predictor", "bayes", "--out", tmp_path / "run")
    for name in ("predictions.jsonl", "regret.jsonl"):
        assert len((tmp_path / "run" / name).read_text().splitlines()) == len(truth)


def test_parquet_fixes_give_what_csv_gives(tmp_path):
    for name in ("log.csv", "log.parquet"):
        write_batches(tmp_path / name, simulate_fixes(simulate_trips(2, 4, seed=1), 1, 10))
    assert Read(tmp_path / "log.parquet").events == Read(tmp_path / "log.csv").events != []


def gpx(*segments):
    points = (
        "".join(
            f'<trkpt lat="{57 + second / 10_000}" lon="12"><ele>3</ele>'
            f"<time>2024-07-01T06:{second // 60:02}:{second % 60:02}Z</time></trkpt>\n"
            for second in seconds
        )
        for seconds in segments
    )
    return (
        '<?xml version="1.0"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
        "<metadata><time>2020-01-01T00:00:00Z</time></metadata>"
        f"<trk><trkseg>\n{'</trkseg><trkseg>'.join(points)}</trkseg></trk></gpx>"
    )


def test_gpx_files_are_named_after_their_vehicles_and_segments_are_losses_of_fix(tmp_path):
    saved(tmp_path, gpx(range(100), range(130, 200)), "logs/van.1.gpx")
    saved(tmp_path, gpx(range(100), range(102, 200)).replace('"57.005"', '"?"'), "logs/007.GPX")
    read = Read(tmp_path / "logs", timezone="Europe/Stockholm", cut="paper")
    assert sorted(read.file.complete_trips().vehicle_id) == ["007", "van.1", "van.1"]
    assert (read.bad, read.events[0].utc_offset_s) == ([(53, "bad_position")], 7200)


def test_a_trip_runs_on_from_one_file_into_the_next(tmp_path):
    saved(tmp_path, gpx(range(100, 200)), "logs/van/a.gpx")
    saved(tmp_path, gpx(range(100)), "logs/van/b.gpx")
    assert list(trips_in(tmp_path / "logs", vehicle_from="folder").vehicle_id) == ["van"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gpx(range(9))[:-20], "well-formed"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        ('<gpx><trk><trkseg><trkpt lat="57" lon="12"/></trkseg></trk></gpx>', "time is missing"),
        ("time,lat,lon\n1709540000,-122.3,47.6\n", "swapped"),
    ],
    ids=["cut", "entities", "no times", "swap"],
)
def test_an_unusable_log_is_refused(tmp_path, content, cause):
    with pytest.raises(UnusableInputError, match=cause):
        Read(saved(tmp_path, content))


def test_the_input_is_never_overwritten_and_a_refusal_writes_nothing(tmp_path):
    log = saved(tmp_path, "time,lat,lon\n", "logs/log.csv")
    (tmp_path / "link.csv").symlink_to(log)
    assert "the input" in tripcast("segment", log, "--out", tmp_path / "link.csv", status=2).stderr
    assert "among" in tripcast("segment", log.parent, "--out", log, status=2).stderr
    assert log.read_text() == "time,lat,lon\n"
    out = tmp_path / "out.csv"
    assert "already" in tripcast("segment", saved(tmp_path, CLEAN), "--out", out, status=2).stderr
    assert not out.exists()
