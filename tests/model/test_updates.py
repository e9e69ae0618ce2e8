"""`VehicleModel.update`, against the engine that a worker runs."""

import orjson
import pytest

from tests.model.driving import HOME, HOUR, MONDAY_S, SHOP, WORK, Car
from tripcast.model import ModelSettings, TripcastError, VehicleModel
from tripcast.model.spec import ModelSpec
from tripcast.model.state.sections import Section
from tripcast.schemas.events import FileRecord, Kind
from tripcast.schemas.settings import EventSettings
from tripcast.streams.direct import run_direct
from tripcast.streams.engine.rules import Rules
from tripcast.streams.engine.settings import EngineSettings

FIXES = 24


def drives(stops):
    """Synthetic events along straight roads, with a fix every 20 s and one after parking."""
    here = HOME
    for number, there in enumerate(stops):
        for step in range(FIXES + 2):
            share = min(step / FIXES, 1)
            lat, lon = (a + share * (b - a) for a, b in zip(here, there, strict=True))
            kind = {0: Kind.START, FIXES: Kind.END}.get(step, Kind.POSITION)
            yield kind, {"time": MONDAY_S + number * 6 * HOUR + step * 20, "lat": lat, "lon": lon}
        here = there


def through_the_api(events, restart_every):
    model, outputs = VehicleModel("car"), []
    for number, (kind, fields) in enumerate(events, 1):
        call = {Kind.START: model.start_trip, Kind.END: model.end_trip}.get(kind, model.update)
        outputs += [call(**fields), *model.take_stop_events()]
        if number % restart_every == 0:
            model = VehicleModel.from_bytes("car", model.to_bytes())
    return {each["event_id"]: each for each in outputs if each}, model.to_bytes()


def test_the_api_gives_a_direct_runs_events_however_often_it_is_saved():
    events = list(drives([WORK, HOME, SHOP, HOME] * 3))
    records = [
        FileRecord(kind, b"car", orjson.dumps({"vehicle_id": "car", **fields}), line)
        for line, (kind, fields) in enumerate(events)
    ]
    rules = Rules(ModelSpec(ModelSettings()), EventSettings(), EngineSettings(positions="follow"))
    batches = run_direct(records, rules)
    lists = [listed for batch in batches for listed in batch.outputs]
    published = [orjson.loads(value) for listed in lists for _, value in listed]
    assert sum("elapsed_s" in each for each in published) > 100

    steady = through_the_api(events, restart_every=len(events))
    assert steady[0] == {each["event_id"]: each for each in published}
    assert through_the_api(events, restart_every=5) == steady


def test_a_fix_with_no_position_is_ignored_and_a_bad_one_raises():
    model = VehicleModel("car")
    model.start_trip(MONDAY_S, *HOME)
    assert model.update(MONDAY_S + 60, float("nan"), None) is None
    with pytest.raises(TripcastError, match="bad_position"):
        model.update(MONDAY_S + 60, 91, 10)


def test_an_ends_distance_is_published_and_learned():
    model = VehicleModel("car")
    model.start_trip(MONDAY_S, *HOME)
    assert model.end_trip(MONDAY_S + 600, *WORK, distance_m=7000)["distance_m"] == 7000
    [pick] = model.predict(MONDAY_S + 24 * HOUR, *HOME)["destinations"]
    assert pick["distance_m"] == pytest.approx(7000, rel=0.1)


def test_bytes_with_no_routes_open_and_an_unknown_section_is_refused():
    car = Car(predictor="context")
    car.drive(WORK, HOME)
    assert VehicleModel.from_bytes("car", car.vehicle.to_bytes()).trips_seen == 2
    with pytest.raises(TripcastError, match="does not know the section 'tyres'"):
        VehicleModel.from_bytes("car", car.vehicle.to_bytes({"tyres": Section(1, b"")}))
