"""Bad rows, open trips, derived ids and the order of events."""

import math
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.files import CLEAN, HEADER, ROWS, Read, saved
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import Kind
from tripcast.trips.formats.source import BLOCK_BYTES

START, END = "2024-03-05T07:00:00Z", "2024-03-05T07:20:00Z"
# A row, the reason for its dead letter, and whether its start is still published.
BAD_ROWS = [
    ("x,1,half a row", "bad_row", False),
    (f"x,1,{START},{END},57,7,11,9,57,8,11,9", "bad_row", False),
    (f'"x,1,{START},{END},57.7,11.9,57.8,11.9', "bad_row", False),
    (f'x,1,{START},{END},57.7,11.9,57.8,"11.9', "bad_row", False),
    (f",1,{START},{END},57.7,11.9,57.8,11.9", "bad_id", False),
    (f"{'x' * 257},1,{START},{END},57.7,11.9,57.8,11.9", "bad_id", False),
    (f"x,1,soon,{END},57.7,11.9,57.8,11.9", "bad_time", False),
    (f"x,1,2024-02-30T07:00:00Z,{END},57.7,11.9,57.8,11.9", "bad_time", False),
    (f"x,1,2024-03-05,{END},57.7,11.9,57.8,11.9", "bad_time", False),
    ("x,1,0,60,57.7,11.9,57.8,11.9", "time_out_of_range", False),
    (f"x,1,1709622000000000,{END},57.7,11.9,57.8,11.9", "time_out_of_range", False),
    (f"x,1,{START},2087-01-01T00:00:00Z,57.7,11.9,57.8,11.9", "time_out_of_range", True),
    (f"x,1,{END},{START},57.7,11.9,57.8,11.9", "end_before_start", True),
    (f"x,1,{START},{END},57.7,11.9,0,0", "bad_position", True),
    (f"x,1,{START},{END},57.7,11.9,95,11.9", "bad_position", True),
    (f"x,1,{START},{END},57.7,11.9,true,", "bad_position", True),
]


@pytest.mark.parametrize(("row", "reason", "starts"), BAD_ROWS, ids=range(len(BAD_ROWS)))
def test_a_bad_row_is_one_dead_letter_and_the_rest_run(tmp_path, row, reason, starts):
    clean = Read(saved(tmp_path, CLEAN)).events
    read = Read(saved(tmp_path, "\n".join(["Title", HEADER, ROWS[0], "", row, *ROWS[1:]])))
    assert read.bad == [(5, reason)]
    assert [event for event in read.events if event.vehicle_id != "x"] == clean
    assert len(read.events) == len(clean) + starts
    trips = read.file.complete_trips()
    assert (trips.events(), trips.skipped) == (clean, {reason: 1})


def test_stray_quotes_swallow_no_rows_between_them(tmp_path):
    read = Read(
        saved(tmp_path, "\n".join([HEADER, '"' + ROWS[0], ROWS[1], '7"' + ROWS[2], ROWS[3]]))
    )
    assert (read.bad, len(read.events)) == ([(2, "bad_row")], 6)


def test_a_damaged_byte_in_utf8_makes_no_new_vehicle(tmp_path):
    read = Read(saved(tmp_path, CLEAN.encode().replace(b"007", b"0\xff7")))
    assert read.bad == [(3, "bad_id")]


def test_a_huge_line_is_a_dead_letter_of_bounded_size(tmp_path):
    huge = "x" * 6 * BLOCK_BYTES
    read = Read(saved(tmp_path, "\n".join([HEADER, ROWS[0], huge, "short", *ROWS[1:]])))
    assert (read.bad, len(read.events)) == ([(3, "bad_row"), (4, "bad_row")], 8)
    assert len(read.records[0].value) < 20_000


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_line_numbers_hold_wherever_the_blocks_are_cut(tmp_path, monkeypatch, ending):
    from tripcast.trips.formats.source import FileSource

    lines, bad = [HEADER + ",note"], []
    for number in range(40):
        row = f"v,{number},{START},{END},57.7,11.9,57.8,11.9,"
        if number % 7 == 3:
            lines += [row + '"first', "", 'last"']
        elif number % 11 == 5:
            lines.append(row.replace(START, "?"))
            bad.append((len(lines), "bad_time"))
        else:
            lines.append(row)
    path, chunks = saved(tmp_path, ending.join(lines)), FileSource.chunks
    for size in range(100, 400, 23):
        monkeypatch.setattr(
            FileSource, "chunks", lambda self, _=0, size=size, **how: chunks(self, size, **how)
        )
        read = Read(path)
        assert (read.bad, len(read.events)) == (bad, 2 * (40 - len(bad)))


@pytest.mark.parametrize("end", ["", "NULL", "9223372036854775807", "9.22337E+18"])
def test_an_open_trip_gives_only_its_start(tmp_path, end):
    read = Read(saved(tmp_path, CLEAN + f"x,1,2024-05-01T07:00:00Z,{end},57.7,11.9,,\n"))
    assert (read.bad, len(read.events)) == ([], 9)
    assert (read.events[-1].vehicle_id, read.events[-1].kind) == ("x", Kind.START)
    assert read.file.complete_trips().skipped == {"no_end": 1}


def test_a_start_may_lack_its_position(tmp_path):
    table = f"vehicle_id,start_time,end_time,end_lat,end_lon\nx,{START},{END},57.8,11.9"
    start, end = Read(saved(tmp_path, table)).events
    assert math.isnan(start.lat)
    assert (end.lat, end.trip_id) == (57.8, start.trip_id)


def test_ties_and_derived_ids_do_not_depend_on_row_order_or_dialect(tmp_path):
    rows = [
        f"x,,{START},{END},57.7,11.9,57.8,11.9",
        f"x,,{START},{END},57.7,11.9,57.9,11.9",
        f"x,,{END},{END},57.8,11.9,57.80,11.9",
        f"x,,{END},2024-03-05T08:00:00Z,57.8,11.9,57.7,11.9",
    ]
    events = Read(saved(tmp_path, "\n".join([HEADER, *rows]))).events
    assert len({event.trip_id for event in events}) == 4
    assert "".join(event.kind.name[0] for event in events) == "SSEESESE"
    for order in permutations(rows):
        table = "\n".join([HEADER, *order]).replace(START, "1709622000").replace(",", ";")
        assert Read(saved(tmp_path, table)).events == events


def test_a_repeated_row_is_one_trip(tmp_path):
    trips = Read(saved(tmp_path, CLEAN + ROWS[0])).file.complete_trips()
    assert (len(trips), trips.skipped) == (4, {"repeat": 1})
    assert [own.vehicle_id[0] for own in trips.by_vehicle()] == ["007", "7", "Åke"]


def test_a_file_can_be_iterated_again(tmp_path):
    read = Read(saved(tmp_path, CLEAN + "broken\n"))
    assert list(read.file) == read.records


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.binary(max_size=3)), max_size=6))
def test_damage_anywhere_gives_dead_letters_or_a_refusal(tmp_path_factory, edits):
    content = bytearray(CLEAN.encode())
    for at, replacement in edits:
        content[at : at + 1] = replacement
    try:
        read = Read(saved(tmp_path_factory.getbasetemp(), bytes(content), "damaged.csv"))
    except UnusableInputError as refusal:
        assert "damaged.csv" in str(refusal)
    else:
        assert len(read.events) >= 2 * len(read.file.complete_trips())


def test_every_ved_trip_is_read(ved_trips):
    read = Read(ved_trips)
    assert (len(read.events), read.bad, read.file.synthetic) == (2 * 32_552, [], False)
    assert read.file.complete_trips().events() == read.events
