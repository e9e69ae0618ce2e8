import tomllib
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from tests.support.commands import tripcast
from tests.support.outcomes import assert_same, direct_outcome, folder_outcome
from tests.support.records import commute
from tripcast.schemas.dead_letters import Reason, RefusedError, Rejection
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import Kind
from tripcast.schemas.mapping.fields import FieldMap
from tripcast.schemas.mapping.json_lines import mapped_records
from tripcast.schemas.settings import EventSettings, EventTypeSettings, MappingSettings

MOMENT = datetime(2026, 3, 2, 6, 0, 0, 123456, UTC)
MOMENT_US = 1_772_431_200_123_456


def mapped(record, *fields, kind=Kind.POSITION, **settings):
    return FieldMap(MappingSettings(field=fields, **settings)).apply(kind, record)


def fix_of(record, *fields):
    ours = {"vehicle_id": "v", "time": MOMENT_US / 1e6, "lat": 1, "lon": 1} | mapped(
        record, *fields
    )
    return EventDecoder(EventSettings()).validate(Kind.POSITION, b"v", ours, MOMENT_US)


@pytest.mark.parametrize(
    ("path", "record", "expected"),
    [
        ("a.b", {"a": {"b": 5}}, {"lat": 5}),
        ("a.b", {"a.b": 5}, {"lat": 5}),
        ("a.b.c", {"a": {"b.c": 5}}, {"lat": 5}),
        ("a[1]", {"a": [4, 5]}, {"lat": 5}),
        ("a[-1].b", {"a": [{"b": 4}, {"b": 5}]}, {"lat": 5}),
        ("geo:lat:", {"geo:lat": 5}, {"lat": 5}),
        ("a.b", {"a": None}, {"lat": None}),
        ("a[0]", {"a": []}, {"lat": None}),
        ("a.b", {"a": 5}, {}),
        ("a.b", {"lat": 5}, {}),
        ("", {"lat": 5}, {}),
    ],
)
def test_paths(path, record, expected):
    assert mapped(record, f"lat={path}") == expected


@pytest.mark.parametrize(
    ("rule", "value", "expected"),
    [
        ("lat=x:e7", 577011000, 57.7011),
        ("lat=x:e6", "-33868820", -33.86882),
        ("lat=x", Decimal("57.7011"), 57.7011),
        ("lon=x:semicircles", 2**30, 90),
        ("lon=x:mas", 43_200_000, 12),
        ("speed_kmh=x:mps", 10, 36),
        ("speed_kmh=x:MPH", 10, 16.09344),
        ("speed_kmh=x:knots", 10.0, 18.52),
        ("odometer_m=x:km", Decimal("81234.5"), 81_234_500),
        ("odometer_m=x:mi", 1, 1609.344),
        ("ignition=x:Running,IDLE", "RUNNING", True),
        ("ignition=x:Running,IDLE", "parked", False),
        ("ignition=x:2,3", 3.0, True),
        ("ignition=x:false", False, True),
        ("ignition=x:running", None, None),
        ("trip_id=x", UUID(int=1), str(UUID(int=1))),
        ("trip_id=x", Decimal(10**25), "1" + "0" * 25),
    ],
)
def test_units_and_types(rule, value, expected):
    found = getattr(fix_of({"x": value}, rule), rule.partition("=")[0])
    assert found == (pytest.approx(expected, rel=1e-15) if type(found) is float else expected)


