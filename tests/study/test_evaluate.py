import base64
import csv
import json
import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from tests.study.made_up_trips import NO_POSITION, commute, drive, one_offs
from tests.support.browser import PHONE, Tab, chromium
from tripcast.cli.main import tripcast
from tripcast.model.geo import to_points
from tripcast.model.registry import PREDICTORS
from tripcast.schemas.errors import TripcastError, UnusableInputError
from tripcast.study.report.density import project_km, views_of
from tripcast.study.report.page import FIGURES
from tripcast.trips.simulation import simulate_trips
from tripcast.trips.writing import write_trips

ODD_ID = 'synthetic-<script>alert(1)</script>"$\\frac{$ {{7*7}} 🚗'


def evaluate(folder, trips, *options, out="out"):
    write_trips(folder / "trips.csv", trips)
    arguments = ["evaluate", str(folder / "trips.csv"), "--out", str(folder / out), *options]
    return CliRunner().invoke(tripcast, arguments, catch_exceptions=False)


def summary_in(folder):
    text = (folder / "out" / "summary.json").read_text()
    return json.loads(text, parse_constant=pytest.fail)


def rows_in(folder):
    with (folder / "out" / "vehicles.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    folder, trips = tmp_path_factory.mktemp("study"), simulate_trips(3, 60, seed=1)
    ids = np.where(trips.vehicle_id == trips.vehicle_id[0], ODD_ID, trips.vehicle_id)
    result = evaluate(folder, replace(trips, vehicle_id=ids), "--filter", "none")
    assert result.exit_code == 0
    assert f"synthetic trips: {len(trips)}" in result.stdout
    return folder


def test_only_their_owner_may_read_the_files(studied):
    assert [path.stat().st_mode & 0o777 for path in (studied / "out").iterdir()] == [0o600] * 3


def test_summary_has_the_promised_keys(studied):
    summary = summary_in(studied)
    assert (summary["vehicles"], summary["synthetic"]) == (3, True)
    assert summary["places"]["offline"].keys() == {"count", "in_place"}
    assert summary["accuracy"]["offline"].keys() >= {"all", "in_place"}
    for finder in ("v1", "v2"):
        assert summary["places"][finder].keys() >= {"count", "in_place", "ami", "ari", "v_measure"}
        for model in (f"{finder}+bayes", f"{finder}+expert"):
            accuracy, regret = summary["accuracy"][model], summary["regret"][model]
            assert 0 < accuracy["all"] <= accuracy["in_place"] <= 1
            assert 0 < accuracy["hit_200m"] <= 1
            parts = regret["distribution"] + regret["state_space"]
            assert regret["total"] == pytest.approx(parts, abs=2e-6)
    assert list(summary["hits"]) == [f"v1+{name}" for name in PREDICTORS]
    for model, hits in summary["hits"].items():
        assert 0 < hits["top_one"] <= hits["top_three"] <= 1
        assert sum(row["trips"] for row in summary["hits_by_trips_seen"][model]) == summary["trips"]


def test_the_csv_adds_up_to_the_summary(studied):
    summary, rows = summary_in(studied), rows_in(studied)
    assert ODD_ID in [row["vehicle_id"] for row in rows]
    trips = [int(row["trips"]) for row in rows]
    accuracy = np.mean([float(row["accuracy.offline.all"]) for row in rows])
    regret = np.average([float(row["regret.v2+expert.total"]) for row in rows], weights=trips)
    assert accuracy == pytest.approx(summary["accuracy"]["offline"]["all"], abs=2e-6)
    assert regret == pytest.approx(summary["regret"]["v2+expert"]["total"], abs=2e-6)


def test_the_report_works_offline_and_keeps_ids_as_text(studied):
    with chromium() as browser, Tab(browser, PHONE) as tab:
        page, address = tab.page, (studied / "out" / "report.html").as_uri()
        page.goto(address)
        images = page.locator("figure img").evaluate_all(
            "images => images.map(each => [each.alt, each.naturalWidth])"
        )
        assert len(images) == len(FIGURES)
        assert all(title.endswith("(synthetic data)") and width for title, width in images)
        assert ODD_ID in page.inner_text("#figure-busy_sources figcaption")
        assert "36.15%" in page.inner_text("#table-accuracy")
        assert "measured on other data" in page.inner_text("main")
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        assert [each for each in tab.requests if not each.startswith("data:")] == [address]
        assert tab.errors == []


@pytest.mark.filterwarnings("error")
def test_one_trip_with_no_start_position_still_gives_a_report(tmp_path):
    trips = drive(one_offs(2), vehicle="=cmd()", starts=[NO_POSITION])
    assert evaluate(tmp_path, trips, "--filter", "none", "--min-trips", "1").exit_code == 0
    summary = summary_in(tmp_path)
    assert summary["accuracy"]["offline"]["in_place"] is None
    assert summary["intervals"]["regret"]["v1+bayes"]["total"] is None
    assert rows_in(tmp_path)[0]["vehicle_id"] == "'=cmd()"
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Synthetic data" not in page
    pictures = [base64.b64decode(each) for each in re.findall(r'base64,([^"]+)', page)]
    assert len(pictures) == len(FIGURES)
    assert any(b"No source has 41 to 100 trips" in picture for picture in pictures)


def test_the_map_is_whole_across_longitude_180():
    east_km, north_km = project_km(to_points([0, 0, 0.1], [179.9, -179.9, 180]), 0, 180)
    assert east_km == pytest.approx([-11.12, 11.12, 0], abs=0.01)
    assert north_km == pytest.approx([0, 0, 11.12], abs=0.01)


@pytest.mark.parametrize(("town_km", "in_town"), [((0, 0), 9000), ((9, -6), 3000)])
def test_the_near_panel_holds_the_whole_main_cluster(town_km, in_town):
    random = np.random.default_rng(1)
    town = random.normal(town_km, 1.5, (in_town, 2))
    wide, near = views_of(np.vstack([town, random.uniform(-20, 20, (10_000 - in_town, 2))]))
    assert near.holds(town).mean() > 0.98
    assert near.half_side_km <= wide.half_side_km / 3


def test_nothing_is_written_when_no_vehicle_is_left(tmp_path):
    with pytest.raises(UnusableInputError, match="--filter none"):
        evaluate(tmp_path, commute(40))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("out", ["trips.csv", "trips.csv/below"])
def test_a_file_is_no_output_folder(tmp_path, out):
    with pytest.raises(UnusableInputError, match="is a file"):
        evaluate(tmp_path, commute(40), out=out)


def test_the_input_is_never_overwritten(tmp_path):
    write_trips(tmp_path / "vehicles.csv", commute(80))
    arguments = ["evaluate", str(tmp_path / "vehicles.csv"), "--out", str(tmp_path)]
    with pytest.raises(UnusableInputError, match="is the input"):
        CliRunner().invoke(tripcast, arguments, catch_exceptions=False)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "tripcast.study.report.page")
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(TripcastError, match=r"tripcast\[study\]"):
        evaluate(tmp_path, commute(80))
