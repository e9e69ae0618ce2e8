"""The page's figures against the events of real cars, on a live broker."""

import csv
import json
import lzma
import re
from collections import defaultdict
from datetime import datetime
from itertools import takewhile
from statistics import fmean, median_low

import pytest
from playwright.sync_api import expect

from tests.dashboard.served import dashboard, read_results, running
from tests.dashboard.static.pages import MARKUP, drawn_vehicles, tiles, trace
from tests.support.browser import Tab
from tests.support.commands import tripcast


def write_rows(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def mean(events, field):
    return f"{fmean(event[field] for event in events):.1%}"


def errors_at_half_s(ends, forecasts):
    by_trip = defaultdict(list)
    for forecast in forecasts:
        by_trip[forecast["trip_id"]].append(forecast)
    for end in ends:
        made = [
            f for f in by_trip[end["trip_id"]] if f.get("elapsed_s", 0) <= end["duration_s"] / 2
        ]
        for pick in made[-1]["destinations"][:1]:
            if pick["eta"]:
                yield abs(pick["eta"]["p50_s"] - end["duration_s"])


def run(kafka, *arguments):
    with running(*arguments, kafka=kafka) as process:
        process.wait(120)


def test_a_replay_of_real_trips_shows_live_and_equals_the_files(
    browser, kafka, ved_trips, tmp_path
):
    with ved_trips.open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["vehicle_id"]) % 10 == 0]
    for row in rows:
        row["vehicle_id"] = MARKUP if row["vehicle_id"] == "10" else row["vehicle_id"]
    rows[-1] |= {"end_lat": 0, "end_lon": 0}
    early = [row for row in rows if row["start_time"] < "2018-03-01T04"]
    whole = write_rows(tmp_path / "whole.csv", rows)
    tripcast("run", whole, "--direct", "--out", tmp_path)
    ends = read_results(tmp_path, "regret")
    by_vehicle = defaultdict(list)
    for end in ends:
        by_vehicle[end["vehicle_id"]].append(end)
    total_regret = sum(own[-1]["cumulative"]["total"] for own in by_vehicle.values())
    cohort = [own for own in by_vehicle.values() if len(own) >= 41]
    own = by_vehicle[MARKUP]

    with (
        running("worker", "--data-dir", tmp_path / "state", "--worker-port", 0, kafka=kafka),
        dashboard(kafka=kafka) as served,
        Tab(browser) as tab,
    ):
        page = tab.page
        page.goto(served.url)
        expect(page.locator("#empty-live")).to_be_visible()
        run(kafka, "replay", write_rows(tmp_path / "early.csv", early))
        expect(tiles(page, "fleet").first).to_have_text(f"{len(early):,}")
        run(kafka, "replay", whole)
        hits = [mean(ends, "hit"), mean(ends, "regret_model_hit")]
        expect(tiles(page, "fleet")).to_have_text(
            [f"{len(ends):,}", *hits, f"{total_regret / len(ends):.3f}", re.compile(r"\d"), "1"]
        )
        expect(page.locator("#synthetic")).to_be_hidden()
        expect(page.locator("#reasons code")).to_have_text("bad_position")
        page.select_option("#horizon", "41")
        for chart in ("hit", "regret"):
            expect(page.locator(f"#{chart}-caption")).to_contain_text(
                f"same {len(cohort)} vehicles"
            )
        drawn = trace(page, "regret", "State-space error")["y"]
        assert drawn[0] == pytest.approx(fmean(c[40]["curve"][0]["state_space"] for c in cohort))
        assert drawn[-1] < drawn[0] / 2
        last_band = [end["hit"] for trips in cohort for end in trips[33:41]]
        assert trace(page, "hit", "Served model")["y"][-1] == pytest.approx(fmean(last_band))

        page.get_by_role("link", name="Vehicles", exact=True).click()
        page.fill("#search", "<SCRIPT>")
        expect(page.locator("#vehicles tbody a")).to_have_text([MARKUP])
        page.click("#vehicles tbody a")
        expect(page.locator("#vehicle-id")).to_have_text(MARKUP)
        expect(tiles(page, "vehicle")).to_have_text(
            [
                "201",
                mean(own, "hit"),
                f"{own[-1]['cumulative']['total'] / 201:.3f}",
                re.compile(r"\d+"),
            ]
        )
        assert trace(page, "hits", "Hit")["text"] == [e["trip_number"] for e in own if e["hit"]]
        expect(page.locator("#latest .tag")).to_have_text(
            ["Hit" if end["hit"] else "Miss" for end in own[:-16:-1]]
        )

        run(kafka, "forget", MARKUP)
        expect(page.locator("#unknown")).to_be_visible()
        page.get_by_role("link", name="Fleet").click()
        expect(tiles(page, "fleet").first).to_have_text(f"{len(ends) - 201:,}")
        assert tab.errors == []
        assert all(url.removeprefix("blob:").startswith(served.url) for url in tab.requests)


