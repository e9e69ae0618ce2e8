"""A batch vouches only for fixes that the validator takes, and reads them just as it does."""

import random

import pytest

from tripcast.schemas.decoding import EventDecoder
from tripcast.schemas.events import Fix, Kind
from tripcast.schemas.fix_rows import rows_of
from tripcast.schemas.settings import EventSettings

NOW_US = 1_772_433_670_000_000
DECODER = EventDecoder(EventSettings(timezone="Europe/Stockholm", max_id_length=8))
CLEAN = {"vehicle_id": "1", "time": "2026-03-02T07:41:10+01:00", "lat": 57.7, "lon": 11.9}
USUAL = {
    "vehicle_id": [1],
    "trip_id": ["t", "", 7, None],
    "time": ["2026-03-02T06:41:10.25Z", "2026-03-02 07:41", 1_772_433_670, 1_772_433_670_500.0],
    "lat": [0, -90, 57, "57.5"],
    "lon": [180, " 1e1 "],
    "speed_kmh": [0, 33.3, "50", -1, None, 1e11, True],
    "accuracy_m": [5, 0.1, "n/a"],
    "odometer_m": [22_536_021.5, 2**63, [1]],
    "ignition": [True, False, 1, 0, 1.0, "ON", "off", "maybe", None, {}],
}
ODD = [None, True, False, 0, 1, 1.0, -1e300, 90.1, 180.5, "", "x" * 9, "0", [], {}, float("nan")]
ODD += [1_772_433_670 + 86_401, "1999-12-31T23:59:59Z", 1_772_433_670_000_000]


def validated(records, keys=None):
    keys = keys or [b"1"] * len(records)
    batch = DECODER.validate_fixes(keys, records, [NOW_US] * len(records))
    for at, (key, fields) in enumerate(zip(keys, records, strict=True)):
        fix = DECODER.validate(Kind.POSITION, key, fields, NOW_US)
        has_position = isinstance(fix, Fix) and fix.lat == fix.lat
        assert batch.is_valid[at] == has_position, fields
        if has_position:
            assert (batch.vehicle_ids[at], batch.trip_ids[at]) == (fix.vehicle_id, fix.trip_id)
            assert batch.rows.take([at]).tobytes() == rows_of([fix]).tobytes(), fields
    return batch.is_valid.tolist()


def test_every_usual_spelling_is_vouched_for():
    records = [CLEAN | {name: value} for name, values in USUAL.items() for value in values]
    assert all(validated(records))
    assert all(validated([fields]) == [True] for fields in records)


def test_a_key_must_be_the_vehicle_id():
    assert validated([CLEAN] * 4, [b"1", b"2", b"", None]) == [True, False, False, False]
    assert validated([{}], [None]) == [False]


@pytest.mark.parametrize("seed", range(20))
def test_what_a_fix_gives_does_not_depend_on_its_neighbours(seed):
    rng = random.Random(seed)

    def record():
        names = rng.sample(sorted(USUAL), rng.randrange(4))
        return CLEAN | {name: rng.choice(rng.choice([USUAL[name], ODD])) for name in names}

    assert set(validated([record() for _ in range(200)])) == {True, False}
