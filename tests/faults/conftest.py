import pytest

from tests.faults.trial import Trial
from tests.support.records import file_records


def pytest_addoption(parser):
    parser.addoption("--standbys", action="store_true", help="run tests/faults with standbys on")


@pytest.fixture(scope="session")
def ved_records(ved_trips):
    return file_records(ved_trips)


@pytest.fixture
def trial(kafka_broker, ved_records, tmp_path, request):
    kafka_broker.start()
    seed, standbys = request.node.name, int(request.config.getoption("--standbys"))
    with Trial(kafka_broker, tmp_path, ved_records, seed, standbys=standbys) as trial:
        yield trial
