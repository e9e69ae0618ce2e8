"""Exports that nest their fixes, the rules that name columns, and the advice of a refusal."""

import csv
import json
import re
import shlex
from datetime import datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.files import CLEAN, HEADER, ROWS, Read, fixes_in, saved
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import Kind
from tripcast.trips.columns import distances_m
from tripcast.trips.inputs import open_inputs
from tripcast.trips.settings import FileSettings

CASES = Path(__file__).with_name("cases")
EXPECTED = json.loads((CASES / "expected.json").read_text())
TESLA, SAMSARA = "tesla-telemetry-key-value-list.jsonl", "samsara-fixes-in-a-list.json"
WKT = (CASES / "position-as-wkt-point.csv").read_text()
# The fixes of that log, each as its time, longitude and latitude.
DRIVE = [
    (datetime.fromisoformat(row["timestamp"].replace(" +", "+")), *row["geom"][7:-1].split())
    for row in csv.DictReader(WKT.splitlines())
]
FIXES = [{"time": t.isoformat(), "lat": float(lat), "lon": float(lon)} for t, lon, lat in DRIVE]


def table(header, row):
    """The drive, with each row written as this format."""
    rows = (
        row.format(t=t, lat=lat, lon=lon, s=t.hour * 3600 + t.minute * 60 + t.second)
        for t, lon, lat in DRIVE
    )
    return "\n".join([header, *rows]).lstrip()


def assert_trips(path, expected, **options):
    trips = Read(path, **options).file.complete_trips()
    found = sorted(range(len(trips)), key=lambda at: (trips.vehicle_id[at], trips.start_us[at]))
    assert len(found) == len(expected)
    for at, trip in zip(found, expected, strict=True):
        assert trips.vehicle_id[at] == trip["vehicle_id"]
        for us, name in ((trips.start_us, "start_time"), (trips.end_us, "end_time")):
            assert abs(us[at] / 1e6 - datetime.fromisoformat(trip[name]).timestamp()) <= 90
        ends = trips.end_lat[at], trips.end_lon[at], trip["end_lat"], trip["end_lon"]
        assert distances_m(*ends) <= 50
        assert trips.distance_m[at] == pytest.approx(trip["distance_m"], rel=0.1)


def assert_the_drive(path, **options):
    assert_trips(path, EXPECTED["position-as-wkt-point.csv"], **options)


def advice(path, says):
    """The settings that the file's refusal suggests."""
    with pytest.raises(UnusableInputError, match=says) as refusal:
        Read(path)
    words = shlex.split(re.search(r"try (--.*?)(;| \(found| \(line|$)", str(refusal.value))[1])
    options = {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        options.setdefault(flag[2:].replace("-", "_"), []).append(value)
    return {name: it if name in ("field", "column") else it[0] for name, it in options.items()}


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - {TESLA}))
def test_a_nested_export_is_read_with_no_flags(name):
    assert_trips(CASES / name, EXPECTED[name])


def test_a_list_of_signals_is_read_with_the_path_that_its_refusal_suggests():
    options = advice(CASES / TESLA, "looks like GPS fixes")
    assert "lat=data[key=Location].value.locationValue.latitude" in options["field"]
    assert_trips(CASES / TESLA, EXPECTED[TESLA], **options)
    assert_trips(CASES / TESLA, EXPECTED[TESLA], column=options["field"])
    assert Read(CASES / TESLA, **options).bad == []


def test_speeds_in_a_list_keep_their_units():
    for name in (SAMSARA, "gtfs-realtime-json-snapshots.jsonl"):
        assert fixes_in(CASES / name)[0]["speed_kmh"].max() == pytest.approx(48, abs=0.2)


def test_a_folder_of_snapshots_is_one_log(tmp_path):
    name = "gtfs-realtime-json-snapshots.jsonl"
    for number, line in enumerate((CASES / name).read_text().splitlines()):
        saved(tmp_path, json.dumps(json.loads(line), indent=1), f"{number}.json")
    assert_trips(tmp_path, EXPECTED[name])
    assert fixes_in(tmp_path)[0]["speed_kmh"].max() == pytest.approx(48, abs=0.2)


