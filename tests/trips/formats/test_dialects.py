"""An ordinary export gives what the clean file gives; an ambiguous one is refused."""

import bz2
import gzip
import re
from datetime import UTC, datetime

import pytest

from tests.support.files import CLEAN, HEADER, ROWS, Read, saved
from tripcast.schemas.errors import UnusableInputError

SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def with_times(spell):
    return re.sub(r"2024[^,]+", lambda time: spell(datetime.fromisoformat(time[0])), CLEAN)


def spelled(pattern):
    return with_times(lambda time: time.strftime(pattern))


def headed(header):
    return CLEAN.replace(HEADER, header)


ORDINARY = {
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', SEMICOLONS).replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "  "),
    "quotes after spaces": re.sub(r"[^,\n]+", r' "\g<0>"', CLEAN),
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "title": "Trips by vehicle; start to end\nDate,2024-05-01\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,\n  \n"),
    "comment": CLEAN + "# exported on Monday\n",
    "trailing separators": HEADER + "\n" + "".join(row + ",\n" for row in ROWS),
    "joined files": "\n".join([HEADER, *ROWS[:2], "\ufeff" + HEADER, *ROWS[2:]]),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "newest first": "\n".join([HEADER, *reversed(ROWS)]),
    "extra columns": "\n".join(["speed," + HEADER + ",Note", *(f'3,{r},"a,\nb"' for r in ROWS)]),
    "words": headed(
        "Vehicle ID,Trip ID,Start Time,End Time,"
        "Start Latitude (deg),Start Longitude,End Latitude,End Longitude"
    ),
    "camel case": headed("deviceId,tripId,started_at,ended_at,startLat,start_lng,endLat,end_lng"),
    "hemispheres": re.sub(r"(57\.\d+),(11\.\d+)", r"\1°N,\2 E", CLEAN),
    "no zone": spelled("%Y-%m-%d %H:%M:%S"),
    "day first": spelled("%d/%m/%Y %H:%M:%S"),
    "month first": spelled("%m/%d/%Y %I:%M:%S %p"),
    "dots": spelled("%d.%m.%Y %H.%M.%S"),
    "month names": spelled("%a %d %b %Y %H:%M:%S %z"),
    "compact": spelled("%Y%m%dT%H%M%S%z"),
    "utc": with_times(lambda time: f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%S}.000000000Z"),
    "utc by the header": with_times(lambda time: f"{time.astimezone(UTC):%Y-%m-%d %X}").replace(
        "_time", "_time_utc"
    ),
    "mixed epochs": with_times(
        lambda time: str(int(time.timestamp()) * (1000 if time.minute else 1))
    ),
    "dates apart": spelled("%Y-%m-%d,%H:%M:%S").replace(
        "start_time,end_time", "Start date,Start time,End date,End time"
    ),
}


@pytest.fixture
def clean(tmp_path):
    return Read(saved(tmp_path, CLEAN, "clean.csv")).events


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_export_reads_like_the_clean_file(tmp_path, clean, name):
    read = Read(saved(tmp_path, ORDINARY[name]), timezone="Europe/Stockholm")
    assert (read.events, read.bad) == (clean, [])


def test_ids_are_kept_as_typed(clean):
    assert {event.vehicle_id for event in clean} == {"Åke", "007", "7"}
    assert {event.trip_id for event in clean} == {"1", "2", "1e5"}


def test_times_with_no_zone_get_one_notice(tmp_path):
    read = Read(saved(tmp_path, ORDINARY["no zone"]), timezone="America/Detroit")
    assert len(read.notices) == 1
    assert "America/Detroit" in read.notices[0]
    assert [read.events[0].utc_offset_s, read.events[-1].utc_offset_s] == [-5 * 3600, -4 * 3600]


def test_a_trip_through_the_repeated_hour_keeps_its_duration(tmp_path):
    row = "a,1,2024-10-27 02:50:00,2024-10-27 02:10:00,57.7,11.9,57.8,11.9"
    start, end = Read(saved(tmp_path, f"{HEADER}\n{row}"), timezone="Europe/Stockholm").events
    assert end.time_us - start.time_us == 20 * 60 * 10**6


