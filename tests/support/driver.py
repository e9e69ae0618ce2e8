"""Drives one partition's engine by hand, with a clock of its own and no broker."""

from collections import Counter

from tests.support.outcomes import Outcome, rules_with
from tripcast.schemas.erasures import Erasure, Period, add_erasures
from tripcast.streams.engine.engine import Engine
from tripcast.streams.engine.inbox import Inbox, Record
from tripcast.streams.state.cache import VehicleCache
from tripcast.streams.state.store import MemoryStore


class Driver:
    def __init__(self, **settings):
        self.rules = rules_with(**settings)
        self.store = MemoryStore()
        self.now_s = 1_750_000_000.0
        self.kinds = self.rules.engine.input_kinds
        self.topics = {kind: [] for kind in self.kinds}
        self.tally = Counter()
        self.erasures = {}
        self._outputs = [], [], [], [], []
        self.positions = None
        self.restart()

    def restart(self):
        vehicles = VehicleCache(self.rules.vehicles, self.store)
        self.engine = Engine(self.rules, vehicles, Inbox(self.positions, self.kinds))
        self.engine.forget(self.erasures.items())

    def publish(self, records):
        for kind, key, value, line, *_ in records:
            topic = self.topics[kind]
            topic.append(Record(len(topic), key, value, int(self.now_s * 1e6), line))

    def fetch(self, most=(10**9,) * 4):
        inbox = self.engine.inbox
        for lane, topic, count in zip(inbox.lanes, self.topics.values(), most, strict=False):
            records = topic[lane.fetched_to : lane.fetched_to + count]
            lane.extend(records, lane.fetched_to + len(records))
        inbox.note_end_offsets([*map(len, self.topics.values())], more_is_coming=False)

    def step(self):
        self.engine.allow_memory(self.rules.engine.cache_mib * 2**20)
        batch = self.engine.step(self.now_s)
        self.store.write(batch.writes)
        self.positions = self.engine.inbox.positions
        self.tally.update(batch.tally)
        for values, outgoing in zip(self._outputs, batch.outputs, strict=True):
            values += [value for _, value in outgoing]

    def work(self, records=(), after_s=0):
        """Publish, let time pass, and do all that can be done."""
        self.publish(records)
        self.work_quietly(after_s)
        return self.outcome

    def work_quietly(self, after_s):
        self.now_s += after_s
        self.fetch()
        while self.engine.has_work(self.now_s):
            self.step()

    def idle(self, seconds):
        self.wait(seconds)
        return self.outcome

    def wait(self, seconds):
        """Stay caught up for this long, looking at the inputs every few seconds."""
        step_s = 2 if seconds < 200 else 5
        for _ in range(seconds // step_s):
            self.work_quietly(after_s=step_s)

    def forget(self, vehicle_id, time, *, is_whole=True):
        self._erase(vehicle_id, Erasure(int(time.timestamp() * 1e6), is_whole))

    def forget_period(self, vehicle_id, since, until):
        period = Period(*(int(each.timestamp() * 1e6) for each in (since, until)))
        self._erase(vehicle_id, Erasure(0, is_whole=False, periods=(period,)))

    def _erase(self, vehicle_id, erasure):
        add_erasures(self.erasures, [(vehicle_id, erasure)])
        self.engine.forget(self.erasures.items())

    @property
    def outcome(self):
        return Outcome.of(*self._outputs)
