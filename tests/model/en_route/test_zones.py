import json

import pytest

from tests.model.en_route.streets import (
    ELSEWHERE,
    TO_GYM,
    TO_WORK,
    Van,
    circle,
    degrees,
    halfway,
    polygon,
    zones_file,
)
from tripcast.model import ModelSettings, TripcastError, VehicleModel
from tripcast.model.en_route.zones_file import MAX_ZONES, read_zones

TOWN = [(-1000, -1000), (6000, -1000), (6000, 6000), (-1000, 6000)]
LAKE = [(500, 500), (1500, 500), (1500, 1500), (500, 1500)]


def names_at(zones, *positions):
    return [zones.smallest_name(numbers) for numbers in zones.holding(positions)]


def test_a_point_has_the_smallest_zone_that_holds_it(tmp_path):
    path = zones_file(tmp_path, polygon("Town", TOWN, LAKE), circle("Work", TO_WORK[-1]))
    corners = (4000, 4100), (4000, 4200), (1000, 1000), (7000, 0)
    found = names_at(read_zones(path), *(degrees(*corner) for corner in corners))
    assert found == ["Work", "Town", None, None]


def test_a_polygon_may_cross_the_date_line(tmp_path):
    ring = [[179.9, -17], [-179.9, -17], [-179.9, -16.8], [179.9, -16.8]]
    island = polygon("Taveuni") | {"geometry": {"type": "Polygon", "coordinates": [ring]}}
    zones = read_zones(zones_file(tmp_path, island))
    found = names_at(zones, (-16.9, 179.95), (-16.9, -179.95), (-16.9, 0))
    assert found == ["Taveuni", "Taveuni", None]


def test_zones_that_come_after_the_learning_label_and_time_everything(tmp_path):
    path = zones_file(tmp_path, polygon("Town", TOWN), circle("Work", TO_WORK[-1]))
    van = Van().commute(8)
    van.model = VehicleModel.from_bytes("van", van.model.to_bytes(), ModelSettings(zones_file=path))
    update = halfway(van.drive(TO_WORK))
    for said in van.prediction, update:
        (pick,) = (each for each in said["destinations"] if each["zone"] == "Work")
        zones = {zone["name"]: zone for zone in said["zones"]}
        assert zones["Work"]["arrival_time"] == pick["arrival_time"]
        assert zones["Town"]["probability"] >= zones["Work"]["probability"] > 0.1
    assert van.regret["zone"] == "Work"


def test_a_new_van_is_seen_heading_for_its_depot(tmp_path):
    depots = {"North": TO_WORK[-1], "South": TO_GYM[-1], "West": ELSEWHERE[-1]}
    van = Van(zones_file=zones_file(tmp_path, *(circle(*each) for each in depots.items())))
    updates = van.drive(TO_GYM)
    early, late = updates[2], updates[-4]
    pick = late["destinations"][0]
    assert (pick["zone"], pick["place_id"], late["zones"][0]["name"]) == ("South", None, "South")
    assert late["zones"][0]["probability"] > max(0.3, *(z["probability"] for z in early["zones"]))


@pytest.mark.parametrize(
    "feature, cause",
    [
        (circle("", (0, 0)), "feature 2 .* has no name"),
        (circle("Depot", (0, 0), None), 'needs a "radius_m"'),
        (circle("x" * 201, (0, 0)), "200 letters at most"),
        (circle("Depot", (0, 5e6)), r"not \[longitude, latitude\]"),
        (polygon("Yard", [(0, 0), (100, 0)]), "polygon with no area"),
        (circle("Road", (0, 0)) | {"geometry": {"type": "LineString"}}, "is not a Polygon"),
    ],
)
def test_an_unusable_zone_is_refused_by_its_number(tmp_path, feature, cause):
    with pytest.raises(TripcastError, match=cause):
        read_zones(zones_file(tmp_path, circle("Good", (0, 0)), feature))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_may_be_saved_by_windows(tmp_path, encoding):
    path = tmp_path / "zones.json"
    path.write_text(json.dumps(circle("Depå", (0, 0), "150"), ensure_ascii=False), encoding)
    assert names_at(read_zones(path), degrees(0, 0)) == ["Depå"]


def test_a_file_that_is_no_geojson_or_too_large_is_refused(tmp_path):
    path = zones_file(tmp_path, *[{}] * (MAX_ZONES + 1))
    with pytest.raises(TripcastError, match="over the limit of 20,000 zones"):
        read_zones(path)
    path.write_text("name,lat,lon")
    with pytest.raises(TripcastError, match="save it as GeoJSON"):
        read_zones(path)