def test_a_logbook_trip_past_midnight_ends_on_the_next_day(tmp_path):
    table = "Car,Date,Departure,Arrival,To lat,To lon\na,2024-03-04,23:50,0:10,57.8,11.9"
    start, end = Read(saved(tmp_path, table), timezone="Europe/Stockholm").events
    assert end.time_us - start.time_us == 20 * 60 * 10**6


UNSETTLED = ORDINARY["day first"].replace("13/04", "12/04")
SWAPPED = re.sub(r"(57\.\d+),11(\.\d+)", r"-122\2,\1", CLEAN)
REFUSED = {
    "unsettled dates": (UNSETTLED, "--date-order dmy or mdy"),
    "both date orders": (ORDINARY["day first"].replace("13/04", "04/13", 1), "--date-order"),
    "swap": (SWAPPED, "swapped"),
    "swap across 90": (SWAPPED.replace("-122.9", "-89.9"), "swapped"),
    "unknown header": (CLEAN.replace("vehicle_id", "Wagon"), "--column vehicle_id=NAME"),
    "half a start": (CLEAN.replace("start_lon", "x"), "--column start_lon="),
    "two candidates": (headed(HEADER.replace("vehicle_id,trip_id", "car_id,deviceId")), "each be"),
    "no header": ("\n".join(ROWS), "no header"),
    "empty": ("\n", "is empty"),
    "cut zip": (b"PK\x03\x04rest", "cut short"),
    "web page": ("<!DOCTYPE html><p>Log in", "HTML"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "cut short"),
    "cut Parquet": (b"PAR1" + bytes(range(200)), "Parquet"),
    "times rounded by a spreadsheet": (with_times(lambda _: "1.70954E+12"), "line 2: start_time"),
    "events": ("type,vehicle_id,time,lat,lon\n" + "trip_end,a,1709540000,57,11\n" * 3, "events"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_unusable_file_is_refused_with_its_cause(tmp_path, name):
    content, cause = REFUSED[name]
    with pytest.raises(UnusableInputError, match=cause) as refusal:
        Read(saved(tmp_path, content))
    assert "\n" not in str(refusal.value)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(UnusableInputError, match="No such file"):
        Read(tmp_path / "absent.csv")


def test_the_options_that_refusals_name_settle_them(tmp_path, clean):
    for order, month in (("dmy", 3), ("mdy", 4)):
        first = Read(saved(tmp_path, UNSETTLED), date_order=order).events[0]
        assert datetime.fromtimestamp(first.time_us / 1e6, UTC).month == month
    plates = saved(tmp_path, CLEAN.replace("vehicle_id", "Wagon nr."))
    assert Read(plates, column=["vehicle_id=wagon nr"]).events == clean
    pairs = ["start_lat=start_lon", "start_lon=start_lat", "end_lat=end_lon", "end_lon=end_lat"]
    assert Read(saved(tmp_path, SWAPPED), column=pairs).events[0].lat == 57.6
    russian = saved(tmp_path, CLEAN.replace("Åke", "Иван").encode("cp1251"))
    assert Read(russian, encoding="cp1251").events[-1].vehicle_id == "Иван"


@pytest.mark.parametrize(
    ("table", "header", "cell", "metres"),
    [
        (CLEAN, ",distance_m", ',"1,234"', 1234),
        (CLEAN, ",Distance (km)", ",1.234 km", 1234),
        (SEMICOLONS, ";Distance (km)", ";1,234", 1234),
        (SEMICOLONS, ";distance_m", ";1.234,5", 1234.5),
        (CLEAN, ",distance", ",12", float("nan")),
    ],
)
def test_a_distance_counts_only_if_its_unit_is_known(tmp_path, table, header, cell, metres):
    first, second, *_ = table.splitlines()
    trips = Read(saved(tmp_path, f"{first}{header}\n{second}{cell}")).file.complete_trips()
    assert trips.distance_m[0] == pytest.approx(metres, nan_ok=True)