@pytest.mark.parametrize("flag", ["field", "column"])
@pytest.mark.parametrize("array", ["", "data[].", "data."])
def test_a_path_may_name_the_array_that_holds_the_records(flag, array):
    rules = [f"vehicle_id={array}name", f"lat={array}gps[].latitude"]
    fixes, reader = fixes_in(CASES / SAMSARA, **{flag: rules})
    assert (len(fixes), next(iter(reader.vehicles))) == (96, "Unit 4107")


def lines(*records):
    return "\n".join(map(json.dumps, records))


OWN = [fix | {"vehicle_id": "van-3"} for fix in FIXES]
READ = {
    "around.json": json.dumps({"points": FIXES, "vehicle": {"id": "van-3"}}, indent=1),
    "second-array.json": json.dumps({"vin": "van-3", "tags": [{"k": 1}], "gps": FIXES}),
    "pair.csv": table("car,time,LatLng", 'van-3,{t},"{lat}, {lon}"'),
    "lists.jsonl": lines(OWN[:9], OWN[9:]),
    "batches.jsonl": lines(
        *({"vin": "van-3", "time": 1, "a": {"track": it}} for it in (FIXES[:9], [], FIXES[9:]))
    ),
    "lists-in-lists.jsonl": lines(
        *({"fleet": [{"id": "van-3", "log": it}]} for it in (FIXES[:9], FIXES[9:]))
    ),
    "ewkt.csv": table("car,time,place", "van-3,{t},SRID=4326;POINT Z({lon} {lat} 3)"),
    "seconds.csv": table("car,date,seconds since midnight,lat,lon", "van-3,{t:%F},{s},{lat},{lon}"),
}


@pytest.mark.parametrize("name", READ)
def test_other_files_of_these_kinds_are_read_with_no_flags(tmp_path, name):
    assert_the_drive(saved(tmp_path, READ[name], name))


def test_a_first_fix_with_no_position_does_not_hide_its_list(tmp_path):
    record = {"vin": "van-3", "log": [FIXES[0] | {"lat": "n/a"}, *FIXES[1:]]}
    assert_the_drive(saved(tmp_path, lines(record), "log.jsonl"))


def test_parquet_may_hold_lists_of_fixes(tmp_path):
    fixes = [fix | {"time": datetime.fromisoformat(fix["time"])} for fix in FIXES]
    pq.write_table(pa.table({"vin": ["van-3"], "gps": [fixes]}), tmp_path / "log.parquet")
    assert_the_drive(tmp_path / "log.parquet")


ADVISED = {
    "x-y.csv": table("Wagon,Seen at,X,Y", "van-3,{t:%FT%T}Z,{lon},{lat}"),
    "unknown.csv": table("a;b;c;d", "van-3;{t:%F %T};{lat};{lon}").replace(".", ","),
    "no-header.csv": table("", "van-3,{t:%F %T},{lon},{lat}"),
    "time.csv": table("car,date,time,lat,lon", "van-3,{t:%F},{s},{lat},{lon}"),
    "secs.csv": table("car,date,secs,lat,lon", "van-3,{t:%F},{s}.5,{lat},{lon}"),
    "arrays.jsonl": lines(
        *({"vin": "van-3", "log": [[*f.values()] for f in it]} for it in (FIXES[:9], FIXES[9:]))
    ),
    "odd.jsonl": lines(
        *({"h": {"vin": "van-3", "at": f["time"]}, "b": {"xy": f}} for f in FIXES)
    ).replace('"time"', '"w"'),
    "scaled.jsonl": lines(
        *(
            {"vin": "van-3", "log": [{"when": f["time"], "y": f["lat"] * 1e6, "x": f["lon"] * 1e6}]}
            for f in FIXES
        )
    ),
}


