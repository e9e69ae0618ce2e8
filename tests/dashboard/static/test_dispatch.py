"""What a dispatcher sees on a live broker."""

import json
import time

from playwright.sync_api import expect

from tests.dashboard.outputs import followed, hour_now, regret, update
from tests.dashboard.served import dashboard, running, send, shadow_topic
from tests.dashboard.static.pages import drawn_vehicles, on_map, trace
from tests.support.browser import Tab
from tests.support.kafka_topics import create_topic, publish
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

HOME_LAT, DEPOT_LAT, LON = 57.65, 57.7, 11.9
DRIVE_S, EVERY_S, PARKED_S = 500, 10, 240
# What each kind of tracker adds to a fix while driving, and once parked; None if it sends none.
TRACKERS = {
    "ignition off": ({"ignition": True}, {"ignition": False}),
    "ignition on": ({"ignition": True}, {"ignition": True}),
    "no ignition": ({}, {}),
    "sleeps": ({}, None),
    "trip id": ({"trip_id": "yes"}, None),
}


def drive(name, fields, start_s, since_lat, until_lat):
    fields = fields | ({"trip_id": str(start_s)} if "trip_id" in fields else {})
    for second in range(0, DRIVE_S + 1, EVERY_S):
        lat = since_lat + (until_lat - since_lat) * second / DRIVE_S
        speed_kmh = 40 if 0 < second < DRIVE_S else 0
        yield fix(name, start_s + second, lat, speed_kmh) | fields


def fix(name, time_s, lat, speed_kmh=0):
    return {"vehicle_id": name, "time": time_s, "lat": lat, "lon": LON, "speed_kmh": speed_kmh}


def commute(name, driving, parked, arrival_s):
    """To the depot and back on two earlier days, and to the depot today."""
    for hours_ago in (48, 40, 24, 16, 0):
        end_s = arrival_s - 3600 * hours_ago
        lats = (DEPOT_LAT, HOME_LAT) if hours_ago % 24 else (HOME_LAT, DEPOT_LAT)
        yield from drive(name, driving, end_s - DRIVE_S, *lats)
        for second in range(EVERY_S, PARKED_S + 1, EVERY_S) if parked is not None else ():
            yield fix(name, end_s + second, lats[1]) | parked


def test_no_parked_van_is_overdue_and_a_stopped_worker_is_not_live(browser, kafka, tmp_path):
    kafka = kafka.model_copy(update={"positions": "cut"})
    ensure_topics(kafka, TopicSettings())
    depot = {"type": "Point", "coordinates": [LON, DEPOT_LAT]}
    zone = {"type": "Feature", "properties": {"name": "Depot", "radius_m": 300}, "geometry": depot}
    (tmp_path / "zones.json").write_text(json.dumps(zone))
    options = "--zones-file", tmp_path / "zones.json", "--data-dir", tmp_path, "--worker-port", 0

    def report(fixes):
        records = [(each["vehicle_id"].encode(), json.dumps(each).encode()) for each in fixes]
        publish(kafka, kafka.positions_topic, records)

    with dashboard(kafka=kafka) as served, Tab(browser) as tab:
        page = tab.page
        due, there = (page.locator(f"#boards .{part} tbody tr") for part in ("due", "present"))
        with running("worker", "--from", "earliest", *options, kafka=kafka):
            now_s = int(time.time())
            for name, (driving, parked) in TRACKERS.items():
                report(commute(name, driving, parked, now_s - PARKED_S))
            coming = list(commute("coming", {"ignition": True}, {"ignition": False}, now_s + 300))
            report(each for each in coming if each["time"] <= now_s)
            page.goto(f"{served.url}/#view=arrivals")
            for name in ("ignition off", "ignition on", "no ignition"):
                expect(there.filter(has_text=name)).to_contain_text("min ago")
            expect(there.filter(has_text="ignition off")).to_contain_text("Arrived")
            expect(due).to_contain_text(["coming", "Unheard", "Unheard"])
            expect(due).to_have_count(3)
            expect(due.first).to_contain_text("Driving")
            expect(page.locator("#boards")).not_to_contain_text("overdue")
            found = served.get("v1/arrivals")
            assert found["expected"] == found["arrivals"][0]["probability"]
            assert served.get("v1/summary")["state"] == "live"

        expect(page.locator("#problem")).to_have_text("This is not live: no worker is running.")
        expect(page.locator("#state")).to_contain_text("No news from")
        expect(due.filter(has_text="coming")).to_contain_text("Unheard")
        answer = served.get("v1/arrivals")
        assert (answer["state"], answer["expected"]) == ("silent", 0)
        assert all(each["due_in_s"] >= 0 for each in answer["arrivals"])
        assert tab.errors == []


def test_a_shadow_topic_is_compared_at_one_radius(browser, kafka):
    create_topic(kafka, shadow_topic(kafka), 1)
    live = [regret(f"v{v}", n, hit=n > 1, **followed()) for v in range(20) for n in (1, 2)]
    send(kafka, live + [end | {"hit": True, "is_shadow": True} for end in live])
    with (
        dashboard("--shadow-topic", shadow_topic(kafka), kafka=kafka) as served,
        Tab(browser) as tab,
    ):
        page = tab.page
        page.goto(served.url)
        expect(page.locator("#shadow-basis")).to_contain_text("40 trips of 20 vehicles")
        expect(page.locator("#shadow-verdict")).to_have_text("No clear difference")
        expect(page.locator("#shadow-basis")).to_contain_text("within 200 m")
        assert trace(page, "shadow", "Shadow")["y"] == [0, 1]
        send(kafka, [regret(f"v{v}", 3, hit=False) for v in range(20)])
        send(kafka, [regret(f"v{v}", 3, is_shadow=True) for v in range(20)])
        expect(page.locator("#shadow-verdict")).to_contain_text("more often, by 33.3 points")
        assert tab.errors == []


def test_a_map_that_opens_empty_takes_in_the_fleet_and_lets_an_erased_van_go(browser, kafka):
    create_topic(kafka, kafka.updates_topic, 1)
    number = hour_now() + 0.4
    routes = "map => map.getSource('traces').serialize().data.features.length"
    with dashboard(kafka=kafka) as served, Tab(browser, {"width": 1000, "height": 640}) as tab:
        page = tab.page
        page.goto(f"{served.url}/#view=map")
        expect(page.locator("#under-way")).to_have_text("0 trips under way")
        send(kafka, [update("first", number, minute) for minute in (4, 5)])
        assert drawn_vehicles(page).keys() == {"first"}
        send(kafka, [update("far", number, 5, lat=58.4)])
        assert drawn_vehicles(page, 2).keys() == {"first", "far"}
        assert on_map(page, "live", routes) == 1
        send(kafka, [{"vehicle_id": "first", "time": int(time.time()) + 1}])
        expect(page.locator("#under-way")).to_have_text("1 trip under way")
        assert page.evaluate(f"({routes})(document.getElementById('live-map').view.map)") == 0
        assert tab.errors == []
