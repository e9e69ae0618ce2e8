import pytest

from tests.faults.trial import Trial
from tests.support.records import file_records


@pytest.fixture(scope="session")
def ved_records(ved_trips):
    return file_records(ved_trips)


@pytest.fixture
def trial(kafka_broker, ved_records, tmp_path, request):
    kafka_broker.start()
    with Trial(kafka_broker, tmp_path, ved_records, seed=request.node.name) as trial:
        yield trial
