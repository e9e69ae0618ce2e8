import signal
from urllib.parse import quote

import jsonschema
import pytest
from openapi_spec_validator import validate

from tests.support.commands import wait_until
from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import changelog_state, kafka_outcome, wait_until_consumed
from tests.support.records import HOME, WORK, commute, send
from tests.support.workers import WorkerProcess, wait_until_shared
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics

CARS = [*"abcdefgh", "<script>/'\"{x}%2F?#\N{ONCOMING AUTOMOBILE}"]
TOKEN = "0123456789abcdef"
LOGIN = {"Authorization": f"Bearer {TOKEN}"}


def ask(worker, car, question):
    return worker.get(f"/vehicles/{quote(car, safe='')}/{question}", LOGIN)


@pytest.fixture(scope="module")
def kafka(kafka_broker):
    settings = unique_settings(kafka_broker.address)
    ensure_topics(settings, TopicSettings(partitions=4))
    send(settings, [record for car in CARS for record in commute(car, range(10))])
    return settings


@pytest.fixture(scope="module")
def workers(kafka, tmp_path_factory):
    data_dir, env = tmp_path_factory.mktemp("workers") / "shared", {"TRIPCAST_TOKEN": TOKEN}
    with (
        WorkerProcess(kafka, data_dir, env=env) as one,
        WorkerProcess(kafka, data_dir, env=env) as two,
    ):
        wait_until_shared([one, two])
        wait_until_consumed(kafka)
        yield one, two
        assert TOKEN not in one.log + two.log


def test_any_worker_answers_for_any_vehicle(kafka, workers):
    published = kafka_outcome(kafka).predictions
    for worker in workers:
        for car in CARS:
            assert ask(worker, car, "prediction") == (200, published[car][-1])
            _, found = ask(worker, car, "places")
            assert (found["vehicle_id"], found["trips_seen"]) == (car, 20)
            assert [(each["lat"], each["lon"]) for each in found["places"]] == [
                pytest.approx(WORK, abs=1e-4),
                pytest.approx(HOME, abs=1e-4),
            ]
        assert ask(worker, "stranger", "places") == (404, {"error": "no such vehicle"})


def test_what_if_answers_for_that_start_and_learns_nothing(kafka, workers):
    state, latest = changelog_state(kafka), ask(workers[0], "a", "prediction")
    for worker in workers:
        _, evening = ask(worker, "a", "what-if?lat=57.75&lon=12.05&time=2024-03-14T18:00:00+01:00")
        assert evening["time"] == "2024-03-14T18:00:00+01:00"
        assert evening["destinations"][0]["lat"] == pytest.approx(HOME[0], abs=1e-4)
        _, from_home = ask(worker, "a", "what-if?time=2024-03-14T08:00:00Z")
        assert from_home["destinations"][0]["lat"] == pytest.approx(WORK[0], abs=1e-4)
        assert ask(worker, "a", "what-if")[0] == 200
    assert ask(workers[0], "a", "prediction") == latest
    assert changelog_state(kafka) == state


@pytest.mark.parametrize("query", ["lat=57", "lat=x&lon=1", "lat=99&lon=1", "time=soon"])
def test_a_bad_question_names_its_fault(workers, query):
    status, body = ask(workers[0], "a", f"what-if?{query}")
    assert status == 400
    assert query.partition("=")[0] in body["error"]


def test_the_description_is_valid_and_true(workers):
    _, described = workers[0].get("/openapi.json", LOGIN)
    validate(described)
    for path, item in described["paths"].items():
        status, body = workers[0].get(path.replace("{vehicle_id}", "a"), LOGIN)
        assert status == 200
        if content := item["get"]["responses"]["200"].get("content"):
            jsonschema.validate(body, described | content["application/json"]["schema"])


def test_only_the_probes_are_open(workers):
    worker = workers[0]
    assert [worker.get(path)[0] for path in ("/healthz", "/readyz")] == [200, 200]
    assert [worker.get(path)[0] for path in ("/metrics", "/vehicles/a/places")] == [401, 401]
    assert worker.get("/vehicles/a/places", LOGIN | {"Host": "rebound.example"})[0] == 403
    assert [worker.get(path, LOGIN)[0] for path in ("/table/", "/router/")] == [404, 404]


def test_metrics_name_no_vehicle(workers):
    _, text = workers[0].get("/metrics", LOGIN)
    assert "tripcast_hits_total" in text
    assert "<script>" not in text
    assert '"a"' not in text


def test_a_takeover_gives_503_and_never_a_wrong_404(workers):
    survivor, victim = workers
    victim.process.send_signal(signal.SIGKILL)
    seen = set()

    def all_answer():
        statuses = {ask(survivor, car, "places")[0] for car in CARS}
        seen.update(statuses)
        return statuses == {200}

    victim.wait_for_exit()
    wait_until(all_answer, "the takeover")
    assert seen == {200, 503}
