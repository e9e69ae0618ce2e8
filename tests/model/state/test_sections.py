"""Releases of a toy predictor, and what each makes of another's state."""

from collections import Counter
from typing import Annotated
from zlib import crc32

import pytest

from tests.model.driving import HOME, SHOP, WORK, Car, spec_of
from tripcast.jit.rows import Floats, Int32, Row
from tripcast.model.geo import to_degrees
from tripcast.model.predictors.protocol import Forecast
from tripcast.model.spec import ModelSpec
from tripcast.model.state.envelope import MissingSectionError, NewerStateError
from tripcast.model.state.layout import Description
from tripcast.model.state.records import NO_ID, DestinationRow, end_of
from tripcast.model.state.sections import Section, SectionSchema
from tripcast.model.vehicle import Vehicle, extra_sections

# A checksum of each section's rows, by its name and version.
ROWS_BY_VERSION = {
    ("history", 1): 1511303120,
    ("counters", 1): 760840575,
    ("prediction", 1): 3052857274,
    ("ledger", 1): 4409415809,
    ("places", 1): 6883499734,
    ("counts", 1): 5794765464,
    ("oracle", 1): 3300749624,
    ("context", 1): 2364936171,
}


class Habit(Row):
    trips: Int32
    features: Annotated[Floats, ("f8", (1,))]


class RicherHabit(Row):
    """Its fields are in another order, one is wider, one is new, and there is one more feature."""

    features: Annotated[Floats, ("f8", (2,))]
    misses: int
    trips: int


class Memo(Row):
    trips_at_start: int


class Driving(Row):
    seconds: float


def rebuild_driving(tables):
    history = tables["history"]
    tables["driving"]["seconds"] = (history["end_us"] - history["start_us"]).sum() / 1e6


def minutes_to_seconds(tables):
    tables["habit"]["features"] *= 60


FIRST = (SectionSchema("habit", 1, per_vehicle=Habit, per_open_trip=Memo),)
SECOND = (
    SectionSchema("driving", 1, rebuild=rebuild_driving, per_vehicle=Driving),
    SectionSchema("habit", 2, {2: minutes_to_seconds}, per_vehicle=RicherHabit, per_open_trip=Memo),
)
NO_REBUILD = (*FIRST, SectionSchema("driving", 1, per_vehicle=Driving))


class GoesBack:
    """Predicts the last end, and counts what its sections have room for."""

    fingerprint = None

    def __init__(self, sections):
        self.sections = sections

    def predict(self, state, slot, start):
        state.table("habit.trips")[slot].trips_at_start = state.table("habit")[0].trips
        listed = DestinationRow.zeros(min(len(state.history), 1))
        for pick in listed:
            pick.lat, pick.lon = to_degrees(end_of(state.history[-1]))
            pick.place_id, pick.probability = NO_ID, 1.0
        return Forecast(listed, 0.0, 1.0 - len(listed))

    def learn(self, state, slot):
        habit, trip = state.table("habit")[0], state.history[-1]
        assert state.table("habit.trips")[slot].trips_at_start == habit.trips
        seconds = (trip.end_us - trip.start_us) / 1e6
        habit.trips += 1
        habit.features[0] += seconds if self.sections is SECOND else seconds / 60
        if self.sections is SECOND:
            state.table("driving")[0].seconds += seconds


def car_with(sections):
    car = Car()
    car.spec = ModelSpec(car.spec.settings, GoesBack(sections))
    car.vehicle = Vehicle("car", car.spec)
    return car


def under_way(sections):
    car = car_with(sections)
    for _ in range(10):
        car.drive(WORK, SHOP, HOME)
        car.save()
    car.start(car.now_s, HOME, "open")
    car.save()
    return car


@pytest.mark.parametrize("form", ["parts", "whole"])
def test_a_new_section_and_a_new_feature_go_on_as_if_they_had_always_been_there(form):
    old, steady, upgraded = under_way(FIRST), under_way(SECOND), car_with(SECOND)
    upgraded.spec.check_sections(old.spec.section_versions)
    if form == "parts":
        upgraded.parts = dict(old.parts)
        upgraded.vehicle = Vehicle.load("car", upgraded.spec, upgraded.read)
        assert sorted(upgraded.vehicle.part_names()) == sorted(old.parts)
    else:
        upgraded.vehicle = Vehicle.from_bytes("car", upgraded.spec, old.vehicle.to_bytes())

    state = upgraded.vehicle._state
    habit = state.table("habit")[0]
    assert (habit.trips, habit.misses, list(habit.features)) == (30, 0, [18_000, 0])
    assert state.table("driving")[0].seconds == 18_000
    assert upgraded.vehicle.to_bytes() == steady.vehicle.to_bytes()
    assert upgraded.end(old.now_s + 60, WORK, "open") == steady.end(old.now_s + 60, WORK, "open")
    upgraded.restart()
    assert upgraded.vehicle.to_bytes() == steady.vehicle.to_bytes()
    assert sorted(upgraded.parts) == sorted(upgraded.vehicle.part_names())


def test_a_predictor_only_returns_destinations_and_they_get_durations_and_are_scored():
    car = car_with(FIRST)
    prediction, regret = car.drive(WORK, WORK)
    [pick] = prediction["destinations"]
    assert (pick["lat"], pick["lon"]) == pytest.approx(WORK)
    assert (pick["eta"]["p50_s"] > 0, regret["hit"]) == (True, True)
    assert car.vehicle.latest_prediction() == prediction


@pytest.mark.parametrize(
    ("stored", "running", "error", "message"),
    [
        (SECOND[1:], FIRST, NewerStateError, "'habit' has version 2.*reads up to 1; upgrade"),
        (NO_REBUILD, FIRST, NewerStateError, "'driving' has version 1.*does not know it"),
        (FIRST, NO_REBUILD, MissingSectionError, "no section 'driving', which cannot be rebuilt"),
    ],
)
def test_what_cannot_be_served_is_refused_by_its_versions_alone(stored, running, error, message):
    old, spec = under_way(stored), car_with(running).spec
    with pytest.raises(error, match=message):
        spec.check_sections(old.spec.section_versions)
    with pytest.raises(error, match=message):
        Vehicle.load("car", spec, old.read)


@pytest.mark.parametrize("predictor", ["context", "bayes"])
def test_a_sections_rows_change_only_with_its_version(predictor):
    """After a change, raise the section's version and record its new rows here."""
    spec = spec_of(predictor=predictor)
    spec.check_sections({})
    layout, checksums = spec.learner.layout, Counter()
    for name, row in Description.from_json(layout.description).row_types.items():
        section = layout.section_of.get(name) or layout.sections[name]
        checksums[section.name, section.version] += crc32(f"{name} {row.descr}".encode())
    assert checksums.items() <= ROWS_BY_VERSION.items()


def test_extra_sections_are_carried_unread():
    car, extra = Car(), {"routes": Section(3, b"\0abc"), "empty": Section(1, b"")}
    car.drive(WORK, HOME)
    data = car.vehicle.to_bytes(extra)
    assert extra_sections(data, car.spec) == extra
    assert Vehicle.from_bytes("car", car.spec, data).to_bytes() == car.vehicle.to_bytes()
    assert extra_sections(car.vehicle.to_bytes(), car.spec) == {}
