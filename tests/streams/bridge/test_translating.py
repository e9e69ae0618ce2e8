from datetime import timedelta

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.outcomes import direct_outcome
from tests.support.platform_events import HOME, MORNING, WORK, day_of, mds, mds_id, traccar
from tests.support.records import HOME as PARKED_AT_HOME
from tests.support.records import WORK as PARKED_AT_WORK
from tests.support.records import tracked_commute
from tripcast.schemas.dead_letters import Reason, Rejection
from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import FileRecord, Kind, TripEvent
from tripcast.schemas.settings import EventSettings
from tripcast.streams.bridge.settings import BridgeSettings
from tripcast.streams.bridge.translating import Translator

NOW_US = round(MORNING.timestamp() + 86_400) * 10**6
WORKER = EventDecoder(EventSettings(timezone="Europe/Stockholm"))


def translate(platform, record, events=None, positions="off", **settings):
    bridge = BridgeSettings(format=platform, **settings)
    translator = Translator(bridge, EventSettings(**events or {}), positions)
    return translator.translate(
        orjson.loads(record if type(record) is bytes else orjson.dumps(record)), NOW_US
    )


def written(*arguments, **settings):
    return [(kind, orjson.loads(value)) for kind, _, value in translate(*arguments, **settings)]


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


def traccar_with_later_fix(event_type, later_s, knots, hop_m):
    record = traccar(event_type, position=WORK)
    fix_time = (MORNING + timedelta(seconds=later_s)).isoformat()
    attributes = {} if hop_m is None else {"distance": hop_m}
    record["position"] |= {"fixTime": fix_time, "speed": knots, "attributes": attributes}
    return record


@pytest.mark.parametrize(
    ("later_s", "knots", "hop_m", "is_learned"),
    [
        pytest.param(300, 0, 2.0, True, id="6.9: confirmed while parked"),
        pytest.param(300, 0, None, True, id="the same with no distance"),
        pytest.param(30_000, 0, 12.0, True, id="woke where it parked"),
        pytest.param(30_000, 20, 400.0, False, id="woke on the next trip"),
        pytest.param(30_000, 0, 400.0, False, id="woke at the next trip's first red light"),
        pytest.param(30_000, 0, None, False, id="woke with no distance"),
        pytest.param(1500, 0, 22_000.0, False, id="6.12: the first of stop, move and stop"),
    ],
)
def test_a_back_dated_stop_keeps_only_a_fix_of_the_same_place(later_s, knots, hop_m, is_learned):
    record = traccar_with_later_fix("deviceStopped", later_s, knots, hop_m)
    [(kind, end)] = written("traccar", record, traccar_stop_delay_s=180)
    assert (kind, end["time"]) == (Kind.END, "2026-03-02T06:00:00Z")
    assert end["lat"] == (WORK[0] if is_learned else None)
    assert ("traccar-positions" in end.get("note", "")) != is_learned


def test_the_move_and_stop_that_traccar_infers_across_a_silence_make_no_trip():
    assert written("traccar", traccar_with_later_fix("deviceMoving", 30_000, 20, 400.0)) == []
    assert written("traccar", traccar_with_later_fix("deviceStopped", 0, 20, 400.0)) == []
    [(_, parked)] = written("traccar", traccar_with_later_fix("deviceStopped", 0, 0, 22_000.0))
    assert parked["lat"] == WORK[0]
    [(kind, _)] = written("traccar", traccar_with_later_fix("deviceMoving", 300, 20, 400.0))
    assert kind is Kind.START


@pytest.mark.parametrize(
    ("fix", "settings", "time"),
    [
        pytest.param({}, {}, "05:57:00", id="6.12"),
        pytest.param({"outdated": False}, {}, "05:55:00", id="before 6.9"),
        pytest.param({}, {"traccar_stop_delay_s": 60}, "05:59:00", id="configured"),
        pytest.param({}, {"traccar_stop_delay_s": 0}, "06:00:00", id="by the ignition"),
    ],
)
def test_a_stop_that_is_dated_when_confirmed_is_moved_back(fix, settings, time):
    record = traccar_with_later_fix("deviceStopped", 0, 0, 1.0)
    record["position"] |= fix
    [(_, end)] = written("traccar", record, **settings)
    assert end["time"] == f"2026-03-02T{time}Z"


def written_in_turn(platform, records):
    translator = Translator(BridgeSettings(format=platform), EventSettings())
    return [orjson.loads(it.value) for each in records for it in translator.translate(each, NOW_US)]


def test_a_stop_is_never_moved_back_before_its_start():
    moving = traccar("deviceMoving", at=MORNING - timedelta(seconds=100))
    stopped = traccar_with_later_fix("deviceStopped", 0, 0, 1.0)
    times = [each["time"][11:] for each in written_in_turn("traccar", [moving, stopped])]
    assert times == ["05:58:20Z", "05:58:21Z"]


