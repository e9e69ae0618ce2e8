"""Past a limit, a file is refused by the limit's name. Below it, memory stays bounded."""

import gzip
from random import Random
from zipfile import ZIP_DEFLATED, ZipFile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from tests.support.files import CLEAN, HEADER, Read, saved
from tests.support.workbooks import OVERSIZED
from tripcast.schemas.errors import UnusableInputError
from tripcast.trips import sorting
from tripcast.trips.formats import limits


@pytest.fixture(autouse=True)
def low_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 2**22)
    monkeypatch.setattr(limits, "_EXPANSION_FLOOR_BYTES", 2**20)
    monkeypatch.setattr(limits, "_MAX_BAD_ROWS", 1000)


LONG = "x" * 2**23
PAST_A_LIMIT = {
    "nested GPX": (lambda: "<gpx>" + "<a>" * 200, "nesting"),
    "nested JSON": (lambda: "[" + '{"a":' * 200 + "1" + "}" * 200 + "]", "nesting"),
    "JSON nested without end": (lambda: '[{"a":' + "[" * 10**5, "nesting"),
    "line": (lambda: CLEAN + LONG, "line length"),
    "attribute": (lambda: f'<gpx a="{LONG}"/>', "line length"),
    "JSON item": (lambda: f'[{{"a": "{LONG}"}}]', "line length"),
    "gzip": (lambda: gzip.compress(CLEAN.encode() + b"\n" * 2**23), "expansion"),
    "rows": (lambda: CLEAN + "x\n" * 5000, "bad rows"),
    "JSON lines": (lambda: '{"type": "trip_end"}\n' + "x\n" * 5000, "bad rows"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_by_its_name(tmp_path, name):
    content, limit = PAST_A_LIMIT[name]
    with pytest.raises(UnusableInputError, match=f"past the {limit} limit"):
        Read(saved(tmp_path, content()))


def test_parquet_a_zip_and_a_workbook_are_refused_before_they_are_unpacked(tmp_path):
    pq.write_table(pa.table({n: pa.repeat(1, 10**5) for n in HEADER.split(",")}), tmp_path / "p")
    with ZipFile(tmp_path / "z", "w", ZIP_DEFLATED) as archive:
        archive.writestr("trips.csv", LONG)
    book = Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "w")
    for name, limit in (("p", "expansion"), ("z", "expansion"), ("w", "workbook size")):
        with pytest.raises(UnusableInputError, match=f"past the {limit} limit"):
            Read(tmp_path / name)


@pytest.mark.parametrize("name", OVERSIZED)
def test_a_small_workbook_that_needs_gigabytes_is_refused_whatever_its_markup(tmp_path, name):
    with pytest.raises(UnusableInputError, match="past the workbook size limit"):
        Read(saved(tmp_path, OVERSIZED[name](), name))


def test_many_bad_rows_pass_among_enough_good_ones(tmp_path):
    rows = CLEAN.removeprefix(HEADER) + "x\n" * 10
    assert len(Read(saved(tmp_path, HEADER + rows * 200)).bad) == 2000


def test_trips_sorted_in_many_runs_give_the_same_events_as_in_one(tmp_path, monkeypatch):
    random = Random(1)
    for number in range(12):
        rows = []
        for _ in range(60):
            start = 1709540000 + 60 * random.randrange(200)
            end = random.choice(["", "?", start, start + 60, start + 6000])
            rows.append(f"{random.randrange(9)},,{start},{end},57,11,58,12")
        saved(tmp_path, "\n".join([HEADER, *rows]), f"{number}.csv")
    at_once = Read(tmp_path)
    monkeypatch.setattr(sorting, "RUN_ROWS", 128)
    in_runs = Read(tmp_path)
    assert in_runs.records == at_once.records
    assert in_runs.file.complete_trips().events() == at_once.file.complete_trips().events()
    times = [event.time_us for event in in_runs.events]
    assert times == sorted(times)
