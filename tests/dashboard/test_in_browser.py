import csv
import json
import re
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from tests.dashboard.outputs import letter, prediction, regret
from tests.dashboard.served import dashboard, running, write_results
from tests.support.browser import PHONE, Tab, chromium
from tests.support.commands import free_port, tripcast, wait_until
from tests.support.kafka_topics import unique_settings

MARKUP = '<script>alert(1)</script><img src=x onerror="alert(2)">/..#?&%20+🚗'
TOKEN = "a-token-for-tests-only"


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


def tiles(page, view):
    return page.locator(f"#{view}-tiles .value")


def traces(page, chart):
    return page.evaluate("id => document.getElementById(id).data", f"{chart}-chart")


def write_trips(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def mean(events, field):
    return f"{sum(event[field] for event in events) / len(events):.1%}"


def test_a_replay_of_real_trips_shows_live_and_equals_the_files(
    browser, kafka, ved_trips, tmp_path
):
    with ved_trips.open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["vehicle_id"]) % 10 == 0]
    for row in rows:
        row["vehicle_id"] = MARKUP if row["vehicle_id"] == "10" else row["vehicle_id"]
    rows[-1] |= {"end_lat": 0, "end_lon": 0}
    early = [row for row in rows if row["start_time"] < "2018-03-01T04"]
    whole = write_trips(tmp_path / "whole.csv", rows)
    tripcast("run", whole, "--direct", "--out", tmp_path)
    ends = [json.loads(line) for line in (tmp_path / "regret.jsonl").read_bytes().splitlines()]
    by_vehicle = defaultdict(list)
    for end in ends:
        by_vehicle[end["vehicle_id"]].append(end)
    total_regret = sum(own[-1]["cumulative"]["total"] for own in by_vehicle.values())
    own = by_vehicle[MARKUP]

    def run(*arguments):
        with running(*arguments, kafka=kafka) as process:
            process.wait(120)

    with (
        running("worker", "--data-dir", tmp_path / "state", "--worker-port", 0, kafka=kafka),
        dashboard(kafka=kafka) as served,
        Tab(browser) as tab,
    ):
        page = tab.page
        page.goto(served.url)
        expect(page.locator("#empty-live")).to_be_visible()
        run("replay", write_trips(tmp_path / "early.csv", early))
        expect(tiles(page, "fleet").first).to_have_text(f"{len(early):,}")
        run("replay", whole)
        hits = [mean(ends, "hit"), mean(ends, "regret_model_hit")]
        vehicles, regret_a_trip = str(len(by_vehicle)), f"{total_regret / len(ends):.3f}"
        expect(tiles(page, "fleet")).to_have_text(
            [f"{len(ends):,}", vehicles, *hits, regret_a_trip, "1"]
        )
        expect(page.locator("#synthetic")).to_be_hidden()
        expect(page.locator("#reasons code")).to_have_text("bad_position")
        firsts = [end["cumulative"] for end in ends if end["trip_number"] == 41]
        drawn = traces(page, "regret")[0]
        assert drawn["y"][drawn["x"].index(41)] == pytest.approx(
            sum(parts["distribution"] for parts in firsts) / 41 / len(firsts)
        )

        page.fill("#search", "<SCRIPT>")
        expect(page.locator("#vehicles tbody a")).to_have_text([MARKUP])
        page.click("#vehicles tbody a")
        expect(page.locator("#vehicle-id")).to_have_text(MARKUP)
        total = own[-1]["cumulative"]["total"]
        expect(tiles(page, "vehicle")).to_have_text(
            ["201", mean(own, "hit"), f"{total / 201:.3f}", f"{total:.2f}", re.compile(r"\d+")]
        )
        assert traces(page, "curve")[-1]["y"] == [
            e["cumulative"]["total"] for e in own if e["exact"]
        ]
        expect(page.locator("#latest .tag")).to_have_text(
            ["Hit" if end["hit"] else "Miss" for end in own[:-16:-1]]
        )

        run("forget", MARKUP)
        expect(page.locator("#unknown")).to_be_visible()
        page.go_back()
        expect(tiles(page, "fleet").first).to_have_text(f"{len(ends) - 201:,}")
        assert tab.errors == []
        assert all(url.startswith(served.url) for url in tab.requests)


def test_on_a_phone_with_a_token_it_fits_sorts_and_keeps_markup_as_text(browser, tmp_path):
    events = [regret(f"synthetic-{n:02}", trip) for n in range(25) for trip in range(1, n + 2)]
    events += [regret(MARKUP * 4, 1, model=MARKUP), letter(MARKUP, MARKUP.encode())]
    login = {"username": "anyone", "password": TOKEN}
    with (
        dashboard("--results", write_results(tmp_path, events), "--token", TOKEN) as served,
        Tab(browser, PHONE, http_credentials=login) as tab,
    ):
        page = tab.page
        page.goto(served.url)
        expect(page.locator("#synthetic")).to_have_text("25 synthetic")
        page.get_by_role("button", name="Trips").click()
        expect(page.locator("#vehicles tbody a").first).to_have_text("synthetic-24")
        page.click("#next")
        expect(page.locator("#vehicles tbody a")).to_have_count(6)
        page.click("#reasons summary")
        expect(page.locator("#reasons pre")).to_have_text(MARKUP)
        assert traces(page, "calibration")[1]["x"] == [0.75]
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        page.get_by_role("link", name=MARKUP).click()
        expect(page.locator("#vehicle-id")).to_have_text(MARKUP * 4)
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        assert tab.errors == []


def test_it_says_what_to_do_with_no_kafka_or_no_server_and_then_recovers(browser, tmp_path):
    port = free_port()
    no_kafka = unique_settings(f"127.0.0.1:{free_port()}", connect_timeout_s=0.5)
    with Tab(browser) as tab:
        problem = tab.page.locator("#problem")
        with dashboard(kafka=no_kafka, port=port) as served:
            tab.page.goto(served.url)
            expect(problem).to_contain_text("check --broker")
        expect(problem).to_contain_text("“tripcast dashboard” is running")
        with dashboard("--results", write_results(tmp_path, [prediction("a", 1)]), port=port):
            expect(tiles(tab.page, "fleet")).to_have_text(["0", "1", "–", "–", "–", "0"])
            expect(problem).to_be_hidden()


def test_tiles_come_from_the_named_server_and_follow_the_zoom(browser, tmp_path):
    asked = []

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(tuple(map(int, self.path.split("/")[1:])))
            self.send_response(200)
            self.send_header("Content-Type", "image/svg+xml")
            self.send_header("Access-Control-Allow-Origin", "*")
            self.end_headers()
            self.wfile.write(b'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>')

    results = write_results(tmp_path, [regret("a", 1, lat=57.7089, lon=11.9746)])
    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server, Tab(browser) as tab:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        template = f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}"
        options = "--tile-url", template, "--tile-attribution", MARKUP
        try:
            with dashboard("--results", results, *options) as served:
                tab.page.goto(f"{served.url}/#vehicle=a")
                expect(tab.page.locator("#attribution")).to_have_text(MARKUP)
                # The tiles that hold central Gothenburg.
                wait_until(lambda: (15, 17473, 9919) in asked, "the first tiles")
                tab.page.get_by_role("button", name="Zoom in").click()
                wait_until(lambda: (16, 34947, 19838) in asked, "closer tiles")
                assert tab.errors == []
        finally:
            server.shutdown()
