"""How the page behaves, on made-up events."""

import pytest
from playwright.sync_api import expect

from tests.dashboard.outputs import letter, prediction, regret
from tests.dashboard.served import dashboard, send, write_results
from tests.dashboard.static.pages import MARKUP, tiles, trace
from tests.support.browser import PHONE, Tab
from tests.support.commands import free_port
from tests.support.kafka_topics import unique_settings

TOKEN = "a-token-for-tests-only"
LONG_ID = MARKUP * 3


def falling(vehicle_id):
    return [regret(vehicle_id, n, hit=n <= 60) for n in range(1, 81)]


def test_on_a_phone_with_a_token_it_fits_keeps_its_place_and_keeps_markup_as_text(
    browser, tmp_path
):
    events = [regret(f"synthetic-{n:02}", trip) for n in range(45) for trip in range(1, n + 2)]
    events += [*falling(f"{LONG_ID}-1"), *falling(f"{LONG_ID}-2"), letter(MARKUP, MARKUP.encode())]
    events.append(regret("odd model", 1, model=MARKUP))
    login = {"username": "anyone", "password": TOKEN}
    with (
        dashboard("--results", write_results(tmp_path, events), "--token", TOKEN) as served,
        Tab(browser, PHONE, http_credentials=login) as tab,
    ):
        page, rows = tab.page, tab.page.locator("#vehicles tbody a")

        def assert_fits(*parts):
            assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
            for part in parts:
                expect(part).to_be_in_viewport(ratio=0.99)

        page.goto(served.url)
        expect(page.locator("#synthetic")).to_have_text("45 synthetic")
        page.click("#reasons summary")
        expect(page.locator("#reasons pre")).to_have_text(MARKUP)
        expect(page.locator("#regret-caption")).to_be_hidden()
        assert trace(page, "calibration", "Observed")["x"] == [0.75]
        assert_fits()

        page.get_by_role("link", name="Vehicles", exact=True).click()
        expect(rows.first).to_have_text(f"{LONG_ID}-1")
        assert_fits(
            page.locator("#vehicles .tag").first,
            rows.first,
            page.locator("#vehicles tbody b").first,
        )
        rows.first.click()
        expect(page.locator("#vehicle-id")).to_have_text(f"{LONG_ID}-1")
        expect(page.locator("#fall")).to_contain_text("fell from 100% to 0% over its last 20 trips")
        assert_fits()
        page.go_back()

        page.fill("#search", "SYNTH")
        page.get_by_role("button", name="Trips").click()
        page.click("#next")
        expect(rows.first).to_have_text("synthetic-24")
        rows.last.scroll_into_view_if_needed()
        scrolled = page.evaluate("scrollY")
        rows.last.click()
        expect(page.locator("#vehicle-id")).to_have_text("synthetic-05")
        for come_back in (page.go_back, page.reload):
            come_back()
            expect(rows.first).to_be_visible()
            expect(rows.first).to_have_text("synthetic-24")
            expect(page.locator("#search")).to_have_value("SYNTH")
            expect(rows.last).to_be_focused()
            assert page.evaluate("scrollY") == pytest.approx(scrolled, abs=1)
        assert scrolled > 50
        assert tab.errors == []


def test_a_refresh_takes_neither_the_focus_nor_a_click(browser, kafka):
    send(kafka, [regret(name, 1) for name in "abc"])
    with dashboard(kafka=kafka) as served, Tab(browser) as tab:
        page, rows = tab.page, tab.page.locator("#vehicles tbody a")
        page.goto(f"{served.url}/#view=vehicles&order=trips")
        expect(rows).to_have_text(["a", "b", "c"])
        rows.last.focus()
        send(kafka, [regret("c", 2)])
        expect(rows).to_have_text(["c", "a", "b"])
        expect(rows.first).to_be_focused()

        rows.last.hover()
        page.mouse.down()
        send(kafka, [regret("b", n) for n in (2, 3)])
        served.expect(trips=6)
        # Nothing must happen, so there is no condition to wait for. The page polls each second.
        page.wait_for_timeout(1500)
        page.mouse.up()
        expect(page.locator("#vehicle-id")).to_have_text("b")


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
            expect(tiles(tab.page, "fleet")).to_have_text(["0", "–", "–", "–", "0", "0"])
            expect(problem).to_be_hidden()