TRACCAR_FIX = {
    "deviceId": 7,
    "deviceTime": "2026-03-02T07:00:00.000+01:00",
    "fixTime": "2026-03-02T07:00:00.000+01:00",
    "valid": True,
    "latitude": 57.7,
    "longitude": 11.9,
    "speed": 10.0,
    "accuracy": 0.0,
    "attributes": {"ignition": True, "odometer": 1234, "distance": 0.0},
}
OUR_FIX = {"vehicle_id": "7", "trip_id": None, "time": "2026-03-02T06:00:00Z"}
NO_FIX = {"lat": None, "lon": None, "ignition": True, "odometer_m": 1234}
A_FIX = NO_FIX | {"lat": 57.7, "lon": 11.9, "speed_kmh": pytest.approx(18.52)}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, A_FIX),
        ({"accuracy": 8.0}, A_FIX | {"accuracy_m": 8}),
        ({"valid": False}, NO_FIX),
        ({"deviceTime": "2026-03-02T06:00:01Z"}, A_FIX),
        ({"fixTime": "2026-03-02T05:00:00Z"}, NO_FIX),
        ({"fixTime": "1980-01-06T00:00:00Z", "outdated": True}, NO_FIX),
        ({"deviceTime": "2026-03-02T09:00:00Z", "outdated": False}, A_FIX),
    ],
)
def test_a_traccar_position(changes, expected):
    record = {"position": TRACCAR_FIX | changes, "device": {"id": 7}}
    assert written("traccar-positions", record) == [(Kind.POSITION, OUR_FIX | expected)]


@pytest.mark.parametrize("lag_s", [0, 1, 45, 3600])
def test_a_standing_tracker_keeps_its_fixes_however_late_it_dates_its_reports(lag_s):
    def report(fixed_s, sent_s, **attributes):
        fixed, sent = (MORNING + timedelta(seconds=each) for each in (fixed_s, sent_s + lag_s))
        fix = TRACCAR_FIX | {"fixTime": fixed.isoformat(), "deviceTime": sent.isoformat()}
        return {"position": fix | {"attributes": {"distance": 0.0} | attributes}}

    reports = [report(0, 0, distance=80), report(10, 10), report(20, 20)]
    *fixes, heartbeat = written_in_turn(
        "traccar-positions", [*reports, report(20, 23, ignition=False)]
    )
    assert [(each["time"][17:], each["lat"]) for each in fixes] == [
        (f"{n}0Z", 57.7) for n in range(3)
    ]
    assert (heartbeat["lat"], heartbeat["ignition"]) == (None, False)


def test_through_its_positions_a_tracker_that_sleeps_teaches_the_places_where_it_parked():
    translator, records = (
        Translator(BridgeSettings(format="traccar-positions"), EventSettings()),
        [],
    )
    for each in tracked_commute("7", range(6)):
        ours = orjson.loads(each.value)
        fix = {"deviceId": 7, "fixTime": ours["time"], "deviceTime": ours["time"], "speed": 24}
        record = {"position": fix | {"latitude": ours["lat"], "longitude": ours["lon"]}}
        records += [FileRecord(*it, line=1) for it in translator.translate(record, NOW_US)]
    regret = direct_outcome(records, positions="cut").regret["7"]
    assert [(end["lat"], end["lon"]) for end in regret] == [PARKED_AT_WORK, PARKED_AT_HOME] * 6
    assert all(end["hit"] for end in regret[4:])


def test_a_ready_made_field_can_be_replaced_and_others_carried():
    record = {"position": TRACCAR_FIX, "device": {"uniqueId": "3569", "name": "Van"}}
    events = {"field": ["vehicle_id=device.uniqueId"], "carry": ["device.name"]}
    [(_, fix)] = written("traccar-positions", record, events)
    assert (fix["vehicle_id"], fix["carried"]) == ("3569", {"device.name": "Van"})


@pytest.mark.parametrize(("trip_ids", "trip_id"), [(["a", "b"], "a"), (None, None), ([], None)])
def test_mds_telemetry(trip_ids, trip_id):
    location = {"lat": 57.7, "lng": 11.9, "speed": 10, "horizontal_accuracy": 4}
    record = {"device_id": "7", "timestamp": 1772431200000, "trip_ids": trip_ids}
    expected = {"trip_id": trip_id, "lat": 57.7, "lon": 11.9, "speed_kmh": 36, "accuracy_m": 4}
    [(_, fix)] = written("mds-telemetry", record | {"location": location})
    assert fix == pytest.approx(OUR_FIX | expected)


CUSTOM = {"field": ["vehicle_id=vin", "time=at", "lat=gps[1]", "lon=gps[0]", "type=what"]}
THEIRS = {"vin": "V1", "at": "2026-03-02 07:00", "gps": [11.9, 57.7]}


@pytest.mark.parametrize(
    ("what", "kinds"),
    [("ON", [Kind.START]), ("off", [Kind.END]), (5, [Kind.POSITION]), ("door", [])],
)
def test_a_custom_topic_is_split_by_its_type(what, kinds):
    types = {"start_type": ["on"], "end_type": ["OFF", "towed"], "position_type": [5]}
    found = written("custom", THEIRS | {"what": what}, CUSTOM, **types)
    assert [kind for kind, _ in found] == kinds
    assert all((each["vehicle_id"], each["lat"]) == ("V1", 57.7) for _, each in found)


def test_a_custom_local_time_is_left_to_the_worker_unless_the_bridge_has_a_zone():
    events = {"field": CUSTOM["field"][:-1]}
    [(kind, left)] = written("custom", THEIRS, events, positions="cut")
    [(_, zoned)] = written("custom", THEIRS, events | {"timezone": "Asia/Tokyo"}, positions="cut")
    assert (kind, left["time"]) == (Kind.POSITION, THEIRS["at"])
    assert zoned["time"] == "2026-03-02T07:00:00+09:00"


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
        ("traccar-positions", traccar("deviceStopped"), "bad_platform_event", "forward.topic"),
        ("mds-telemetry", {"telemetry": []}, "bad_platform_event", "one MDS 2.0 telemetry"),
        ("custom", {"kind": "start"}, "bad_type", "--field type=PATH"),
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
