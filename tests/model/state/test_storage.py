import random
import struct

import pytest

from tests.model.driving import HOME, WORK, Car, spec_of, spot, untidy_events
from tripcast.model.registry import DEFAULT_PREDICTOR
from tripcast.model.state.envelope import (
    STATE_FORMAT,
    CorruptStateError,
    NewerStateError,
    OtherSettingsError,
)
from tripcast.model.vehicle import Vehicle


@pytest.fixture
def car():
    car = Car()
    while not {b"p", b"t0"} <= car.parts.keys():
        car.drive(WORK, HOME)
        car.save()
    return car


def test_a_vehicle_that_was_never_stored_loads_as_none():
    car = Car()
    assert Vehicle.load("car", car.spec, car.read) is None
    assert car.vehicle.part_names() == []


def test_place_ids_can_go_on_from_an_erased_vehicles():
    car = Car()
    car.vehicle = Vehicle("car", car.spec, first_place_id=41)
    car.restart()
    assert car.drive(WORK, WORK)[1]["end_place"] == 41
    assert car.vehicle.next_place_id == 42


def test_an_event_writes_under_4_kib_and_old_chunks_are_deleted():
    car, written = Car(predictor=DEFAULT_PREDICTOR), []
    for each in untidy_events(2, trips=3000, haunts=40, spread_m=20_000):
        car.apply(each)
        changed = car.save()
        assert sorted(car.parts) == sorted(car.vehicle.part_names())
        if 1750 <= car.vehicle.trips_seen < 2250:
            written.append(sum(len(part or b"") for part in changed.values()))
    assert sum(written) / len(written) <= 4096
    assert b"t0" not in car.parts
    whole = car.vehicle.to_bytes()
    car.restart()
    assert car.vehicle.to_bytes() == whole


def test_no_part_nears_kafkas_record_limit_however_long_the_ids():
    car = Car(max_open_trips=100)
    for number in range(100):
        car.start(number, HOME, f"{number}" + "🚗" * 4000)
    car.restart()
    assert sum(map(len, car.parts.values())) > 1_500_000
    assert max(map(len, car.parts.values())) < 900_000
    car.drive(spot(1))
    car.restart()
    assert car.end(200, WORK)["trip_id"] == "99" + "🚗" * 4000


def test_any_damage_to_any_part_is_detected(car):
    chance, sound = random.Random(1), dict(car.parts)
    for name, part in sound.items():
        damaged = [part[:-1], part + b"\0", b""] + ([None] if name != b"h" else [])
        for at in [*range(8, 72), *chance.sample(range(8, len(part)), 50)]:
            damaged.append(part[:at] + bytes([part[at] ^ 1]) + part[at + 1 :])
        for each in damaged:
            car.parts = sound | {name: each}
            with pytest.raises(CorruptStateError, match="corrupt"):
                Vehicle.load("car", car.spec, car.read)


def test_a_head_with_parts_from_another_time_is_detected(car):
    old_head = car.parts[b"h"]
    car.drive(*[WORK, HOME] * 10)
    car.save()
    car.parts[b"h"] = old_head
    with pytest.raises(CorruptStateError):
        Vehicle.load("car", car.spec, car.read)


def test_a_newer_format_is_refused(car):
    def newer(data):
        return data[:4] + struct.pack("<I", STATE_FORMAT + 1) + data[8:]

    car.parts[b"h"] = newer(car.parts[b"h"])
    with pytest.raises(NewerStateError, match="upgrade tripcast"):
        Vehicle.load("car", car.spec, car.read)
    with pytest.raises(NewerStateError):
        Vehicle.from_bytes("car", car.spec, newer(car.vehicle.to_bytes()))


@pytest.mark.parametrize(
    "change", [{"eps_m": 80}, {"places": "v2"}, {"max_open_trips": 4}], ids=str
)
def test_settings_that_the_state_depends_on_cannot_change(car, change):
    other = spec_of(**change)
    assert other.state_settings != car.spec.state_settings
    with pytest.raises(OtherSettingsError, match="other model settings"):
        Vehicle.load("car", other, car.read)


def test_other_settings_can_change_and_show_in_the_model_version(car):
    other = spec_of(min_trip_seconds=5, hit_radius_m=300, timezone="Asia/Tokyo")
    assert other.version != car.spec.version == spec_of(eps_m=100.0).version
    assert other.state_settings == car.spec.state_settings
    assert Vehicle.load("car", other, car.read).to_bytes() == car.vehicle.to_bytes()
