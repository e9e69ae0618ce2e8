import time

import orjson

from tests.support.kafka_topics import read_committed
from tests.support.records import HOME, at, start
from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.events import FileRecord
from tripcast.streams.ingest import replay as replaying


class FakeClock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds


def test_speed_paces_the_replay_and_one_wrong_clock_stalls_nothing(kafka, monkeypatch):
    clock = FakeClock()
    monkeypatch.setattr(replaying, "time", clock)
    hours = [-90_000, -90_000, 0, 0, 2, 9000, 3, 7, 9000]
    records = [
        start("a", str(n), at(0, hour), HOME)._replace(time_us=int(at(0, hour).timestamp() * 1e6))
        for n, hour in enumerate(hours)
    ]
    sent = [(clock.now_s, len(stretch)) for stretch in replaying.replay(records, kafka, 3600)]
    assert sent == [(0, 4), (2, 3), (6, 2)]


def test_records_get_current_timestamps_and_bad_lines_become_dead_letters(kafka):
    began_ms = int(time.time() * 1000)
    bad = FileRecord(None, None, b"1,2", 7, None, Rejection(Reason.BAD_ROW, "too few cells"))
    list(replaying.replay([start("a", "1", at(0), HOME), bad], kafka))
    (published,) = read_committed(kafka, kafka.starts_topic)
    assert published.key() == b"a"
    assert published.timestamp()[1] >= began_ms
    (letter,) = read_committed(kafka, kafka.dead_letters_topic)
    assert orjson.loads(letter.value()).items() >= {"reason": "bad_row", "line": 7}.items()
