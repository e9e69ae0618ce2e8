"""Made-up files in the layouts that trackers, apps and databases really export."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from tests.support.files import CLEAN, HEADER, Read, fixes_in, saved
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.times import format_time

EXPORTS = Path(__file__).with_name("exports")
# Each log holds the same drive: six fixes, 30 s apart, at 40 km/h.
LATS = [57.7, 57.703, 57.706, 57.709, 57.712, 57.715]
BY_POSITION = ["vehicle_id=1", "time=2", "lon=3", "lat=4"]


def times(fixes):
    return [format_time(int(fix["time_us"]), int(fix["offset_s"])) for fix in fixes]


def event_times(read):
    return [format_time(event.time_us, event.utc_offset_s) for event in read.events]


def log(folder, headers, *rows, **options):
    """The fixes of a log with these columns after its time and position."""
    lines = [f"{1723620600 + at},57.7,11.97,{row}" for at, row in enumerate(rows)]
    return fixes_in(saved(folder, "\n".join([f"time,lat,lon,{headers}", *lines])), **options)[0]


@pytest.mark.parametrize(
    ("name", "vehicle", "speed_kmh", "offset", "column"),
    [
        ("asleep-rows.csv", "77", 25, "+00:00", ()),
        ("drive.nmea", "drive", 40, "+00:00", ()),
        ("log-no-header.txt", "12", np.nan, "+00:00", BY_POSITION),
        ("logger-compact-date.csv", "logger-compact-date", 40, "+00:00", ()),
        ("logger-compact-date.csv", "logger-compact-date", 40, "+00:00", ["lat=5", "lon=6"]),
        ("obd-app-english.csv", "obd-app-english", 40, "+02:00", ()),
        ("obd-app-local-month.csv", "obd-app-local-month", 40, "+02:00", ()),
        ("obd-app-local-month.csv", "obd-app-local-month", 40, "+00:00", "time=Device Time"),
        ("points.geojson", "points", np.nan, "+00:00", ()),
        ("positions-address-commas.csv", "4", 40, "+00:00", ()),
        ("positions-utc-offset.json", "4", 40, "+00:00", ()),
        ("positions-valid-and-status.csv", "4", 40, "+00:00", ()),
        ("records-e7.json", "records-e7", np.nan, "+00:00", ()),
        ("records-e7.json", "records-e7", np.nan, "+00:00", "lat=locations.latitudeE7"),
        ("route-only.gpx", "route-only", np.nan, "+00:00", ()),
        ("track.plt", "track", np.nan, "+00:00", ()),
        ("tracked-at.csv", "1", np.nan, "+00:00", ()),
    ],
)
def test_a_log_gives_the_drive(name, vehicle, speed_kmh, offset, column):
    fixes, reader = fixes_in(EXPORTS / name, column=column)
    assert times(fixes)[::5] == [f"2024-08-14T07:3{each}{offset}" for each in ("0:00", "2:30")]
    assert (list(fixes["lat"]), list(fixes["lon"])) == (pytest.approx(LATS), [11.97] * 6)
    assert fixes["speed_kmh"][0] == pytest.approx(speed_kmh, abs=0.1, nan_ok=True)
    assert set(fixes["vehicle"]) == {reader.vehicles[vehicle]}
    assert not reader.bad_rows
    assert not (fixes["accuracy_m"] > 0).any()


@pytest.mark.parametrize("letters", [("N/S", "E/W"), ("", ""), ("Dir", "Dir")])
def test_hemispheres_in_columns_of_their_own(tmp_path, letters):
    text = (EXPORTS / "hemisphere-columns.csv").read_text()
    fixes, _ = fixes_in(saved(tmp_path, text.replace("N/S", letters[0]).replace("E/W", letters[1])))
    assert fixes[["lat", "lon", "speed_kmh"]][::5].tolist() == [
        (-33.7, -70.65, 40),
        (-33.715, -70.65, 40),
    ]


def test_a_heading_is_no_hemisphere_and_a_trips_table_may_have_hemispheres_too(tmp_path):
    fixes, _ = fixes_in(saved(tmp_path, "time,lat,alt,lon,heading\n1723620600,57.7,3,11.97,W"))
    assert fixes["lon"][0] == 11.97
    table = (
        "car,start,end,end_lat,end_lon,End N/S,End E/W\na,1723620600,1723620900,33.7,70.6,S,West"
    )
    end = Read(saved(tmp_path, table)).events[1]
    assert (end.lat, end.lon) == (-33.7, -70.6)


def test_a_zero_offset_is_utc_and_the_timezone_gives_the_local_time():
    read = Read(EXPORTS / "trips-plus-zero-offset.csv", timezone="Europe/Oslo")
    ends = ["2024-03-29T07:45:00.500000+01:00", "2024-04-02T07:45:00+02:00"]
    assert event_times(read)[1::2] == ends
    fixes, _ = fixes_in(EXPORTS / "positions-utc-offset.json", timezone="Europe/Oslo")
    assert times(fixes)[0] == "2024-08-14T09:30:00+02:00"


@pytest.mark.parametrize(
    ("header", "cells", "lost"),
    [
        ("status", "0 1 0", [False] * 3),
        ("status", "V O V", [False] * 3),
        ("Status", "none moving no", [False] * 3),
        ("status", "A V A", [False, True, False]),
        ("gps_status", "1 0 1", [False, True, False]),
    ],
)
def test_a_status_counts_only_if_it_is_about_the_fix(tmp_path, header, cells, lost):
    assert list(log(tmp_path, header, *cells.split())["lost"]) == lost


def test_a_logs_other_columns_come_in_our_units(tmp_path):
    headers = "Ignition,Horizontal Accuracy,Odometer (miles),Trip ID,Speed"
    fixes = log(tmp_path, headers, 'ON,8,"1,000.5",t1,10 mph', "false,0,,,-1", "?,10 ft,2,t2,3")
    assert fixes[["ignition", "trip"]].tolist() == [(1, 0), (0, -1), (-1, 1)]
    np.testing.assert_allclose(fixes["accuracy_m"], [8, np.nan, 3.048], 1e-6)
    np.testing.assert_allclose(fixes["odometer_m"], [1_610_148.672, np.nan, 3218.688])
    np.testing.assert_allclose(fixes["speed_kmh"], [16.09344, np.nan, 3], 1e-6)
    assert np.isnan(log(tmp_path, "odometer", "12")["odometer_m"][0])
    assert log(tmp_path, "Meter (km)", "12", column="odometer_m=4")["odometer_m"][0] == 12_000


def test_a_speed_unit_that_is_given_goes_before_an_exports_usual_one():
    fixes, _ = fixes_in(EXPORTS / "positions-utc-offset.json", speed_unit="kmh")
    assert fixes["speed_kmh"][0] == pytest.approx(21.6)


@pytest.mark.parametrize(
    ("name", "vehicle", "end_time", "end_lat", "distance_m"),
    [
        ("excel-day-numbers.csv", "car-7", "2024-03-04T07:53:40", 57.6889, 2450.5),
        ("journal-no-vehicle.csv", "journal-no-vehicle", "2024-08-14T07:45:00", 57.6889, 3000),
        ("korjournal.csv", "Skåpbil 1", "2024-08-14T07:45:00", 57.6889, 2400),
        ("taxi-centroid-headers.csv", "cab1", "2024-01-19T17:00:00", 41.88, 1770.2784),
        ("trips-nested.json", "4", "2024-08-14T07:45:00", 57.6889, None),
    ],
)
def test_a_trips_table_is_read_with_no_flags(name, vehicle, end_time, end_lat, distance_m):
    read = Read(EXPORTS / name)
    start, end, *_ = read.events
    assert (end.vehicle_id, event_times(read)[1][:-6], end.lat) == (vehicle, end_time, end_lat)
    assert (end.distance_m, read.bad) == (pytest.approx(distance_m), [])
    assert start.lat > 0


def test_column_names_a_nested_key(tmp_path):
    text = (EXPORTS / "trips-nested.json").read_text().replace("endCoordinates", "goal")
    path = saved(tmp_path, text, "trips.json")
    with pytest.raises(UnusableInputError, match=r"like trips.*--field end_lat=goal\.latitude"):
        Read(path)
    read = Read(path, column=["end_lat=goal.latitude", "end_lon=goal.longitude"])
    assert read.events == Read(EXPORTS / "trips-nested.json").events


def test_a_rolled_over_date_is_too_old_wherever_it_would_sort(tmp_path):
    read = Read(EXPORTS / "rollover-in-table.csv")
    assert (read.bad, len(read.file.complete_trips())) == ([(6, "too_old")], 5)
    another_car = (EXPORTS / "rollover-in-table.csv").read_text().replace("a,2004", "b,2004")
    assert Read(saved(tmp_path, another_car)).bad == []


def test_bare_commas_pass_in_a_last_text_column_but_not_as_decimal_commas(tmp_path):
    row = "x,1,1709622000,1709623000,57.7,11.9"
    table = f"{HEADER},driver,note\n{row},57.8,11.9,Bo,late, again\n{row},57,8,11.9,Bo,late"
    read = Read(saved(tmp_path, table))
    assert (read.events[1].lat, read.bad) == (57.8, [(3, "bad_row")])


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("Wed Aug 14 2024 07:30:05 GMT-0700 (Pacific Daylight Time)", "07:30:05-07:00"),
        ("14 août 2024 7:30", "07:30+00:00"),
        ("14-AUG-24 07.30.05.250000 PM", "19:30:05.25+00:00"),
        ("Wed, 14/08/2024 12:05 a.m.", "00:05+00:00"),
        ("2024/08/14 07:30 UTC+5:30", "07:30+05:30"),
        ("20240814073005", "07:30:05+00:00"),
        ("2024-08-14T23:59:60Z", "23:59:59.999999+00:00"),
        ("2024-08-14 07:30:00 CST", None),
        ("August 2024 07:30", None),
        ("2024-08-14 07:41.5", None),
        ("2024-08-14 13:30 AM", None),
    ],
)
def test_a_spelled_time_is_read_whole_or_not_at_all(tmp_path, cell, moment):
    fixes, _ = fixes_in(saved(tmp_path, f"time;lat;lon\n1723620600;57;11\n{cell};57;11"))
    expected = [datetime.fromisoformat(f"2024-08-14T{moment}").isoformat()] if moment else []
    assert times(fixes)[1:] == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ((EXPORTS / "recorder.rec").read_bytes(), "OwnTracks.*reads CSV, Excel"),
        (b"%PDF-1.7\n", "a PDF.*reads CSV"),
        ('<?xml version="1.0"?>\n<kml><Document/></kml>', "KML.*reads CSV"),
        (bytes(range(256)), "binary"),
        ((EXPORTS / "log-no-header.txt").read_bytes(), "no header.*--column time=2.*'11.97'"),
        ("date,time,lat,lon\n240814,073000,57,11", "--date-order dmy or ymd"),
        (CLEAN.replace("end_lat", ",".join(f"x{n}" for n in range(40))), "'x39', 'end_lon'"),
        ('{"a": [{"time": 1, "lat": 1, "lon": 1}], "b": [{"time": 2}]}', "several arrays"),
    ],
    ids=lambda each: re.split(r"\W\W", each)[0][:20] if isinstance(each, str) else "",
)
def test_a_refusal_says_what_the_file_seems_to_be_and_what_to_do(tmp_path, content, cause):
    with pytest.raises(UnusableInputError, match=cause):
        Read(saved(tmp_path, content))
