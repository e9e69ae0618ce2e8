"""JSON Lines, Traccar's report, Parquet, folders and pipes."""

import json
import os
import threading
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.files import CLEAN, HEADER, ROWS, Read, saved
from tripcast.schemas.errors import UnusableInputError
from tripcast.trips.formats.source import BLOCK_BYTES

COLUMNS = dict(
    zip(HEADER.split(","), zip(*(row.split(",") for row in ROWS), strict=True), strict=True)
)


@pytest.fixture
def clean(tmp_path):
    return Read(saved(tmp_path, CLEAN, "clean.csv"))


def typed(records):
    return [
        {"type": f"trip_{each.kind.name.lower()}", **json.loads(each.value)} for each in records
    ]


def lines(objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def test_json_lines_keep_their_order(tmp_path, clean):
    read = Read(saved(tmp_path, lines(typed(clean.records[::-1])), "events.jsonl"))
    assert read.events == clean.events[::-1]
    assert read.records[0].key == "Åke".encode()
    assert read.file.complete_trips().events() == clean.events


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b"{broken", "not_json"),
        (b"[{}]", "not_an_object"),
        (b"null", "not_an_object"),
        (b'{"type": "trip_end", "vehicle_id": "\xff"}', "not_utf8"),
        (b'{"vehicle_id": "x"}', "bad_type"),
        (b'{"type": ["trip_end"]}', "bad_type"),
        (b'{"type": "trip_end", "vehicle_id": true}', "bad_id"),
        (b"[" * 30_000, "too_deep"),
        (b'"' + b"x" * 6 * BLOCK_BYTES, "too_large"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_bad_line_is_a_dead_letter_even_as_the_first(tmp_path, clean, line, reason):
    content = b"\n" + line + b"\n" + lines(typed(clean.records)).encode()
    read = Read(saved(tmp_path, content, "events.jsonl"))
    assert (read.bad, read.events) == ([(2, reason)], clean.events)
    assert len(read.records[0].value) < 20_000


@pytest.mark.parametrize("number", [7, 89460000000000000001234])
def test_an_integer_id_is_keyed_by_its_digits(tmp_path, clean, number):
    event = typed(clean.records)[0] | {"vehicle_id": number}
    assert Read(saved(tmp_path, lines([event]))).events[0].vehicle_id == str(number)


def test_events_with_no_trip_id_are_paired_in_time(tmp_path, clean):
    events = [event | {"trip_id": None} for event in typed(clean.records)]
    trips = Read(saved(tmp_path, lines([*events[1:-1], events[3]]))).file.complete_trips()
    assert list(trips.vehicle_id) == ["Åke", "7"]
    assert trips.skipped == {"no_start": 1, "no_end": 1, "repeat": 1}


def test_events_in_an_array_and_trips_in_lines_are_read_too(tmp_path, clean):
    assert Read(saved(tmp_path, json.dumps(typed(clean.records), indent=1))).events == clean.events
    trips = [dict(zip(COLUMNS, row.split(","), strict=True)) for row in ROWS]
    assert Read(saved(tmp_path, lines(trips), "trips.jsonl")).events == clean.events


def traccar_trip(**changes):
    return {
        "deviceId": 12,
        "deviceName": "Van",
        "distance": 5230.5,
        "averageSpeed": 17.2,
        "startTime": "2024-07-01T06:00:00.000+00:00",
        "endTime": "2024-07-01T06:10:00.000+00:00",
        "startPositionId": 901,
        "endPositionId": 955,
        "startLat": 57.7,
        "startLon": 11.9,
        "endLat": 57.74,
        "endLon": 11.93,
        "startAddress": None,
        "duration": 600_000,
    } | changes


def test_traccars_trips_report(tmp_path):
    report = (
        "[\n" + ",\n".join(map(json.dumps, [traccar_trip(), traccar_trip(startTime=None)])) + "]"
    )
    read = Read(saved(tmp_path, report, "report.json"), timezone="Europe/Stockholm")
    start, end = read.events
    assert (start.vehicle_id, start.utc_offset_s, end.lat, end.lon) == ("12", 7200, 57.74, 11.93)
    assert read.bad == [(3, "bad_time")]
    assert list(read.file.complete_trips().distance_m) == [5230.5]


def test_a_long_report_is_read_in_pieces_and_a_cut_one_is_refused(tmp_path):
    report = json.dumps([traccar_trip(deviceId=n, note="å" * 500) for n in range(1000)])
    assert len(Read(saved(tmp_path, report, "report.json")).events) == 2000
    with pytest.raises(UnusableInputError, match="cut short"):
        Read(saved(tmp_path, report[:-1], "report.json"))


@pytest.mark.parametrize(
    "store",
    [
        lambda times: pa.array([each.isoformat() for each in times], pa.large_string()),
        lambda times: pa.array(times, pa.timestamp("ns", "UTC")),
        lambda times: pa.array(times, pa.timestamp("ms", "Europe/Oslo")),
        lambda times: pa.array([each.replace(tzinfo=None) for each in times]),
        lambda times: pa.array([int(each.timestamp()) for each in times]),
        lambda times: pa.array([each.timestamp() * 1000 for each in times]),
    ],
    ids=["text", "utc", "zoned", "naive", "seconds", "float milliseconds"],
)
def test_parquet_reads_like_csv(tmp_path, clean, store):
    columns = {name: pa.array(cells).dictionary_encode() for name, cells in COLUMNS.items()}
    for name, cells in COLUMNS.items():
        if name.endswith("time"):
            columns[name] = store([datetime.fromisoformat(cell) for cell in cells])
        elif not name.endswith("id"):
            columns[name] = pa.array(map(float, cells))
    table = pa.table(columns)
    pq.write_table(pa.concat_tables([table, table.take(pa.nulls(1, "int8"))]), tmp_path / "trips")
    read = Read(tmp_path / "trips", timezone="Europe/Stockholm")
    assert (read.events, read.bad) == (clean.events, [(5, "bad_id")])


def test_a_folder_is_one_table(tmp_path, clean):
    saved(tmp_path, "\n".join([HEADER, *ROWS[:2]]), "export/march.csv")
    saved(tmp_path, "\n".join([HEADER, *ROWS[2:], "broken"]), "export/later/april.CSV")
    saved(tmp_path, "Our trips", "export/README.txt")
    read = Read(tmp_path / "export")
    assert (read.events, read.bad) == (clean.events, [(4, "bad_row")])
    assert "april.CSV" in read.records[0].rejection.message
    assert "README.txt" in read.notices[0]


def test_a_pipe_is_read_like_a_file(tmp_path, clean):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=saved, args=(tmp_path, CLEAN, "pipe"), daemon=True)
    writer.start()
    assert Read(tmp_path / "pipe").events == clean.events
