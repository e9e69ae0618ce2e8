"""From a log to its trips: their order, their ids, and who may read them."""

from pathlib import Path

import numpy as np
import pytest

from tests.support.files import Read, fixes_in, saved
from tripcast.model.outputs import derived_trip_id
from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.segmenting.sorting import FixSorter, joined
from tripcast.trips.writing import write_trips

RESENT = Path(__file__).with_name("cases") / "old-position-resent-twice-in-a-row.csv"


def test_an_old_position_that_is_sent_again_and_again_is_no_second_vehicle():
    trips = Read(RESENT).file.complete_trips()
    assert list(trips.distance_m) == [pytest.approx(12_000, rel=0.1)]
    assert (trips.end_lat[0], trips.end_lon[0]) == pytest.approx((52.17338, 5.234404), abs=4e-4)


@pytest.mark.parametrize("other_step", [0, 0.001], ids=["parked", "driving"])
def test_two_vehicles_under_one_id_are_refused(tmp_path, other_step):
    rows = [
        f"{1723620600 + 10 * n},{57 + n / 1000},12\n{1723620605 + 10 * n},{58 + n * other_step},12"
        for n in range(60)
    ]
    with pytest.raises(UnusableInputError, match="jump about"):
        Read(saved(tmp_path, "\n".join(["time,lat,lon", *rows])))


def test_a_cut_trip_has_the_id_that_a_worker_gives_it():
    start, end = Read(RESENT).events
    assert start.trip_id == end.trip_id == derived_trip_id(start)


def test_each_sorted_fix_knows_its_place_in_the_file():
    fixes = fixes_in(RESENT)[0]
    given = np.random.default_rng(1).permutation(joined([fixes] * 9))
    sorter = FixSorter(run_fixes=64)
    stretches, places = zip(*sorter.sorted_with_places(np.array_split(given, 30)), strict=True)
    for found in (joined(list(stretches)), given[np.concatenate(places)]):
        assert found[["time_us", "lat"]].tolist() == fixes[["time_us", "lat"]].tolist()
    assert sorter.repeats == 8 * len(fixes)


def test_only_its_owner_may_read_a_table_even_if_it_replaces_a_public_one(tmp_path):
    path = saved(tmp_path, "old")
    path.chmod(0o644)
    write_trips(path, Read(RESENT).file.complete_trips())
    assert path.stat().st_mode & 0o777 == 0o600
