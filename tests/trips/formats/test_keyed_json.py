"""JSON that is keyed by vehicle id is refused, since only its first vehicle would be read."""

import json

import pytest

from tests.support.files import fixes_in, saved
from tripcast.schemas.errors import UnusableInputError

FIXES = [{"time": 1723620600 + 30 * n, "lat": 57.7 + n / 1000, "lon": 11.9} for n in range(3)]
WITH_SPEED = [{"speed": 40} | fix for fix in FIXES]
TRIP = {"start_time": 1723620600, "end_time": 1723620900, "end_lat": 57.7, "end_lon": 11.9}
KEYED = {
    "alike": {"van-1": FIXES, "van-2": FIXES},
    "other fields": {"van-1": FIXES, "van-2": WITH_SPEED},
    "wrapped": {"data": {"van-1": FIXES, "van-2": WITH_SPEED}},
    "objects": {"a": {"id": "a", "gps": FIXES}, "b": {"id": "b", "gps": WITH_SPEED}},
    "own ids": {key: [fix | {"vin": key} for fix in FIXES] for key in "ab"},
    "in an array": [{"van-1": FIXES}, {"van-2": FIXES}],
    "trips": {"van-1": [TRIP], "van-2": [{"note": ""} | TRIP]},
}


@pytest.mark.parametrize("suffix", [".json", ".jsonl"])
@pytest.mark.parametrize("name", KEYED)
def test_it_is_refused_by_name(tmp_path, name, suffix):
    with pytest.raises(UnusableInputError, match="keyed by vehicle id"):
        fixes_in(saved(tmp_path, json.dumps(KEYED[name]), "fleet" + suffix))


@pytest.mark.parametrize("suffix", [".json", ".jsonl"])
@pytest.mark.parametrize(
    "record",
    [
        {"vin": "van", "gps": FIXES, "speeding": WITH_SPEED[:1]},
        {"vehicle": {"id": "van"}, "track": FIXES, "alarms": WITH_SPEED[:1]},
        {"gps": FIXES, "waypoints": [{"lat": 57.7, "lon": 11.9}]},
    ],
)
def test_one_vehicles_other_lists_are_passed_over(tmp_path, record, suffix):
    fixes, reader = fixes_in(saved(tmp_path, json.dumps(record), "van" + suffix))
    assert (len(fixes), list(reader.vehicles)) == (3, ["van"])
