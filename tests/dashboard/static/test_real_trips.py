"""The page's figures against the events of real cars, on a live broker."""

import csv
import re
from collections import defaultdict
from statistics import fmean

import pytest
from playwright.sync_api import expect

from tests.dashboard.served import dashboard, read_results, running
from tests.dashboard.static.pages import MARKUP, tiles, trace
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
