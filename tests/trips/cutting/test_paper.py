"""The paper's rules for cutting a log into trips, and the sorting before them."""

import random
from itertools import pairwise

import numpy as np
import pytest

from tests.support.files import Read, saved
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.fix_rows import FIX
from tripcast.trips.cutting.batches import LogCutter
from tripcast.trips.segmenting.sorting import FixSorter, joined
from tripcast.trips.settings import FileSettings

T0, DEGREE_M = 1_709_540_000, 111_195.08


class Log:
    """A car on a road due north. Each row is a second, metres along the road, a speed and a fix."""

    def __init__(self, every_s=1, jitter_m=0):
        self.rows, self._second, self._metres = [], 0, 0
        self._every_s, self._jitter_m, self._random = every_s, jitter_m, random.Random(1)

    def drive(self, seconds, m_s=10, fix=1):
        for _ in range(seconds // self._every_s):
            metres = self._metres + self._random.gauss(0, self._jitter_m)
            self.rows.append([self._second, metres, 3.6 * m_s, fix])
            self._second += self._every_s
            self._metres += m_s * self._every_s
        return self

    def park(self, seconds, fix=1):
        return self.drive(seconds, 0, fix)

    def silence(self, seconds):
        self._second += seconds
        return self

    def csv(self):
        return "vehicle_id,time,lat,lon,speed,fix\n" + "".join(
            f"a,{T0 + second},{'0,0' if at is None else f'{57 + at / DEGREE_M},12'},{speed},{fix}\n"
            for second, at, speed, fix in self.rows
        )


@pytest.fixture
def cut(tmp_path):
    def cut(log, **options):
        """Each trip's first and last second, where it ends, and its length."""
        trips = Read(saved(tmp_path, log.csv()), cut="paper", **options).file.complete_trips()
        seconds = (each // 10**6 - T0 for each in (trips.start_us, trips.end_us))
        metres = (each.round() for each in ((trips.end_lat - 57) * DEGREE_M, trips.distance_m))
        return list(zip(*(each.tolist() for each in (*seconds, *metres)), strict=True))

    return cut


def test_ten_minutes_at_a_standstill_end_a_trip_where_they_began(cut):
    assert cut(Log().drive(100).park(590).drive(100)) == [(0, 789, 1990, 1990)]
    log = Log().drive(100).park(700).drive(100)
    assert cut(log) == [(0, 100, 1000, 1000), (799, 899, 1990, 990)]


def test_a_gap_is_a_loss_of_fix_from_two_minutes(cut):
    assert len(cut(Log().drive(100).silence(118).drive(100))) == 1
    log = Log().drive(100).silence(119).drive(100)
    assert cut(log) == [(0, 99, 990, 990), (219, 318, 1990, 990)]
    assert len(cut(log, gap=300)) == 1


def test_a_loss_of_fix_ends_a_trip_unless_the_next_follows_within_ten_seconds(cut):
    assert len(cut(Log().drive(100).park(8, fix="V").drive(100))) == 1
    assert len(cut(Log().drive(100).park(9, fix="V").drive(100))) == 2


@pytest.mark.parametrize("every_s", [1, 10, 60])
def test_with_no_speed_a_parked_cars_jitter_makes_no_trips(cut, every_s):
    assert cut(Log(every_s, jitter_m=20).park(36_000), column="speed=") == []
    log = Log(every_s, jitter_m=10).park(3600).drive(600).park(3600)
    [(start, end, at, length)] = cut(log, column="speed=")
    assert (start, end, at) == (
        pytest.approx(3600, abs=10),
        pytest.approx(4200, abs=15),
        pytest.approx(6000, abs=10),
    )
    assert length == pytest.approx(6000, rel=0.05)


@pytest.mark.parametrize("column", [(), "speed="], ids=["speed", "no speed"])
@pytest.mark.parametrize("every_s", [1, 60])
@pytest.mark.parametrize("stray", [None, 40_000, 9e6], ids=["0, 0", "wild", "past the pole"])
def test_a_single_stray_fix_anywhere_moves_no_end(cut, column, every_s, stray):
    def log():
        return Log(every_s).drive(600).park(1200).drive(600).silence(999).drive(600).park(1200)

    clean, count = cut(log(), column=column), len(log().rows)
    edges = [second // every_s for second in (300, 600, 1200, 1800, 2400, 3000)]
    for row in {0, 1, count - 2, count - 1, *edges, *(edge - 1 for edge in edges)}:
        spoiled = log()
        spoiled.rows[row][1] = stray
        # The stray may replace the very fix at which a trip ends, whose neighbour then stands in.
        moved = np.abs(np.array(cut(spoiled, column=column)) - clean)
        assert moved[:, :2].max() <= 10 + every_s
        assert moved[:, 2].max() <= 10 * every_s + 1


def test_a_car_parked_on_the_date_line_is_in_one_place(tmp_path):
    lons = [179.9 + step / 1000 for step in range(100)] + [179.99995, -179.99995] * 40
    rows = (f"a,{T0 + 10 * at},-16.8,{lon}\n" for at, lon in enumerate(lons))
    _, end = Read(saved(tmp_path, "vehicle_id,time,lat,lon\n" + "".join(rows))).events
    assert abs(end.lon) == pytest.approx(180, abs=1e-4)


def test_rows_may_come_in_any_order_and_twice(cut):
    log = Log().drive(100).park(700).drive(100)
    clean = cut(log)
    log.rows *= 2
    random.Random(1).shuffle(log.rows)
    assert cut(log) == clean


def test_vehicles_that_share_an_id_are_refused(cut):
    log = Log().drive(100)
    log.rows += [[second, at + 9000, speed, fix] for second, at, speed, fix in log.rows]
    with pytest.raises(UnusableInputError, match="--column vehicle_id"):
        cut(log)


def wandering_fixes():
    noise, fixes = np.random.default_rng(1), np.zeros(6000, FIX)
    fixes["vehicle"] = np.arange(6000) // 2000
    fixes["time_us"] = (
        np.cumsum(noise.choice([0, 5, 30, 200], 6000, p=[0.05, 0.7, 0.24, 0.01])) * 1e6
    )
    steps = np.repeat(noise.choice([0, 1e-3], 60), 100)
    fixes["lat"] = 50 + np.cumsum(steps) + noise.choice([0, 0.5, np.nan], 6000, p=[0.9, 0.05, 0.05])
    fixes["speed_kmh"] = fixes["accuracy_m"] = fixes["odometer_m"] = np.nan
    fixes["trip"] = fixes["ignition"] = -1
    return fixes


@pytest.mark.parametrize("shuffled", [False, True])
def test_sorting_on_disk_gives_what_sorting_in_memory_gives(shuffled):
    fixes = wandering_fixes()
    [expected] = FixSorter().sorted([fixes])
    if shuffled:
        fixes = fixes.take(np.random.default_rng(2).permutation(len(fixes)))
    merged = joined(list(FixSorter(run_fixes=500).sorted(np.array_split(fixes, 40))))
    for name in ("vehicle", "time_us", "lat"):
        np.testing.assert_array_equal(merged[name], expected[name])
    keys = merged[["vehicle", "time_us"]].tolist()
    assert all(earlier < later for earlier, later in pairwise(keys))


@pytest.mark.parametrize("rules", ["auto", "paper"])
def test_trips_do_not_depend_on_where_batches_end(rules):
    def trips(batches):
        cutter = LogCutter(FileSettings(cut=rules))
        return str(np.concatenate([*map(cutter.cut, batches), cutter.finish()]).tolist())

    [fixes] = FixSorter().sorted([wandering_fixes()])
    assert len(trips([fixes])) > 2000
    assert trips(np.array_split(fixes, 4000)) == trips([fixes])
