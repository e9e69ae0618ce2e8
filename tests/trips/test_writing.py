import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.files import Read
from tripcast.trips.simulation import simulate_trips
from tripcast.trips.writing import escape_cell, unescape_cell, whole_file, write_csv, write_trips

IDS = [
    "=cmd()",
    "+46",
    "-1",
    "@a",
    "'=a",
    "'a",
    "\t=a",
    " a ",
    "a\rb",
    "a\nb",
    'a", "b',
    "#7",
    "🚗;",
]


@given(st.text("'=+-@ \t\r\na"))
def test_an_escaped_cell_is_no_formula_and_reads_back(text):
    cell = escape_cell(text)
    assert not cell.startswith(tuple("=+-@\t\r\n "))
    assert unescape_cell(cell.strip()) == text


@pytest.mark.parametrize("name", ["trips.csv", "trips.csv.gz", "trips.parquet"])
def test_trips_read_back_with_the_same_ids(tmp_path, name):
    trips = simulate_trips(1, 30, seed=1).take(slice(len(IDS)))
    trips = replace(trips, vehicle_id=np.array(IDS, object), trip_id=np.array(IDS[::-1], object))
    write_trips(tmp_path / name, trips)
    back = Read(tmp_path / name).file.complete_trips()
    assert back.events() == trips.events()
    assert list(back.distance_m) == list(trips.distance_m)


def test_text_is_escaped_and_numbers_are_not(tmp_path):
    write_csv(tmp_path / "out.csv", ["id", "regret", "note"], [("-1", -1.5, None)])
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file))[1] == ["'-1", "-1.5", ""]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
