import gzip
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO

import pytest
from matplotlib.image import imsave
from playwright.sync_api import expect
from pmtiles.tile import Compression, TileType, zxy_to_tileid
from pmtiles.writer import write

from tests.dashboard.outputs import hour_us, planned, regret, stop, update
from tests.dashboard.served import dashboard, refusal, write_results
from tests.dashboard.static.pages import MARKUP, drawn_vehicles, on_map
from tests.support.browser import PHONE, Tab
from tests.support.commands import wait_until

# A Mapbox vector tile whose one layer, "water", is a square that covers it.
_SQUARE = bytes.fromhex("09 00 00 1a 8040 00 00 8040 ff3f 00 0f")
_FEATURE = b"\x18\x03\x22" + bytes([len(_SQUARE)]) + _SQUARE
_LAYER = b"\x78\x02\x0a\x05water\x12" + bytes([len(_FEATURE)]) + _FEATURE + b"\x28\x80\x20"
ALL_WATER = b"\x1a" + bytes([len(_LAYER)]) + _LAYER


def write_pmtiles(path):
    with write(path) as writer:
        writer.write_tile(zxy_to_tileid(0, 0, 0), gzip.compress(ALL_WATER))
        writer.finalize(
            {"tile_type": TileType.MVT, "tile_compression": Compression.GZIP},
            {"vector_layers": [{"id": "water"}], "attribution": "<a href='x'>&copy; Makers</a>"},
        )
    return path


def test_a_local_file_is_the_background_and_the_map_answers_mouse_keys_and_touch(browser, tmp_path):
    events = [update(MARKUP, 1, 5, zone=MARKUP), update("far", 1, 5, lat=57.73)]
    options = "--results", write_results(tmp_path, events), "--tile-file", tmp_path / "map.pmtiles"
    write_pmtiles(options[-1])
    small = {"width": 1000, "height": 640}
    with (
        dashboard(*options) as served,
        Tab(browser, small, has_touch=True, timezone_id="Europe/Stockholm") as tab,
    ):
        page = tab.page
        served.reach("complete")
        page.goto(f"{served.url}/#view=map")
        assert drawn_vehicles(page, 2)["far"] == pytest.approx([events[1]["lon"], 57.73], abs=1e-4)
        on_map(page, "live", "map => map.queryRenderedFeatures({layers: ['fill water']}).length")
        expect(page.locator("#live-map .credit")).to_have_text("© Makers")
        labels = page.locator("#live-map .map-label")
        expect(labels).to_have_text([f"{MARKUP[:22]}…", "far"])

        at = on_map(page, "live", f"map => ({{...map.project([{events[0]['lon']}, 57.7])}})")
        page.click("#live-map", position=at)
        expect(page.locator("#followed h3")).to_have_text(MARKUP)
        expect(labels.first).to_have_text(f"{MARKUP}90% · 00:13")

        def drag():
            page.mouse.down()
            page.mouse.move(200, 300, steps=2)
            page.mouse.up()

        def swipe():
            session = page.context.new_cdp_session(page)
            for kind, x in [("touchStart", 200), ("touchMove", 230), ("touchMove", 280)]:
                session.send(
                    "Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": 300}]}
                )
            session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

        page.mouse.move(300, 300)
        longitude = "map => !map.isMoving() && map.getCenter().lng"
        for move in (
            drag,
            lambda: page.mouse.wheel(0, -200),
            lambda: page.keyboard.press("ArrowLeft"),
            swipe,
        ):
            before = on_map(page, "live", longitude)
            move()
            on_map(page, "live", f"{longitude} !== {before}")
        page.wait_for_function("() => location.hash.includes('map=')")
        left_at = on_map(page, "live", longitude)
        page.reload()
        on_map(page, "live", f"map => Math.abs(map.getCenter().lng - {left_at}) < 1e-4")
        assert tab.errors == []
        assert all(url.removeprefix("blob:").startswith(served.url) for url in tab.requests)


