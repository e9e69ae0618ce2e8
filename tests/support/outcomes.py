"""What a run gave, in a form that compares equal whichever way it was run. Free of pytest."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import orjson
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from tests.support.commands import wait_until
from tests.support.kafka_topics import read_committed
from tripcast.model.settings import ModelSettings
from tripcast.model.spec import ModelSpec
from tripcast.model.vehicle import Vehicle
from tripcast.schemas.settings import EventSettings
from tripcast.streams.direct import run_direct
from tripcast.streams.engine.batch import Output
from tripcast.streams.engine.rules import Rules
from tripcast.streams.engine.settings import EngineSettings
from tripcast.streams.kafka.clients import client_config
from tripcast.streams.results import FILE_NAMES
from tripcast.streams.state.checkpoint import Checkpoint
from tripcast.streams.state.journal import Journal
from tripcast.streams.state.keys import (
    CHECKPOINT_KEY,
    HELD_PREFIX,
    JOURNAL_PREFIX,
    METADATA_PREFIX,
    vehicle_prefix,
)
from tripcast.streams.state.rewriting import caught_up
from tripcast.streams.state.store import MemoryStore

_ORIGIN = ("topic", "partition", "offset", "line")
_PLACE_IDS = ("place_id", "source_place", "end_place", "merged_places", "dropped_places")


@dataclass
class Outcome:
    """Each vehicle's events in their order, and the dead letters in any."""

    predictions: dict
    regret: dict
    dead_letters: list
    updates: dict = field(default_factory=dict)
    stops: dict = field(default_factory=dict)
    tally: Counter = field(default_factory=Counter, compare=False)
    state: dict = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, predictions, regret, dead_letters, updates=(), stops=(), **others):
        letters = [
            {name: value for name, value in orjson.loads(each).items() if name not in _ORIGIN}
            for each in dead_letters
        ]
        letters.sort(key=lambda letter: letter["event_id"])
        later = _by_vehicle(updates), _by_vehicle(stops)
        return cls(_by_vehicle(predictions), _by_vehicle(regret), letters, *later, **others)

    def count(self):
        events = [
            *self.predictions.values(),
            *self.regret.values(),
            *self.updates.values(),
            *_told_by_fixes(self.stops).values(),
            self.dead_letters,
        ]
        return sum(map(len, events))


def rules_with(**settings):
    def build(group):
        return group(**{name: settings[name] for name in group.model_fields if name in settings})

    return Rules(ModelSpec(build(ModelSettings)), build(EventSettings), build(EngineSettings))


def direct_outcome(records, **settings):
    store, outputs, tally = MemoryStore(), ([], [], [], [], []), Counter()
    for batch in run_direct(records, rules_with(**settings), store):
        tally.update(batch.tally)
        for values, outgoing in zip(outputs, batch.outputs, strict=True):
            values += [value for _, value in outgoing]
    return Outcome.of(*outputs, tally=tally, state=store.entries)


def folder_outcome(folder):
    return Outcome.of(*((folder / name).read_bytes().splitlines() for name in FILE_NAMES))


def kafka_outcome(kafka, read=lambda value: value):
    topics = (read_committed(kafka, kafka.outputs[n]) if n in kafka.outputs else () for n in Output)
    return Outcome.of(*([read(record.value()) for record in topic] for topic in topics))


def assert_same(found, expected):
    """Fails with a short message, where comparing whole outcomes would take minutes to print."""
    for name in ("predictions", "regret", "updates", "stops"):
        ours, theirs = (_told_by_fixes(getattr(each, name)) for each in (found, expected))
        for vehicle_id in sorted({*ours, *theirs}):
            mine, right = ours.get(vehicle_id, []), theirs.get(vehicle_id, [])
            assert len(mine) == len(right), f"{name} of {vehicle_id}: {len(mine)}, not {len(right)}"
            for event, right_event in zip(mine, right, strict=True):
                assert event == right_event, f"{event} is not {right_event}"
    assert found.dead_letters == expected.dead_letters, "the dead letters differ"


