import json
import math
import zipfile
from pathlib import Path

import numpy as np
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
from tripcast.model.en_route.zones import Zone, Zones
from tripcast.model.en_route.zones_file import read_zones
from tripcast.model.en_route.zones_formats import MAX_ZONES
from tripcast.model.en_route.zones_swapped import TripEnds
from tripcast.model.geo import distance_m, to_point

SAMPLES = Path(__file__).parents[1] / "zone_files"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
LATITUDE_FIRST = "zones-latitude-first.geojson"
DEPOT, YARD, NEITHER = (52.0907, 5.1214), (52.125146, 5.168443), (52.11, 5.14)
TOWN = [(-1000, -1000), (6000, -1000), (6000, 6000), (-1000, 6000)]
LAKE = [(500, 500), (1500, 500), (1500, 1500), (500, 1500)]


def point(position, **properties):
    geometry = {"type": "Point", "coordinates": position}
    return {"type": "Feature", "properties": {"name": "Depot"} | properties, "geometry": geometry}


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
        (circle("Depot", (0, 0), 0), r"feature 2 \('Depot'\) .* needs a .radius_m"),
        (circle("Depot", (0, 0), "1,500"), "has the radius '1,500'"),
        (point([11.9, 57.7], radius=0.2), "has the radius '0.2'"),
        (point([37.8, -122.4], radius=100), "latitude and longitude swapped"),
        (point("12", radius=100), r"not \[longitude, latitude\]"),
        (circle("x" * 201, (0, 0)), "200 letters at most"),
        (circle("Depot", (0, 5e7)), r"not \[longitude, latitude\]"),
        (polygon("Yard", [(0, 0), (100, 0)]), "polygon with no area"),
        (circle("Road", (0, 0)) | {"geometry": {"type": "Polygon"}}, "not valid GeoJSON"),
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


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - {LATITUDE_FIRST}))
def test_what_map_editors_save_is_read(name):
    found = names_at(read_zones(SAMPLES / name), *((p["lat"], p["lon"]) for p in EXPECTED[name]))
    assert found == [each["zone"] for each in EXPECTED[name]]


@pytest.mark.parametrize("name", ["my-maps.kml", "my-maps.kmz", "circles.csv", "wkt.csv"])
def test_kml_and_tables_are_read(tmp_path, name):
    path = SAMPLES / name
    if name.endswith("kmz"):
        with zipfile.ZipFile(path := tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(SAMPLES / "my-maps.kml", "doc.kml")
    assert names_at(read_zones(path), DEPOT, YARD, NEITHER) == ["Depot West", "Client Yard", None]


@pytest.mark.parametrize(
    "properties",
    [{"RADIUS": "500"}, {"radius": "0.5 km"}, {"radiusInKm": 0.5}, {"radius": 0.5, "units": "km"}],
)
def test_a_radius_may_have_a_unit(tmp_path, properties):
    (zone,) = read_zones(zones_file(tmp_path, point([5, 52], **properties))).all
    assert zone.radius_m == 500


def test_what_is_no_zone_is_left_out_aloud_unless_there_is_nothing_else(tmp_path, caplog):
    others = circle("", (0, 0)), circle("Pin", (0, 0), None)
    assert len(read_zones(zones_file(tmp_path, circle("Good", (0, 0)), *others))) == 1
    assert "feature 2 has no \"name\" among its properties; feature 3 ('Pin') is not" in caplog.text
    with pytest.raises(TripcastError, match='has no zone: feature 1 has no "name"'):
        read_zones(zones_file(tmp_path, *others))


@pytest.mark.parametrize("points_an_edge", [1, 200])
def test_a_bow_tie_has_the_area_of_both_halves(points_an_edge):
    corners = np.array([(0, 0), (0.01, 0.01), (0.01, 0), (0, 0.01), (0, 0)])
    along = np.linspace(0, 4, 4 * points_an_edge + 1)
    ring = np.column_stack([np.interp(along, range(5), axis) for axis in corners.T])
    zone = Zone.polygon("Bow", [ring])
    assert zone.area_m2 == pytest.approx(1112**2 / 2, rel=0.15)
    assert [zone.holds(*at) for at in ((0.005, 0.001), (0.005, 0.009), (0.001, 0.005))] == [1, 1, 0]


@pytest.mark.parametrize("lat, lon", [(57.7, 12), (-17, 180), (89.7, 0), (0, 0)])
def test_the_index_agrees_with_plain_distances(lat, lon):
    random = np.random.default_rng(1)

    def somewhere(spread):
        north, east = random.uniform(-spread, spread, 2).tolist()
        return min(lat + north, 90), math.remainder(lon + east, 360)

    zones = Zones([Zone.circle("", *somewhere(0.3), random.uniform(50, 3e4)) for _ in range(30)])
    for at in (somewhere(spread) for spread in [0.4, 3] * 100):
        gaps_m = [distance_m(to_point(*at), to_point(z.lat, z.lon)) - z.radius_m for z in zones.all]
        assert zones.at(*at) == [number for number, gap in enumerate(gaps_m) if gap <= 0]
        assert zones.metres_to_nearest(to_point(*at)) == pytest.approx(min(gaps_m), abs=1)


@pytest.mark.parametrize(
    "start, repeated, times",
    [
        ('{"features": [', "{},", 300_000),
        ('{"features": [', "[1,2],", 1_200_001),
        ('[{"name": "A", "area": "POLYGON ((', "1 2,", 1_000_001),
        ("<kml>", "<a/>", 1_000_001),
        ("name,lat,lon\n", "A,1,2\n", MAX_ZONES + 1),
    ],
    ids=["features", "vertices", "wkt", "kml", "csv"],
)
def test_each_format_has_the_limits(tmp_path, start, repeated, times):
    path = tmp_path / "zones"
    path.write_text(start + repeated * times + ('1 2))"}]' if "POLYGON" in start else ""))
    with pytest.raises(TripcastError, match="over the limit of 20,000 zones, 1,000,000 vertices"):
        read_zones(path)


def test_kml_may_not_declare_entities(tmp_path):
    path = tmp_path / "zones.kml"
    path.write_text('<!DOCTYPE kml [<!ENTITY a "b">]><kml><Placemark>&a;</Placemark></kml>')
    with pytest.raises(TripcastError, match="has a DOCTYPE"):
        read_zones(path)


CAIRO, ALEXANDRIA = (30.04, 31.24), (31.2, 29.92)


@pytest.mark.parametrize(
    "centres, ends, verdict",
    [
        ([DEPOT[::-1], YARD[::-1]], [NEITHER], (2, True)),
        ([DEPOT, YARD[::-1]], [DEPOT], (1, False)),
        ([CAIRO[::-1]], [CAIRO], (1, True)),
        ([CAIRO, ALEXANDRIA], [CAIRO, ALEXANDRIA], None),
        ([(48.1, 11.6)], [DEPOT], None),
    ],
)
def test_swapped_zones_are_told_from_those_that_are_only_far_away(centres, ends, verdict):
    seen = TripEnds()
    for end in ends:
        seen.add(*end)
    swapped = seen.swapped(Zones([Zone.circle("Site", *centre, 150) for centre in centres]))
    assert (swapped and (len(swapped.zones), swapped.is_certain)) == verdict
