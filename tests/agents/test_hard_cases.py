"""Every hard case at once, directly and through a worker on real Kafka."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest

import pytest

from tests.agents.hard_cases import CASES
from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import (
    Outcome,
    assert_same,
    direct_outcome,
    kafka_outcome,
    wait_until_consumed,
)
from tests.support.records import send
from tests.support.workers import WorkerProcess
from tripcast.streams.kafka.topics import TopicSettings, ensure_topics


@dataclass
class Results:
    """One vehicle's share of a run."""

    car: str
    records: list
    everything: Outcome

    def __post_init__(self):
        self.predictions = self.everything.predictions.get(self.car, [])
        self.regret = self.everything.regret.get(self.car, [])
        letters = self.everything.dead_letters
        self.letters = [letter for letter in letters if letter["key"] == self.car]
        self.keyless_letters = [letter for letter in letters if letter["key"] is None]
        self.reasons = sorted(letter["reason"] for letter in self.letters)

    @cached_property
    def direct_tally(self):
        return direct_outcome(self.records).tally

    def are_those_of(self, records):
        alone = direct_outcome(records)
        return (self.predictions, self.regret) == (
            alone.predictions[self.car],
            alone.regret[self.car],
        )


@pytest.fixture(scope="module")
def records():
    each_case = [next(case(name)) for name, case in CASES.items()]
    return [record for record in chain(*zip_longest(*each_case)) if record]


@pytest.fixture(scope="module")
def direct(records):
    return direct_outcome(records)


@pytest.fixture(scope="module")
def worker(records, kafka_broker, tmp_path_factory):
    kafka = unique_settings(kafka_broker.address)
    ensure_topics(kafka, TopicSettings(partitions=4))
    send(kafka, records)
    with WorkerProcess(kafka, tmp_path_factory.mktemp("worker") / "data") as process:
        wait_until_consumed(kafka)
        process.stop()
        assert "57.7" not in process.log
    return kafka_outcome(kafka)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["direct", "worker"])
def test_hard_case(way, name, request):
    case = CASES[name](name)
    results = Results(name, next(case), request.getfixturevalue(way))
    with pytest.raises(StopIteration):
        case.send(results)
    assert results.are_those_of(results.records), "another vehicle's events changed these"


def test_both_ways_agree(direct, worker):
    assert_same(worker, direct)
