"""A trial whose only input is GPS fixes, which the workers cut into trips."""

from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import count, islice, zip_longest

import orjson

from tests.faults.trial import PARTITIONS, ClusterTrial
from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import rules_with
from tests.support.records import HOME, fix
from tripcast.streams.kafka.partitioning import partition_for
from tripcast.streams.state.cutting import Cutting
from tripcast.streams.state.keys import METADATA_PREFIX, cutter_key, vehicle_prefix
from tripcast.streams.state.store import MemoryStore
from tripcast.trips.inputs import open_inputs
from tripcast.trips.settings import FileSettings

_LONG_AFTER_THE_LOG = datetime(2025, 1, 1, tzinfo=UTC)
# So many fixes stand in for each start or end that a fault asks for.
_FIXES_PER_EVENT = 10
_ROUTES_AND_OPEN_TRIP = (b"r", b"o")


def log_records(path, most=None):
    records, _ = open_inputs(path, FileSettings(), "cut", lambda _: None)
    return _for_every_partition(list(islice(records, most)))


def _for_every_partition(records):
    """Faults wait for all partitions, so each gets a stretch of the log under other ids."""
    size = -(-len(records) // PARTITIONS)
    stretches = [
        [_moved(record, partition) for record in records[partition * size :][:size]]
        for partition in range(PARTITIONS)
    ]
    return [record for turn in zip_longest(*stretches) for record in turn if record]


def _moved(record, partition):
    key = _key_in(partition, record.key)
    value = orjson.dumps(orjson.loads(record.value) | {"vehicle_id": key.decode()})
    return record._replace(key=key, value=value)


@cache
def _key_in(partition, key):
    keys = (b"%s-%d" % (key, number) for number in count())
    return next(each for each in keys if partition_for(each, PARTITIONS, "murmur2") == partition)


class CuttingTrial(ClusterTrial):
    batch_events = 100 * _FIXES_PER_EVENT

    def __init__(self, broker, folder, records, seed, standbys=0):
        kafka = unique_settings(broker.direct_address, positions="cut")
        super().__init__(broker, folder, records, seed, kafka, standbys=standbys)
        self._left = len(records)

    def take(self, events, whole_trips=False):
        self._left -= events * _FIXES_PER_EVENT
        return super().take(events * _FIXES_PER_EVENT)

    def feed_until(self, left):
        """Until so many of the log's fixes, or a few less, are unpublished."""
        while self._left > left:
            self.feed(500)

    def verify(self):
        # Silence would take minutes to end the last trips. Later fixes do it, once the first
        # of them has waited for any that might fill the gap.
        vehicles = sorted({record.key.decode() for record in self.published})
        times = [_LONG_AFTER_THE_LOG + timedelta(seconds=30 * step) for step in range(4)]
        last = [fix(vehicle, None, time, HOME) for time in times for vehicle in vehicles]
        self.published += last
        self.publish(last)
        return super().verify()

    def comparable(self, entries):
        """Also each vehicle's routes, open trip and cutter."""
        states = super().comparable(entries)
        rules, store = rules_with(positions="cut").vehicles.cut, MemoryStore()
        store.entries = entries
        for key in entries:
            if key.startswith(METADATA_PREFIX):
                vehicle_id = key.removeprefix(METADATA_PREFIX).decode()
                # A direct run ends in silence, which the workers have yet to see.
                cutting = Cutting(vehicle_id, rules, store).state
                assert not rules.cutter.fall_silent(cutting)
                states[cutter_key(vehicle_id)] = cutting.to_bytes()
                parts = tuple(vehicle_prefix(vehicle_id) + name for name in _ROUTES_AND_OPEN_TRIP)
                states |= {name: entries[name] for name in entries if name.startswith(parts)}
        return states
