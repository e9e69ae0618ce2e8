import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.platform_events import HOME, MORNING, day_of, mds, mds_id, traccar
from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.settings import EventSettings
from tripcast.streams.ingest.bridge_formats import BridgeSettings, Translator

NOW_US = round(MORNING.timestamp() + 86_400) * 10**6
WORKER = EventDecoder(EventSettings(timezone="Europe/Stockholm"))


def translate(platform, record, **settings):
    translator = Translator(BridgeSettings(format=platform, **settings), EventSettings())
    return translator.translate(record if type(record) is bytes else orjson.dumps(record), NOW_US)


def test_a_traccar_stop_is_an_end_keyed_by_the_device():
    [(kind, key, value)] = translate("traccar", traccar("deviceStopped"))
    assert (kind, key) == (Kind.END, b"7")
    assert orjson.loads(value) == {
        "vehicle_id": "7",
        "trip_id": None,
        "time": "2026-03-02T06:00:00Z",
        "lat": HOME[0],
        "lon": HOME[1],
    }


@pytest.mark.parametrize(("pair", "start_lat"), [("motion", None), ("ignition", HOME[0])])
def test_a_device_that_sends_both_pairs_makes_each_trip_once(pair, start_lat):
    day = [translate("traccar", value, traccar_trips=pair) for _, value in day_of("traccar", 1)]
    records = [record for found in day for record in found]
    assert [record.kind for record in records] == [Kind.START, Kind.END] * 6
    assert orjson.loads(records[0].value)["lat"] == start_lat


@pytest.mark.parametrize("time", ["2026-03-02T06:00:00.000+00:00", "2026-03-02T01:00:00.000-0500"])
def test_local_time_comes_from_the_workers_zone_and_not_from_traccars_server(time):
    record = traccar("deviceStopped")
    record["event"]["eventTime"] = time
    event = WORKER.decode(*translate("traccar", record)[0], NOW_US)
    assert (event.time_us, event.utc_offset_s) == (MORNING.timestamp() * 10**6, 3600)


@pytest.mark.parametrize("position", [None, (0.0, 0.0)])
def test_an_end_with_no_fix_still_reaches_the_worker_to_close_its_trip(position):
    [record] = translate("traccar", traccar("deviceStopped", position=position))
    assert WORKER.decode(*record, NOW_US).fault.reason is Reason.BAD_POSITION


def test_an_mds_start_keeps_its_ids_and_position():
    [(kind, key, value)] = translate("mds", mds(["comms_restored", "trip_start"]))
    assert (kind, key) == (Kind.START, mds_id(7).encode())
    assert list(orjson.loads(value).values()) == [mds_id(7), "t-1", "2026-03-02T06:00:00Z", *HOME]


@pytest.mark.parametrize(
    ("event_types", "trip_ids", "expected"),
    [
        (["trip_end"], ["a", "b"], [(Kind.END, "a"), (Kind.END, "b")]),
        (["trip_end", "trip_start"], ["a"], [(Kind.START, "a"), (Kind.END, "a")]),
        (["trip_start"], [], [(Kind.START, None)]),
        (["trip_cancel"], ["a"], []),
        (["trip_leave_jurisdiction"], ["a"], []),
    ],
)
def test_mds_lists(event_types, trip_ids, expected):
    records = translate("mds", mds(event_types, trip_ids=trip_ids))
    assert [(kind, orjson.loads(value)["trip_id"]) for kind, _, value in records] == expected


@pytest.mark.parametrize(
    ("platform", "record", "reason", "words"),
    [
        ("traccar", b"<event/>", "not_json", "not JSON"),
        ("traccar", {"position": {}, "device": {}}, "bad_platform_event", "event.forward.topic"),
        ("traccar", traccar("deviceMoving", device=None), "bad_id", "event.deviceId"),
        ("traccar", {"event": {"type": "deviceMoving", "deviceId": 7}}, "bad_time", "eventTime"),
        ("traccar", mds(["trip_start"]), "bad_platform_event", "event.type"),
        ("mds", {"events": [mds(["trip_end"])]}, "bad_platform_event", "one MDS 2.0 event"),
        ("mds", mds(["trip_end"]) | {"timestamp": 0}, "time_out_of_range", "before 2000"),
        ("mds", mds(["trip_end"]) | {"trip_ids": "a"}, "bad_platform_event", "trip_ids"),
        ("mds", mds(["trip_end"], trip_ids=range(101)), "bad_platform_event", "at most 100"),
        ("mds", mds(["trip_end"], trip_ids=["a", {}]), "bad_id", "trip_ids"),
        ("mds", mds(["trip_end", "trip_start"], trip_ids="ab"), "bad_platform_event", "two events"),
    ],
)
def test_an_unreadable_record_names_the_platforms_field(platform, record, reason, words):
    rejection = translate(platform, record)
    assert rejection.reason == reason
    assert words in rejection.message


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=4,
)


@given(st.data(), st.sampled_from(["traccar", "mds"]), ANY_JSON)
def test_any_value_in_any_field_gives_a_rejection_or_events_that_a_worker_accepts(
    data, platform, spoiler
):
    record = traccar("deviceStopped") if platform == "traccar" else mds(["trip_end"])
    part = data.draw(st.sampled_from([record, *(v for v in record.values() if type(v) is dict)]))
    part[data.draw(st.sampled_from(sorted(part)))] = spoiler
    found = translate(platform, record)
    assert isinstance(found, Rejection) or all(
        isinstance(WORKER.decode(*each, NOW_US), TripEvent) for each in found
    )