def _told_by_fixes(by_vehicle):
    """Only a worker's timers can tell of a lost signal."""
    return {
        vehicle_id: [each for each in events if each.get("type") != "signal_lost"]
        for vehicle_id, events in by_vehicle.items()
    }


def without_place_ids(outcome):
    """A place's id depends on when it was first heard of, which seeds and erasures change."""

    def stripped(value):
        if isinstance(value, dict):
            return {name: stripped(each) for name, each in value.items() if name not in _PLACE_IDS}
        return [stripped(each) for each in value] if isinstance(value, list) else value

    streams = outcome.predictions, outcome.regret, outcome.dead_letters, outcome.updates
    return Outcome(*map(stripped, (*streams, outcome.stops)))


def changelog_state(kafka):
    """For each partition, what the changelog holds."""
    partitions = defaultdict(MemoryStore)
    for record in read_committed(kafka, kafka.changelog_topic):
        partitions[record.partition()].write({record.key(): record.value()})
    return {number: store.entries for number, store in partitions.items()}


def without_journal(entries, rules):
    """A partition's entries as they would be if every vehicle had just been stored."""
    store = MemoryStore()
    store.write(entries)
    for unstored in Journal(store).unstored.values():
        store.write(caught_up(unstored, rules, store))
    store.write(dict.fromkeys(key for key, _ in store.scan(JOURNAL_PREFIX)))
    return store.entries


def vehicle_states(entries, spec):
    """Each stored vehicle's canonical bytes, which do not depend on how it was batched."""
    states = {}
    for key in entries:
        if key.startswith(METADATA_PREFIX):
            vehicle_id = key.removeprefix(METADATA_PREFIX).decode()
            prefix = vehicle_prefix(vehicle_id)
            vehicle = Vehicle.load(
                vehicle_id, spec, lambda names, at=prefix: [entries.get(at + n) for n in names]
            )
            if vehicle:
                states[vehicle_id] = vehicle.to_bytes()
    return states


def wait_until_consumed(kafka, timeout=200):
    """Until every input is committed as read, and none is held."""
    consumer = Consumer(
        client_config(kafka) | {"group.id": kafka.app_id, "isolation.level": "read_uncommitted"}
    )
    first_input = kafka.input_topics[0]
    numbers = consumer.list_topics(first_input, 60).topics[first_input].partitions

    def end_of(topic, number):
        """None while the partition changes leader."""
        try:
            return consumer.get_watermark_offsets(TopicPartition(topic, number), 60)[1]
        except KafkaException as error:
            if error.args[0].code() not in _LEADER_IS_CHANGING:
                raise
            return None

    def is_consumed():
        state = changelog_state(kafka)
        return len(state) == len(numbers) and all(
            Checkpoint.from_bytes(entries[CHECKPOINT_KEY]).positions
            == tuple(end_of(topic, number) for topic in kafka.input_topics)
            and not any(key.startswith(HELD_PREFIX) for key in entries)
            for number, entries in state.items()
        )

    def group_has_no_lag():
        inputs = [TopicPartition(topic, n) for topic in kafka.input_topics for n in numbers]
        try:
            found = consumer.committed(inputs, 60)
        except KafkaException as error:
            if error.args[0].code() not in _COORDINATOR_IS_STARTING:
                raise
            return False
        return all(each.offset == end_of(each.topic, each.partition) for each in found)

    try:
        wait_until(group_has_no_lag, "the group's offsets to reach the inputs' ends", timeout)
        wait_until(is_consumed, "the held events to be applied", timeout)
    finally:
        consumer.close()


_LEADER_IS_CHANGING = (
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.OFFSET_NOT_AVAILABLE,
)
# A new broker names the group's coordinator a moment before that can answer.
_COORDINATOR_IS_STARTING = (
    KafkaError.NOT_COORDINATOR,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
)


def _by_vehicle(values):
    events = defaultdict(list)
    for value in values:
        event = orjson.loads(value)
        events[event["vehicle_id"]].append(event)
    return dict(events)