def test_real_routes_show_on_the_map_the_board_and_in_playback(browser, kafka, real_data, tmp_path):
    with lzma.open(real_data / "ved-fixes.csv.xz", "rt") as file:
        fixes = list(takewhile(lambda row: row["vehicle_id"] == "10", csv.DictReader(file)))
    last_trip = [row for row in fixes if row["trip_id"] == fixes[-1]["trip_id"]]
    town = {"type": "Point", "coordinates": [-83.73, 42.28]}
    zone = {"type": "Feature", "properties": {"name": MARKUP, "radius_m": 20_000}, "geometry": town}
    (tmp_path / "zones.json").write_text(json.dumps(zone))
    options = "--zones-file", tmp_path / "zones.json"
    tripcast(
        "run", write_rows(tmp_path / "log.csv", fixes), "--direct", "--out", tmp_path, *options
    )
    ends, updates = read_results(tmp_path, "regret"), read_results(tmp_path, "updates")
    last = [each for each in updates if each["trip_id"] == last_trip[0]["trip_id"]]
    midway = last[len(last) // 2]
    until = datetime.fromisoformat(midway["time"])
    sent = [row for row in fixes if datetime.fromisoformat(row["time"]) <= until]
    pick, (in_town,) = midway["destinations"][0], midway["zones"]
    options += "--positions", "cut", "--data-dir", tmp_path / "state", "--worker-port", 0

    run(kafka, "topics", "--positions", "cut")
    with (
        running("worker", *options, kafka=kafka),
        dashboard("--timezone", "America/Detroit", kafka=kafka) as served,
        Tab(browser) as tab,
    ):
        page = tab.page
        run(kafka, "replay", write_rows(tmp_path / "sent.csv", sent), "--positions", "cut")
        served.expect(trips=len(ends) - 1, trips_under_way=1)
        page.goto(f"{served.url}/#view=map")
        entry = page.locator("#in-view .entry")
        left_m = pick["remaining_m"]
        left = f"{left_m} m" if left_m < 1000 else f"{round(left_m / 1000, 1):g} km"
        expect(entry).to_contain_text(f"{left} left")
        expect(entry).to_contain_text(pick["arrival_time"][11:16])
        assert drawn_vehicles(page)["10"] == pytest.approx([midway["lon"], midway["lat"]], abs=1e-4)

        page.get_by_role("link", name="Arrivals").click()
        expect(page.locator("#boards h3")).to_have_text(MARKUP)
        expect(page.locator("#boards .due tbody b")).to_have_text(in_town["arrival_time"][11:16])
        expect(page.locator("#boards .chance")).to_have_text(
            f"{min(in_town['probability'], 0.99):.0%}"
        )

        page.get_by_role("link", name="Fleet").click()
        followed = [end for end in ends[:-1] if end["en_route"]]
        quarters = [{"start": end["hit"], **end["en_route"]} for end in followed]
        rates = [fmean(each[name] for each in quarters) for name in quarters[0]]
        assert trace(page, "along-hit", "Hit rate")["y"] == pytest.approx(rates)
        errors_s = errors_at_half_s(followed, read_results(tmp_path, "predictions") + updates)
        drawn = trace(page, "along-error", "All picks")["y"][2]
        assert 60 * drawn == pytest.approx(median_low(errors_s))

        played = ends[-2]
        page.goto(f"{served.url}/#vehicle=10&trip={played['prediction_event_id']}")
        own = [each for each in updates if each["trip_id"] == played["trip_id"]]
        expect(page.locator("#trip-outcome")).to_contain_text(f"ended at {played['time'][11:16]}")
        assert trace(page, "duration", "Predicted")["y"][1:] == [
            each["destinations"][0]["eta"]["p50_s"] / 60 for each in own
        ]
        page.locator("#trip-slider").fill(str(len(own) - 1))
        page.click("#trip-play")
        expect(page.locator("#trip-time")).to_have_text(own[-1]["time"][11:19])
        assert tab.errors == []
