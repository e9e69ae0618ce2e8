"""Carried fields and traces, from an input to its output."""

import orjson

from tests.support.driver import Driver
from tests.support.records import HOME, WORK, at, drive, end, start, tracked_commute
from tripcast.schemas.events import Kind
from tripcast.streams.engine.batch import Output


class TracingDriver(Driver):
    """Each input's trace is its time, and `traces` has each output's by its event id."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.traces = {}

    def publish(self, records):
        super().publish(records)
        for topic in self.topics.values():
            topic[:] = [
                each._replace(trace=orjson.loads(each.value)["time"].encode()) for each in topic
            ]

    def restart(self):
        super().restart()
        step = self.engine.step

        def traced_step(now_s):
            batch = step(now_s)
            for (output, index), trace in batch.traces.items():
                event = orjson.loads(batch.outputs[output][index][1])
                self.traces[Output(output), event["time"]] = trace.decode()
            return batch

        self.engine.step = traced_step


def test_an_event_that_was_held_keeps_its_mapped_fields_its_baggage_and_its_bytes():
    driver = TracingDriver(field=["lat=y", "lon=x"], carry=["job.id"])
    theirs = {"y": WORK[0], "x": WORK[1], "job": {"id": 2**40}}
    driver.work([end("car", "a", at(0, 9), None, **theirs)])
    assert len(driver.engine.held) == 1
    held = driver.engine.held.queues["car"].ends[0][1]
    driver.restart()
    assert driver.engine.held.queues["car"].ends[0][1] == held
    outcome = driver.work([start("car", "a", at(0, 8), HOME)])
    [prediction], [regret] = outcome.predictions["car"], outcome.regret["car"]
    assert "carried" not in prediction
    assert (regret["lat"], regret["carried"]) == (WORK[0], {"job.id": 2**40})
    assert len(driver.traces) == 4  # With a departure and an arrival.
    assert all(trace == time for (_, time), trace in driver.traces.items())


def with_jobs(records):
    """Each trip is a job of its own, named after its hour."""
    return [
        each._replace(value=orjson.dumps(fields | {"job": fields["time"][:13]}))
        for each in records
        if (fields := orjson.loads(each.value))
    ]


def test_a_cut_trip_has_the_baggage_of_its_own_fixes_whether_a_timer_or_a_fix_ends_it():
    records = with_jobs(tracked_commute("car", range(2)))
    at_once = TracingDriver(positions="cut", carry=["job"])
    at_once.work(records)
    live = TracingDriver(positions="cut", carry=["job"])
    each_trip = len(drive("car", at(0), HOME, WORK))
    for first in range(0, len(records), each_trip):
        live.work(records[first : first + each_trip])
        live.restart()
        while first + each_trip < len(records) and not live.engine.is_idle:
            live.work(after_s=4)
    assert live.outcome == at_once.outcome
    assert live.traces == at_once.traces
    outcome = live.outcome
    events = [*outcome.predictions["car"], *outcome.updates["car"], *outcome.regret["car"]]
    events += outcome.stops["car"]
    assert len(outcome.regret["car"]) == 3
    assert len(live.traces) == len(events)
    assert all(event["carried"] == {"job": event["time"][:13]} for event in events)
    assert all(trace == time for (_, time), trace in live.traces.items())


def test_fixes_with_no_baggage_store_none():
    driver = Driver(positions="cut")
    driver.work(tracked_commute("car", [0]))
    assert driver.kinds == (Kind.POSITION,)
    assert not any(key.endswith(b"~baggage") for key in driver.store.entries)