@pytest.mark.parametrize("name", ADVISED)
def test_the_advice_for_a_log_reads_it(tmp_path, name):
    path = saved(tmp_path, ADVISED[name], name)
    assert_the_drive(path, **advice(path, "looks like GPS fixes|seconds since midnight"))


@pytest.mark.parametrize(
    "header", ["vehicle_id,trip_id,t0,t1,y0,x0,y1,x1", HEADER.replace("end_l", "goal_l")]
)
def test_the_advice_for_a_trips_table_reads_it(tmp_path, header):
    text = re.sub(r"\b(\d\d\.\d)\b", r"\g<1>0", CLEAN.replace(HEADER, header))
    path = saved(tmp_path, text)
    found = Read(path, **advice(path, "looks like trips"))
    assert found.events == Read(saved(tmp_path, CLEAN)).events


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("POLYLINE", '"[[-8.61,41.14],[-8.62,41.15]]"'),
        ("shape", '"LINESTRING (5.1 52.1, 5.2 52.2)"'),
        ("route_polyline", "_p~iF~ps|U"),
    ],
)
def test_a_polyline_is_refused_by_name(tmp_path, header, cell):
    with pytest.raises(UnusableInputError, match=f"polyline in '{header}'"):
        Read(saved(tmp_path, f"TAXI_ID,TIMESTAMP,{header}\n1,1372636858,{cell}"))


@pytest.mark.parametrize("names", [("2025-03-18", "2025-03-19"), ("mon", "tue", "wed")])
def test_one_file_a_day_is_refused_with_the_choice(tmp_path, names):
    log = table("time,lat,lon", "{t},{lat},{lon}")
    for day, name in enumerate(names):
        saved(tmp_path, log.replace("03-18", f"03-2{day}"), f"van-3/{name}.csv")
    trips = Read(tmp_path, **advice(tmp_path, "--vehicle-from file")).file.complete_trips()
    assert list(trips.vehicle_id) == ["van-3"] * 2 * len(names)
    assert set(Read(tmp_path, vehicle_from="file").file.complete_trips().vehicle_id) == set(names)


@pytest.mark.parametrize(
    ("header", "second_home", "is_refused"),
    [("uid", "52.", True), ("driver", "53.", True), ("id", "53.", True), ("driver", "52.", False)],
)
def test_a_column_that_tells_vehicles_apart_is_not_ignored(
    tmp_path, header, second_home, is_refused
):
    first = table(f"{header},time,lat,lon", "a,{t},{lat},{lon}")
    # The second sets off a day later, from where the first one stopped unless it lives elsewhere.
    east, north = (float(DRIVE[-1][at]) - float(DRIVE[0][at]) for at in (1, 2))
    second = "".join(f"\nb,{t},{float(y) + north:f},{float(x) + east:f}" for t, x, y in DRIVE)
    second = second.replace("03-18", "03-19").replace(",52.", "," + second_home)
    path = saved(tmp_path, first + second, "van.csv")
    trips = Read(path, **advice(path, repr(header)) if is_refused else {}).file.complete_trips()
    assert set(trips.vehicle_id) == ({"a", "b"} if is_refused else {"van"})


@pytest.mark.parametrize(
    "positions",
    [
        "start station latitude,start station longitude,end station latitude,end station longitude",
        "Starting Latitude,Starting Longitude,Ending Latitude,Ending Longitude",
    ],
)
def test_the_headers_of_bike_share_exports(tmp_path, positions):
    text = CLEAN.replace(HEADER, f"bikeid,trip_id,starttime,stoptime,{positions}")
    assert Read(saved(tmp_path, text)).events == Read(saved(tmp_path, CLEAN, "b.csv")).events


def test_a_trips_positions_may_be_points(tmp_path):
    text = re.sub(r"(57\.\d+),(11\.\d+)", r"POINT (\2 \1)", CLEAN)
    text = text.replace("start_lat,start_lon,end_lat,end_lon", "start_geom,destination")
    assert Read(saved(tmp_path, text)).events == Read(saved(tmp_path, CLEAN, "b.csv")).events


