"""The compose stack from token to Prometheus, as processes."""

import json
import re
from contextlib import suppress
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode

import pytest
import yaml

from tests.dashboard.served import fetch
from tests.deploy.stack import PROMETHEUS, ROOT, Stack, compose_services
from tests.support.commands import wait_until
from tests.support.kafka import broker_or_skip, publish
from tripcast.streams.kafka.settings import KafkaSettings
from tripcast.trips.reading import read_trips
from tripcast.trips.settings import FileSettings

GRAFANA = json.loads((ROOT / "deploy/grafana/dashboards/tripcast.json").read_text())
QUERIES = [target["expr"] for panel in GRAFANA["panels"] for target in panel["targets"]]
VARIABLES = {"$job": "tripcast", "$__rate_interval": "10m", "$__range": "10m"}


def kafka_properties(service):
    """The image's rule for its variables. The test broker has its own addresses and folder."""
    properties = {
        name.removeprefix("KAFKA_").lower().replace("_", "."): value
        for name, value in service["environment"].items()
    }
    return {
        name: properties[name] for name in properties if not re.search("listener|voters|dirs", name)
    }


def ask(stack, path, **query):
    return json.loads(fetch(f"{stack.prometheus}/api/v1/{path}?{urlencode(query)}"))["data"]


def values(stack, query):
    with suppress(URLError):
        return [float(each["value"][1]) for each in ask(stack, "query", query=query)["result"]]
    return []


def get(stack, url):
    return json.loads(fetch(url, {"Authorization": f"Bearer {stack.token}"}))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    services = compose_services(REPLAY_SPEED="10000000", VEHICLES="7", VANS="1", DAYS="20")
    volumes = tmp_path_factory.mktemp("volumes")
    with (
        broker_or_skip(properties=kafka_properties(services["kafka"])) as broker,
        Stack(services, broker.address, volumes) as stack,
    ):
        stack.prometheus = stack.start_prometheus()
        stack.up("dashboard")
        stack.up("simulate")
        # A rate needs a sample from before the first event.
        wait_until(lambda: values(stack, "sum(up)") == [2], "a scrape of both workers")
        stack.reach("replay", "service_completed_successfully")
        publish(KafkaSettings(broker=broker.address), "trip-ends", [(b"car-7", b"not JSON")])
        stack.trips = len(read_trips(volumes / "trips" / "fleet", FileSettings(), print))
        done = "sum(tripcast_trips_learned_total) + sum(tripcast_dead_letters_total)"
        wait_until(lambda: values(stack, done) == [stack.trips + 1], "every trip", 180)
        yield stack


def test_every_service_of_ours_has_run(stack):
    assert set(stack.replicas) == {name for name, each in stack.services.items() if "build" in each}


def test_the_dashboard_and_prometheus_count_the_same(stack):
    (dashboard,) = stack.reach("dashboard", "service_healthy")
    url = f"{dashboard.url}/api/fleet"
    wait_until(lambda: get(stack, url)["trips"] == stack.trips, "the dashboard to catch up")
    fleet = get(stack, url)
    assert get(stack, f"{dashboard.url}/api/size")["synthetic"] == fleet["vehicles"] == 8
    assert values(stack, 'sum(tripcast_hits_total{model="served"})') == [fleet["hits"]]


def test_trips_are_updated_under_way(stack):
    (updates,) = values(stack, "sum(tripcast_updates_total)")
    assert updates > 5 * stack.trips


def test_the_vans_plans_are_read_and_every_trip_has_its_stop_events(stack):
    assert values(stack, 'sum(tripcast_events_total{kind="plan"})') == [15]
    (stop_events,) = values(stack, "sum(tripcast_stop_events_total)")
    assert stop_events > 2 * stack.trips


def test_the_servers_want_the_token_and_either_worker_answers(stack):
    urls = [f"{one.url}/vehicles/synthetic-0003/places" for one in stack.replicas["worker"]]
    for url in [*urls, stack.replicas["dashboard"][0].url]:
        with pytest.raises(HTTPError, match="401"):
            fetch(url)
    first, second = (get(stack, url) for url in urls)
    assert first == second
    assert first["places"]


def test_an_idle_stack_reports_no_lag_so_it_is_not_taken_for_stalled(stack):
    wait_until(lambda: values(stack, "sum(tripcast_input_lag)") == [0], "no lag")


@pytest.mark.parametrize("query", QUERIES)
def test_every_grafana_query_gives_numbers(stack, query):
    query = re.sub(r"\$\w+", lambda variable: VARIABLES[variable[0]], query)
    wait_until(lambda: any(value >= 0 for value in values(stack, query)), query, 10)


def test_grafanas_job_variable_finds_the_job(stack):
    (variable,) = (each for each in GRAFANA["templating"]["list"] if each["name"] == "job")
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert ask(stack, f"label/{label}/values", **{"match[]": metric}) == [VARIABLES["$job"]]


def test_the_alerts_read_series_that_exist_and_none_fires(stack):
    groups = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
    written = " ".join(rule["expr"] for group in groups for rule in group["rules"])
    selectors = set(re.findall(r"tripcast_\w+(?:\{.*?\})?", written))
    assert {each for each in selectors if not values(stack, each)} == set()
    loaded = [rule for group in ask(stack, "rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in loaded} == {"ok"}
    assert [rule["name"] for rule in loaded if rule["state"] == "firing"] == []


def test_the_manual_lists_every_metric(stack):
    exposed = {name for name in ask(stack, "metadata") if name.startswith("tripcast_")}
    exposed -= {name for name in exposed if name.endswith("_created")}
    listed = re.findall(r"^\| `(tripcast_\w+)", (ROOT / "docs/monitoring.md").read_text(), re.M)
    assert {name.removesuffix("_total") for name in listed} == {
        name.removesuffix("_total") for name in exposed
    }
