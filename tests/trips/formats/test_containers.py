"""Workbooks, archives, partitioned folders, and the less plain kinds of Parquet and JSON."""

import json
import sys
from datetime import UTC, date, datetime, time
from decimal import Decimal
from zipfile import ZIP_DEFLATED, ZipFile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from tests.support.files import CLEAN, HEADER, ROWS, Read, fixes_in, saved
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import Kind

ZONE = "Europe/Stockholm"


@pytest.fixture
def clean(tmp_path):
    return Read(saved(tmp_path, CLEAN, "clean.csv")).events


def workbook(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def typed(row):
    vehicle, trip, start, end, *degrees = row.split(",")
    clocks = (datetime.fromisoformat(each).replace(tzinfo=None) for each in (start, end))
    return [7 if vehicle == "7" else vehicle, trip, *clocks, *map(float, degrees)]


def test_a_workbooks_sheets_are_one_table(tmp_path, clean):
    header, rows = HEADER.split(","), list(map(typed, ROWS))
    march = [[], ["Trips,\nby vehicle"], header, *rows[:3], ["x", "1", "soon"]]
    path = workbook(tmp_path / "b.xlsx", Sums=[["All", 4]], March=march, April=[header, rows[3]])
    read = Read(path, timezone=ZONE)
    assert (read.events, read.bad) == (clean, [(7, "bad_time")])
    assert "'March'" in read.records[0].rejection.message
    assert "'Sums'" in read.notices[0]


def test_a_workbooks_dates_clocks_and_midnights(tmp_path):
    rows = [
        [None, "Date", "Start", "End", "End lat", "End lon"],
        [None, date(2024, 3, 4), time(23, 40), datetime(2024, 3, 5), 57.7, 11.9],
        [None, date(2024, 3, 5), time(7), datetime(2024, 3, 5, 7, 20), 57.8, 11.9],
    ]
    trips = Read(workbook(tmp_path / "van.xlsx", Log=rows)).file.complete_trips()
    assert list(trips.end_us - trips.start_us) == [1200e6, 1200e6]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pynmea2", None)
    with pytest.raises(UnusableInputError, match=r"tripcast\[files\]"):
        Read(saved(tmp_path, "$GPRMC,073000.00,V,,,,,,,140824,,,N\n"))


def test_a_zip_is_a_folder(tmp_path, clean):
    with ZipFile(tmp_path / "export.zip", "w", ZIP_DEFLATED) as archive:
        archive.writestr("a/march.csv", "\n".join([HEADER, *ROWS[:3]]))
        archive.writestr("__MACOSX/a/._march.csv", b"\0\5")
        april = workbook(tmp_path / "april.xlsx", April=[HEADER.split(","), typed(ROWS[3])])
        archive.write(april, "april.xlsx")
    assert Read(tmp_path / "export.zip", timezone=ZONE).events == clean


def test_zstandard_is_unpacked(tmp_path, clean):
    packed = pa.compress(CLEAN.encode(), "zstd", asbytes=True)
    assert Read(saved(tmp_path, packed, "trips.csv.zst")).events == clean


def test_windows_1252_may_show_itself_late_in_a_file(tmp_path):
    padding = [f"{ROWS[1]},{'x' * 10**6}"] * 3
    content = "\n".join([HEADER + ",note", *padding, ROWS[0] + ","]).encode("cp1252")
    assert {event.vehicle_id for event in Read(saved(tmp_path, content)).events} == {"007", "Åke"}


def test_a_partitioned_folder_names_the_vehicles(tmp_path, clean):
    cells = zip(*(row.split(",") for row in ROWS), strict=True)
    table = pa.table(list(map(list, cells)), HEADER.split(","))
    pq.write_to_dataset(table, tmp_path / "trips", ["vehicle_id"])
    assert Read(tmp_path / "trips").events == clean


def test_sparks_parquet_has_utc_times_structs_and_decimals(tmp_path):
    place = {"latitude": Decimal("57.700000"), "longitude": Decimal("11.900000")}
    table = pa.table(
        {
            "vehicle_id": [7, 8],
            "start_time": [datetime(2024, 7, 1, 6)] * 2,
            "end_time": [datetime(2024, 7, 1, 7), datetime(9999, 12, 31)],
            "destination": [place] * 2,
        }
    )
    pq.write_table(table, tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False)
    read = Read(tmp_path / "t", timezone=ZONE)
    start, _, end = read.events
    assert start.time_us == datetime(2024, 7, 1, 6, tzinfo=UTC).timestamp() * 1e6
    assert (start.utc_offset_s, end.vehicle_id, end.lat, read.bad) == (7200, "7", 57.7, [])


def line_string(**properties):
    geometry = {"type": "LineString", "coordinates": [[11.9, 57.7], [11.9, 57.75], [12, 57.8, 3]]}
    feature = {"type": "Feature", "geometry": geometry, "properties": properties}
    return json.dumps({"type": "FeatureCollection", "features": [feature]}, indent=1)


def test_a_geojson_line_is_a_trip_or_with_times_for_its_points_a_log(tmp_path):
    trip = line_string(vehicle_id="a", started_at=1723620600, finished_at=1723620900)
    assert [(e.lat, e.lon) for e in Read(saved(tmp_path, trip)).events] == [
        (57.7, 11.9),
        (57.8, 12),
    ]
    fixes, _ = fixes_in(saved(tmp_path, line_string(coordTimes=[1723620600 + n for n in range(3)])))
    assert list(fixes["lat"]) == [57.7, 57.75, 57.8]


def test_a_damaged_nmea_sentence_is_a_bad_row_and_a_void_one_a_loss_of_fix(tmp_path):
    good = "$GPRMC,073000.00,A,5742.0000,N,01158.2000,E,21.6,0.0,140824,,,A*6F"
    lines = ["8.2000,E", "$GNRMC,,V,,,,,,,,,,N", good, good.replace("5742", "5743")]
    fixes, reader = fixes_in(saved(tmp_path, "\n".join([*lines, "$GNRMC,073001,V,,,,,,,140824,,"])))
    assert (list(fixes["lost"]), [row.line for row in reader.bad_rows]) == ([False, True], [4])


def test_positions_beside_starts_and_ends_are_records_of_their_own_kind(tmp_path):
    event = {"vehicle_id": "a", "lat": 57.7, "lon": 11.9, "distance_m": 900}
    lines = [
        json.dumps(event | {"type": kind, "time": 1723620600 + at})
        for at, kind in enumerate(["trip_start", "position", "trip_end"])
    ]
    read = Read(saved(tmp_path, "\n".join(lines), "events.jsonl"))
    assert [record.kind for record in read.records] == [Kind.START, Kind.POSITION, Kind.END]
    trips = read.file.complete_trips()
    assert (read.file.has_positions, list(trips.distance_m), trips.skipped) == (True, [900], {})
    assert not Read(saved(tmp_path, "\n".join(lines[::2]), "events.jsonl")).file.has_positions


def test_field_and_the_type_options_map_a_platforms_json_lines(tmp_path):
    lines = [
        json.dumps({"type": kind, "vin": "a", "time": 1723620600 + at, "at": [11.9, 57.7]})
        for at, kind in enumerate(["on", "ping", "off"])
    ]
    field = ["vehicle_id=vin", "lon=at.0", "lat=at.1"]
    read = Read(saved(tmp_path, "\n".join(lines)), field=field, start_type="on", end_type="off")
    assert [(each.kind, each.lat) for each in read.events] == [(Kind.START, 57.7), (Kind.END, 57.7)]
    ours = Read(saved(tmp_path, CLEAN), field=field)
    assert (len(ours.events), "its own names" in ours.notices[0]) == (8, True)
