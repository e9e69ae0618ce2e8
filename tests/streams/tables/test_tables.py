"""Tables in and out from Python, and Parquet and GeoJSON from `run`."""

import doctest
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.commands import tripcast
from tripcast.model import ModelSettings, TripcastError
from tripcast.streams.engine.batch import Output
from tripcast.streams.tables import predict_table
from tripcast.streams.tables.events import event_batch

SETTINGS = ModelSettings(predictor="bayes", timezone="Europe/Stockholm")
HOME, WORK = (Decimal("57.7089"), Decimal("11.9746")), (Decimal("57.6887"), Decimal("11.9781"))
FIRST = datetime(2024, 3, 4, 6, 30, 0, 250_000, UTC)


def commutes():
    """As a warehouse gives them, with a last row that has no start."""
    rows = []
    for number in range(13):
        start = FIRST + timedelta(hours=12 * number)
        origin, goal = (WORK, HOME) if number % 2 else (HOME, WORK)
        times = (start if number < 12 else None, start + timedelta(minutes=15))
        rows.append((7, 100 + number, *times, *origin, *goal))
    names = "vehicle_id trip_id start_time end_time start_lat start_lon end_lat end_lon"
    return pa.table(list(map(list, zip(*rows, strict=True))), names.split())


@pytest.fixture(scope="module")
def results():
    return predict_table(commutes(), SETTINGS)


def test_a_table_gives_tables(results):
    first, *_, last = results.predictions.to_pylist()
    assert (first["vehicle_id"], first["trip_id"], first["pick_lat"]) == ("7", "100", None)
    assert (first["time"], first["utc_offset_s"]) == (FIRST, 3600)
    assert (last["pick_lat"], last["pick_eta_p50_s"]) == (57.7089, pytest.approx(900, abs=30))
    assert last["pick_arrival_time"] == last["destinations"][0]["arrival_time"] > last["time"]
    assert results.regret["prediction_event_id"] == results.predictions["event_id"]
    assert results.dead_letters.select(["line", "reason"]).to_pylist() == [
        {"line": 13, "reason": "bad_time"}
    ]
    assert results.updates.schema == event_batch(Output.UPDATES, []).schema


def test_a_polars_frame_with_other_headers_gives_the_same(results):
    frame = pl.from_arrow(commutes()).rename({"vehicle_id": "wagon"})
    frame = frame.with_columns(pl.col("wagon").cast(pl.String).cast(pl.Categorical))
    same = predict_table(frame, SETTINGS, column={"vehicle_id": "wagon"})
    assert (same.predictions, same.regret) == (results.predictions, results.regret)
    assert pl.from_arrow(same.regret)["hit"][-1]


def test_a_table_of_fixes_is_cut_and_gives_updates():
    times = [FIRST + timedelta(seconds=30 * step) for step in range(6)]
    lats = [57.7 + 0.003 * step for step in range(6)]
    fixes = {"vehicle_id": [7] * 6, "time": times, "lat": lats, "lon": [11.97] * 6}
    results = predict_table(pa.table(fixes), SETTINGS)
    assert results.regret.select(["lat", "duration_s"]).to_pylist() == [
        {"lat": 57.715, "duration_s": 150}
    ]
    assert results.updates["elapsed_s"].to_pylist()[:2] == [30, 60]
    with pytest.warns(UserWarning, match="no trips"):
        assert not predict_table(pa.table(fixes), SETTINGS, jitter_m=2000).predictions


def test_an_unusable_table_is_refused_and_a_notice_is_a_warning():
    with pytest.raises(TripcastError, match=r"^the table has no column for end_lon"):
        predict_table(commutes().drop_columns("end_lon"), SETTINGS)
    with pytest.raises(TripcastError, match="pandas, Polars or Arrow"):
        predict_table("trips.csv")
    with pytest.warns(UserWarning, match="no vehicle column"):
        predict_table(commutes().drop_columns("vehicle_id"), SETTINGS)


def test_run_writes_the_same_tables_as_parquet_and_its_places_as_geojson(tmp_path, results):
    pq.write_table(commutes(), tmp_path / "trips.parquet")
    run = ("run", tmp_path / "trips.parquet", "--out", tmp_path, "--predictor", "bayes")
    tripcast(*run, "--timezone", SETTINGS.timezone, "--parquet", "--geojson")
    for name in ("predictions", "regret", "updates"):
        assert pq.read_table(tmp_path / f"{name}.parquet") == getattr(results, name)
    assert len(pq.read_table(tmp_path / "dead-letters.parquet")) == 1
    work, _ = json.loads((tmp_path / "places.geojson").read_text())["features"]
    assert work["geometry"] == {"type": "Point", "coordinates": [11.9781, 57.6887]}
    assert work["properties"].items() >= {"vehicle_id": "7", "place_id": 0, "visits": 6}.items()
    assert "an earlier run" in tripcast(*run, "--direct").stderr


def test_the_example_in_the_manual_holds():
    manual = Path(__file__).parents[3] / "docs" / "python-api.md"
    assert doctest.testfile(str(manual), module_relative=False).failed == 0