def test_tiles_come_from_the_named_server_and_follow_the_zoom(browser, tmp_path):
    asked, image = [], BytesIO()
    imsave(image, [[0]], format="png")

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(tuple(map(int, self.path.split("/")[1:])))
            self.send_response(200)
            self.send_header("Access-Control-Allow-Origin", "*")
            self.end_headers()
            self.wfile.write(image.getvalue())

    results = write_results(tmp_path, [regret("a", 1, lat=57.7089, lon=11.9746)])
    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server, Tab(browser) as tab:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        template = f"http://127.0.0.1:{server.server_port}/{{z}}/{{x}}/{{y}}"
        options = "--tile-url", template, "--tile-attribution", MARKUP
        try:
            with dashboard("--results", results, *options) as served:
                tab.page.goto(f"{served.url}/#vehicle=a")
                expect(tab.page.locator("#vehicle-map .credit")).to_have_text(MARKUP)
                # The tiles that hold central Gothenburg.
                wait_until(lambda: (15, 17473, 9919) in asked, "the first tiles")
                tab.page.get_by_role("button", name="Zoom in").click()
                wait_until(lambda: (16, 34947, 19838) in asked, "closer tiles")
                assert tab.errors == []
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda whole: whole[:-9], "is cut short"),
        (lambda whole: b"", "is not a PMTiles file"),
        (lambda whole: b"SQLite format 3\0" * 20, "is not a PMTiles file"),
    ],
)
def test_an_unusable_tile_file_is_named(spoil, cause, tmp_path):
    path = write_pmtiles(tmp_path / "map.pmtiles")
    path.write_bytes(spoil(path.read_bytes()))
    assert cause in refusal("--results", write_results(tmp_path, []), "--tile-file", path)


def test_a_round_is_brought_into_view_and_the_time_goes_with_its_playback(browser, tmp_path):
    names = [f"northern-region-depot-{n:02}-refrigerated-van" for n in range(30)]
    stops = [planned(1, 1), planned(2, 1.5, 0.9, planned_hour=1.3)]
    events = [update(name, 1, minute) for name in names[:-1] for minute in (5, 6)]
    events += [update(names[-1], 1, minute, planned=stops) for minute in (4, 5, 6, 7)]
    events.append(stop(names[-1], "arrived", 0.3, stop_id="order-0"))
    with (
        dashboard(
            "--results", write_results(tmp_path, events), "--timezone", "Asia/Tokyo"
        ) as served,
        Tab(browser, PHONE) as tab,
    ):
        page, card = tab.page, tab.page.locator("#followed")
        served.reach("complete")
        page.goto(f"{served.url}/#view=map&at={hour_us(0.605) // 10**6}")
        expect(page.locator("#timeline-time")).to_have_text("2023-11-15 07:49:38")
        expect(page.locator("#timeline-kind")).to_contain_text("Asia/Tokyo")
        last = page.locator("#in-view .entry").last
        last.click()
        expect(card.locator("h3").first).to_be_in_viewport()
        expect(card.locator("li .name")).to_have_text(["order-0", "order-1", "order-2"])
        expect(card.locator("li .tag")).to_have_text("12 min late")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

        card.get_by_role("link", name="Play back").click()
        expect(page.locator("#trip-time")).to_have_text("07:49:20")
        page.locator("#trip-slider").fill("1")
        page.reload()
        expect(page.locator("#trip-time")).to_have_text("07:48:20")
        page.go_back()
        expect(card.get_by_role("link", name="Play back")).to_be_focused()
        card.get_by_role("button", name="Close").click()
        expect(card).to_be_empty()
        expect(last).to_be_focused()

        page.fill("#map-search", "depot-1")
        labels = page.locator("#live-map .map-label")
        expect(labels).to_have_count(10)
        assert len(set(labels.all_text_contents())) == 10
        page.evaluate("location.hash = 'view=map&search=depot-2'")
        expect(page.locator("#map-search")).to_have_value("depot-2")

        page.get_by_role("link", name="Arrivals").click()
        expect(page.locator("#late tbody tr")).to_contain_text(["12 min late"])
        assert tab.errors == []