@pytest.mark.parametrize("flag", ["field", "column"])
def test_units_alternatives_and_words_apply_to_a_table(tmp_path, flag):
    text = "t;z;new;old;x;v;state;a:b\n1723620600000000;120;;577000000;11,9;10;RUN;van"
    rules = ["time=t:us", "utc_offset_s=z:min", "lat=new", "lat=old:e7", "position.lon=x"]
    rules += ["speed=v:mps", "ignition=state:run", "vehicle_id=a:b" + ":" * (flag == "field")]
    fixes, reader = fixes_in(saved(tmp_path, text), **{flag: rules})
    names = ["time_us", "offset_s", "lat", "lon", "speed_kmh", "ignition"]
    assert fixes[names].tolist() == [(1723620600 * 10**6, 7200, 57.7, 11.9, 36, 1)]
    assert list(reader.vehicles) == ["van"]


def test_paths_through_two_lists_are_refused():
    with pytest.raises(ValueError, match="different lists"):
        FileSettings(column=["lat=a[].y", "lon=b[].x"])


def with_column(header, *cells):
    return "\n".join(f"{a},{b}" for a, b in zip([HEADER, *ROWS], [header, *cells], strict=True))


def values(records):
    return [json.loads(record.value) for record in records]


def test_a_tables_cells_are_carried(tmp_path):
    read = Read(saved(tmp_path, with_column("Order", "7", "", "", "")), carry=["Order", "absent"])
    carried = [(it["vehicle_id"], it["carried"]) for it in values(read.records) if "carried" in it]
    assert carried == [("Åke", {"Order": "7"})] * 2
    assert "'absent'" in read.notices[0]


def test_a_distance_that_stands_for_unknown_is_unknown(tmp_path):
    read = Read(saved(tmp_path, with_column("distance_m", 4294967295, 900, 900, 900)))
    ends = [event.distance_m for event in read.events if event.kind is Kind.END]
    assert sorted(ends, key=str) == [900, 900, 900, None]


@pytest.mark.parametrize(
    ("header", "yes", "no", "rules"),
    [("Private", "yes", "no", []), ("purpose", "Own", "job", ["private=purpose:own"])],
)
def test_a_private_trip_is_marked_and_never_shown(tmp_path, header, yes, no, rules):
    bad = f"\nx,1,soon,later,57.123,11,57,11,{yes}"
    read = Read(saved(tmp_path, with_column(header, no, yes, "", no) + bad), field=rules)
    private = [(it["vehicle_id"], it["lat"]) for it in values(read.records[1:]) if "private" in it]
    assert private == [("007", None)] * 2
    assert (read.bad, read.records[0].value) == ([(6, "bad_time")], b"")
    trips = read.file.complete_trips()
    assert (len(trips), trips.skipped["private"]) == (3, 1)


@pytest.mark.parametrize("mode", ["off", "cut", "follow"])
def test_a_logs_private_fixes_and_carried_cells_reach_the_events(tmp_path, mode):
    log = table("time,lat,lon,job,private", "{t},{lat},{lon},j{t:%H},no")
    log = re.sub(r"(07:10:00.*)no", r"\1yes", log)
    file, _ = open_inputs(saved(tmp_path, log), FileSettings(carry=["job"]), mode, lambda _: None)
    events = values(file)
    private = [(each["time"][11:16], each["lat"]) for each in events if each.get("private")]
    times = {"off": "07:06 07:15", "cut": "07:10", "follow": "07:06 07:10 07:15"}[mode]
    assert private == [(time, None) for time in times.split()]
    public = [each for each in events if "private" not in each]
    assert public and all(it["carried"] == {"job": "j" + it["time"][11:13]} for it in public)
    assert len(file.complete_trips()) == 1