@given(st.integers(10**15, MOMENT_US), st.sampled_from(["us", "ns", "text ns", "instant"]))
def test_a_time_keeps_every_microsecond(time_us, form):
    unit, value = {
        "us": ("us", time_us),
        "ns": ("ns", time_us * 1000),
        "text ns": ("ns", f"{time_us}000"),
        "instant": (
            "ms",
            datetime.fromtimestamp(time_us // 10**6, UTC).replace(microsecond=time_us % 10**6),
        ),
    }[form]
    assert fix_of({"x": value}, f"time=x:{unit}").time_us == time_us


@pytest.mark.parametrize("time", [MOMENT, MOMENT_US / 1000, "2026-03-02T01:00:00.123456"])
def test_an_offset_in_a_field_of_its_own(time):
    fix = fix_of({"time": time, "zone": -300}, "utc_offset_s=zone:min")
    assert (fix.time_us, fix.utc_offset_s) == (MOMENT_US, -18_000)


def test_a_name_may_have_several_paths_and_others_for_one_kind():
    rules = "lat=new", "lat=old:e7", "end.lat=to"
    record = {"new": None, "old": 10**7, "to": 3}
    assert mapped(record, *rules, kind=Kind.START) == {"lat": 1}
    assert mapped(record | {"new": 2}, *rules, kind=Kind.START) == {"lat": 2}
    assert mapped(record, *rules, kind=Kind.END) == {"lat": 3}


def test_only_a_record_with_none_of_the_platforms_paths_is_read_by_our_names():
    rules, ours = ("vehicle_id=vin", "lat=lat:e7", "time=at"), {"vehicle_id": "v", "lat": 57.7}
    assert mapped(ours, *rules) == ours
    assert "vehicle_id" not in mapped(ours | {"at": 1}, *rules)


def test_the_key_and_the_timestamp_can_be_mapped():
    field_map, record = FieldMap(MappingSettings(field=["vehicle_id=@key", "time=@timestamp"])), {}
    field_map.add_envelope(record, "vän".encode(), 1_500_000)
    assert field_map.apply(Kind.START, record) == {"vehicle_id": "vän", "time": 1.5}


def test_a_refusal_names_the_platforms_path():
    field_map = FieldMap(MappingSettings(field=["time=a.b", "time=c"]))
    explained = field_map.explain(Kind.END, Rejection(Reason.BAD_TIME, "time is missing"))
    assert explained.message == "time is missing (read from a.b or c)"


def test_carried_values_are_plain_json_within_a_limit():
    record = {"at": MOMENT, "job": {"price": Decimal("1.5"), "tag": b"\1"}, "none": None}
    carried = {"at": "2026-03-02T06:00:00.123456Z", "job": {"price": 1.5, "tag": "01"}}
    carry = ["at", "job", "none", "absent"]
    assert mapped(record, carry=carry) == {"carried": carried}
    assert mapped({"carried": carried | {"other": 1}}, carry=carry) == {"carried": carried}
    with pytest.raises(RefusedError) as refused:
        mapped(record, carry=carry, max_carried_bytes=50)
    assert "max_carried_bytes" in refused.value.rejection.message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("vin", "NAME=PATH"),
        ("latitude=y", "NAME is one of vehicle_id"),
        ("stop.lat=y", "start., end. or position."),
        ("speed_kmh=v:mhp", "use one of kmh, mps, mph, knots"),
        ("vehicle_id=ns:vin", "end it with another"),
    ],
)
def test_a_wrong_rule_says_what_to_write(text, words):
    with pytest.raises(ValidationError, match=words):
        MappingSettings(field=[text])


def test_a_toml_table_of_fields():
    table = tomllib.loads('carry = "job"\n[field]\nlat = ["a", "b"]\nend.lat = "c"')
    settings = MappingSettings(**table)
    assert (settings.field, settings.carry) == (("lat=a", "lat=b", "end.lat=c"), ("job",))


def test_a_long_integer_id_keeps_its_digits():
    lines = [(1, b'{"sim": 89460800000000000001}')]
    settings = EventSettings(field=["vehicle_id=sim"])
    [(_, value)] = mapped_records(lines, settings, EventTypeSettings())
    assert orjson.loads(value) == {"vehicle_id": "89460800000000000001"}


def test_a_path_that_no_line_of_a_file_has_is_named():
    settings = EventSettings(field=["vehicle_id=vinn", "ignition=absent"])
    with pytest.raises(UnusableInputError, match="--field vehicle_id=vinn: "):
        next(mapped_records([(1, b'{"vin": "V1"}')], settings, EventTypeSettings()))


def test_run_maps_a_file_once_and_carries_its_fields(tmp_path):
    records, lines = commute("car", range(3)), [b'{"what": "door"}']
    for record in records:
        ours = orjson.loads(record.value)
        scaled = {name: round(ours[name] * 1e6) for name in ("lat", "lon")}
        lines.append(orjson.dumps(ours | scaled | {"what": record.kind.name, "who": {"id": 4}}))
    (tmp_path / "theirs.jsonl").write_bytes(b"\n".join(lines))
    flags = ["--field", "lat=lat:e6", "--field", "lon=lon:e6", "--field", "type=what"]
    flags += ["--start-type", "start", "--end-type", "end", "--carry", "who.id"]
    tripcast("run", tmp_path / "theirs.jsonl", "--direct", "--out", tmp_path, *flags)
    found = folder_outcome(tmp_path)
    for event in (*found.predictions["car"], *found.regret["car"], *found.stops["car"]):
        assert event.pop("carried") == {"who.id": 4}
    assert_same(found, direct_outcome(records))
