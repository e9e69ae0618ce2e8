"""A trial whose input is GPS fixes, which the workers cut into trips or follow."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import count, zip_longest

import orjson

from tests.faults.trial import PARTITIONS, ClusterTrial, Trial
from tests.support.kafka_topics import unique_settings
from tests.support.outcomes import rules_with, without_journal
from tests.support.records import HOME, fix
from tripcast.schemas.codecs.json import JsonCodec
from tripcast.streams.kafka.partitioning import partition_for
from tripcast.streams.state.cutting import Cutting
from tripcast.streams.state.keys import METADATA_PREFIX, cutter_key, vehicle_prefix
from tripcast.streams.state.store import MemoryStore
from tripcast.trips.inputs import open_inputs
from tripcast.trips.settings import FileSettings

_LONG_AFTER_THE_LOG = datetime(2025, 1, 1, tzinfo=UTC)
# So many fixes stand in for each start or end that a fault asks for.
_FIXES_PER_EVENT = 5
_VEHICLES = 60
_ROUTES_AND_OPEN_TRIP = (b"r", b"o")


def log_records(path, positions="cut"):
    """As a live fleet sends them: each vehicle drives a stretch of the log, and they take turns."""
    tracks = defaultdict(list)
    for record in open_inputs(path, FileSettings(), positions, lambda _: None)[0]:
        tracks[record.key].append(record)
    size = -(-sum(map(len, tracks.values())) // _VEHICLES)
    stretches = [own[at : at + size] for own in tracks.values() for at in range(0, len(own), size)]
    moved = [[_moved(record, number) for record in own] for number, own in enumerate(stretches)]
    return [record for turn in zip_longest(*moved) for record in turn if record]


def _moved(record, number):
    key = _key_of(number)
    value = JsonCodec.encode(orjson.loads(record.value) | {"vehicle_id": key.decode()})
    return record._replace(key=key, value=value)


@cache
def _key_of(number):
    """Faults wait for all partitions, so each gets its share."""
    keys = (b"%d-%d" % (number, attempt) for attempt in count())
    home = number % PARTITIONS
    return next(each for each in keys if partition_for(each, PARTITIONS, "murmur2") == home)


class FixTrial(Trial):
    """The cache holds about half of the vehicles."""

    batch_events = 100 * _FIXES_PER_EVENT
    cache_mib = 3

    def __init__(self, broker, folder, records, seed, standbys=0, positions="cut"):
        kafka = unique_settings(broker.direct_address, positions=positions)
        super().__init__(broker, folder, records, seed, kafka, standbys=standbys)

    def take(self, events, whole_trips=False):
        return super().take(events * _FIXES_PER_EVENT)

    def verify(self):
        if self.kafka.positions == "cut":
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
        rules = rules_with(positions=self.kafka.positions).vehicles
        entries = without_journal(entries, rules)
        store, states = MemoryStore(entries), super().comparable(entries)
        for key, _ in store.scan(METADATA_PREFIX):
            vehicle_id = key.removeprefix(METADATA_PREFIX).decode()
            for name in _ROUTES_AND_OPEN_TRIP:
                states |= dict(store.scan(vehicle_prefix(vehicle_id) + name))
            if rules.cut:  # A direct run ends in silence, which the workers have yet to see.
                cutting = Cutting(vehicle_id, rules.cut, store).state
                assert not rules.cut.cutter.fall_silent(cutting)
                states[cutter_key(vehicle_id)] = cutting.to_bytes()
        return states


class ClusterFixTrial(FixTrial, ClusterTrial):
    pass
