import orjson
import pytest

from tests.support.platform_events import mds, traccar
from tripcast.schemas.events import Kind
from tripcast.schemas.settings import EventSettings, EventTypeSettings
from tripcast.streams.bridge.dry_run import dry_run
from tripcast.streams.bridge.sampling import Sample

TIME = "2024-03-04T07:00:00Z"


def tried(records, kind=Kind.POSITION, key=b"V1", **events):
    samples = [Sample(0, n, key, 0, "JSON", record) for n, record in enumerate(records)]
    return dry_run(samples, kind, EventSettings(**events), EventTypeSettings())


@pytest.mark.parametrize(
    ("record", "fields", "doubts"),
    [
        ({"vehicle_id": "V1", "time": TIME, "lat": 57.7, "lon": 11.9}, "", 0),
        (
            {"vin": "V1", "receivedAt": TIME, "recordedAt": TIME, "speedMph": 3}
            | {"position": {"latitudeE7": 577000000, "longitudeE7": 119000000}},
            "vehicle_id=vin time=recordedAt lat=position.latitudeE7:e7 "
            "lon=position.longitudeE7:e7 speed_kmh=speedMph:mph",
            0,
        ),
        (
            {"asset": {"id": "V1"}, "ts": 1709535600 * 10**6, "engine": {"state": "RUNNING"}}
            | {"geometry": {"type": "Point", "coordinates": [11.9, 57.7]}, "speed": 3},
            "vehicle_id=asset.id time=ts:us lat=geometry.coordinates[1] "
            "lon=geometry.coordinates[0] speed_kmh=speed ignition=engine.state:running",
            2,
        ),
        (
            {"timestamp": 1709535600000, "lat": 57_700_000, "lng": 11_900_000},
            "time=timestamp lat=lat:e6 lon=lng:e6 vehicle_id=@key",
            1,
        ),
    ],
)
def test_the_suggested_fields_read_the_record(record, fields, doubts):
    trial = tried([record])
    assert (" ".join(trial.events.field), len(trial.doubts)) == (fields, doubts)
    [(_, found)] = trial.inputs()
    event = orjson.loads(found.value)
    assert (event["vehicle_id"], event["lat"], event["lon"]) == ("V1", 57.7, 11.9)
    assert trial.need_for_bridge() is None


def test_an_end_takes_the_fields_that_are_named_for_it_and_a_given_field_is_kept():
    record = {"vin": "x", "plate": "V1", "start_time": TIME, "end_time": TIME}
    record |= {"origin": {"lat": 1, "lon": 1}, "destination": {"lat": 2, "lon": 2}}
    trial = tried([record], Kind.END, b"acme|V1", field=["vehicle_id=plate"])
    expected = "vehicle_id=plate", "time=end_time", "lat=destination.lat", "lon=destination.lon"
    assert trial.events.field == expected
    assert "key" in trial.need_for_bridge()


def test_mixed_types_and_ready_made_formats_go_by_a_bridge():
    names = "IGNITION_ON", "DOOR_OPEN", "GPS_UPDATE", "IGNITION_OFF"
    trial = tried(
        [{"vin": "V1", "eventType": it, "time": TIME, "lat": 1, "lon": 1} for it in names]
    )
    assert [record.kind for _, record in trial.inputs()] == [Kind.START, Kind.POSITION, Kind.END]
    assert "type" in trial.need_for_bridge()
    assert tried([traccar("deviceOnline", position=None)]).bridge.format == "traccar"
    assert tried([mds(["trip_end"])]).bridge.format == "mds"
