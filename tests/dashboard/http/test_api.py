import json
from urllib.error import HTTPError
from urllib.parse import quote

import pytest
from jsonschema import Draft202012Validator, FormatChecker
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from tests.dashboard.outputs import at, followed, prediction, regret, update
from tests.dashboard.served import dashboard, fetch, write_results

ODD_ID = "a/b {c}?#%20 🚗"
IDS = sorted([ODD_ID, "van-1", "van-2", "van-3", "van-4"])


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    ends = [regret(name, 1, hit=name != "van-1", **followed()) for name in IDS]
    starts = [prediction(name, n) for name in IDS for n in (1, 2)]
    updates = [update(name, 1, 5) for name in IDS] + [
        update(name, 2, minute, 900 * n, 0.2 * n, "Harbour" if n == 1 else "Depot North")
        for n, name in enumerate(IDS[1:], 1)
        for minute in (5, 10)
    ]
    write_results(folder / "live", ends + starts + updates)
    write_results(folder / "shadow", [regret(name, 1) for name in IDS])
    options = "--shadow-results", folder / "shadow", "--timezone", "Europe/Stockholm"
    with dashboard("--results", folder / "live", *options) as started:
        started.reach("complete")
        yield started


def test_every_answer_is_as_the_openapi_document_says(served):
    document = served.get("v1/openapi.json")
    validate(document)
    assert len(document["paths"]) == 6
    for path, methods in document["paths"].items():
        schema = methods["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        answer = json.loads(fetch(served.url + path.format(vehicle_id="van-2")))
        checker = Draft202012Validator(document | schema, format_checker=FormatChecker())
        checker.validate(answer)
        assert (answer["state"], answer["now"]) == ("complete", at(1.5 + 10 / 60))


@pytest.mark.parametrize("name", ["trips", "vehicles"])
def test_pages_hold_each_vehicle_once(served, name):
    found, after = [], ""
    while after is not None:
        page = served.get(f"v1/{name}", limit=2, after=after)
        found += [each["vehicle_id"] for each in page[name]]
        after = page["next"]
    assert (found, page["count"]) == (IDS, 5)


def test_arrivals_are_those_due_in_the_zone_in_time(served):
    def due(**query):
        return [each["vehicle_id"] for each in served.get("v1/arrivals", **query)["arrivals"]]

    assert due() == ["van-1", "van-2"]
    assert due(zone="Depot North", within_s=2100) == ["van-2", "van-3"]
    assert due(within_s=9000, min_probability=0.7) == ["van-4"]
    assert due(zone="No such zone") == []
    assert due(zone="Depot", at=at(0.7)) == due(zone="Depot", at=at(0.7).replace("+", " ")) == IDS


def test_a_vehicle_comes_with_its_trip_under_way(served):
    trip = served.get("v1/vehicles/van-1")["trip"]
    latest = update("van-1", 2, 10, 900, 0.2, "Harbour")
    for field in ("trip_id", "time", "lat", "lon", "travelled_m", "destinations", "zones"):
        assert trip[field] == latest[field]
    assert (trip["start_time"], len(trip["track"])) == (at(1.5), 2)
    odd = served.get(f"v1/vehicles/{quote(ODD_ID, safe='')}")
    assert (odd["vehicle_id"], odd["hit_rate"], odd["trip"]["lat"]) == (ODD_ID, 1, None)


def test_the_summary_and_the_metrics_agree_with_the_events(served):
    summary = served.get("v1/summary")
    expected = {"vehicles": 5, "trips": 5, "trips_under_way": 5, "hit_rate": 0.8}
    assert expected.items() <= summary.items()
    assert summary["shadow"]["gain"] == 0.2
    samples = {
        (sample.name.removeprefix("tripcast_dashboard_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(fetch(f"{served.url}/metrics").decode())
        for sample in family.samples
    }
    expected |= {"up_to_date": 1, "shadow_gain": 0.2}
    assert {name: samples[name,] for name in expected} == expected
    assert samples["records_total", "updates"] == 13


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("arrivals?within_s=soon", 400, "within_s"),
        ("arrivals?within=60", 400, "within"),
        ("trips?limit=10001", 400, "limit"),
        ("trips?at=1e30", 400, "at: not a time"),
        ("trips?at=2100-01-01T00:00Z", 400, "still to come"),
        ("trip", 404, "openapi.json"),
        ("vehicles/nobody", 404, "no event of this vehicle"),
    ],
)
def test_a_refusal_names_its_cause(served, path, status, cause):
    with pytest.raises(HTTPError) as refusal:
        fetch(f"{served.url}/api/v1/{path}")
    assert refusal.value.code == status
    assert cause in json.load(refusal.value)["error"]
