"""Plans in a file, as dispatchers and spreadsheets save them."""

import json

import pyarrow.csv
import pyarrow.parquet
import pytest

from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import Plan, PlannedStop
from tripcast.trips.plans_file import read_plans
from tripcast.trips.settings import FileSettings

SIX_US, HOUR_US = 1_710_655_200_000_000, 3_600_000_000
STOPS = (
    PlannedStop("007", 57.7, 11.9, 100, SIX_US + 2 * HOUR_US, 300, 1200),
    PlannedStop("b", 57.8, 12.0),
)
EXPECTED = {"van": [Plan("van", SIX_US, STOPS), Plan("van", SIX_US + 9 * HOUR_US, ())]}
CLEAN = """vehicle_id,time,stop_id,lat,lon,planned_time,service_s,drive_s
van,2024-03-17T06:00:00Z,007,57.7,11.9,2024-03-17T08:00:00Z,300,1200
van,2024-03-17T06:00:00Z,b,57.8,12.0,,,
van,2024-03-17T15:00:00Z,,,,,,
"""
GERMAN = """Tourenplan

Vehicle;Time;Stop ID;Latitude;Longitude;Planned Time;Service_s;Drive_s
van;17.03.2024 06:00;007;57,7;11,9;17.03.2024 08:00;300;1.200
;;;;;;;
van;17.03.2024 06:00;b;57,8;12,0;;;
van;17.03.2024 15:00;;;;;;
"""
FIRST = {"stop_id": "007", "lat": 57.7, "lon": 11.9, "service_s": 300, "drive_s": 1200}
RECORDS = [
    {
        "vehicle_id": "van",
        "time": "2024-03-17T06:00Z",
        "stops": [
            FIRST | {"planned_time": "2024-03-17T08:00Z"},
            {"stop_id": "b", "lat": 57.8, "lon": 12},
        ],
    },
    {"vehicle_id": "van", "time": "2024-03-17T15:00Z", "stops": []},
]


def read(folder, name, text, notices=None, **settings):
    (folder / name).write_text(text)
    notify = [].append if notices is None else notices.append
    return read_plans(folder / name, FileSettings(**settings), notify)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("plans.csv", CLEAN),
        ("plans.csv", GERMAN),
        ("plans.jsonl", "\n".join(map(json.dumps, RECORDS))),
        ("plans.json", json.dumps(RECORDS, indent=1)),
    ],
)
def test_every_form_gives_the_same_plans(tmp_path, name, text):
    assert read(tmp_path, name, text) == EXPECTED


@pytest.mark.parametrize("indent", [None, 1])
def test_a_file_may_be_one_plan(tmp_path, indent):
    assert read(tmp_path, "plan.json", json.dumps(RECORDS[0], indent=indent)) == {
        "van": EXPECTED["van"][:1]
    }


def test_parquet(tmp_path):
    (tmp_path / "plans.csv").write_text(CLEAN)
    pyarrow.parquet.write_table(
        pyarrow.csv.read_csv(tmp_path / "plans.csv"), tmp_path / "p.parquet"
    )
    assert read_plans(tmp_path / "p.parquet", FileSettings(), print) == EXPECTED


def test_columns_may_have_other_names_and_units(tmp_path):
    text = CLEAN.replace("stop_id", "Order").replace("service_s", "Minutes").replace(",300", ",5")
    with pytest.raises(UnusableInputError, match=r"--column plan\.stop_id=HEADER"):
        read(tmp_path, "plans.csv", text)
    column = ["plan.stop_id=Order", "plan.service_s=Minutes:min"]
    assert read(tmp_path, "plans.csv", text, column=column) == EXPECTED


def test_a_faulty_cell_is_named_and_costs_its_plan(tmp_path):
    notices = []
    plans = read(tmp_path, "plans.csv", CLEAN.replace(",300", ",soon"), notices)
    assert plans == {"van": EXPECTED["van"][1:]}
    assert "line 2: stops[0]: service_s is not a number" in notices[-1]


def test_a_file_with_no_usable_plan_is_refused(tmp_path):
    with pytest.raises(UnusableInputError, match="no usable plan; line 1: stops is missing"):
        read(tmp_path, "plans.jsonl", json.dumps({"vehicle_id": "van", "time": 1_710_655_200}))
