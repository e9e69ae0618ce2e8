"""The places that vehicles have learned, as rows and as GeoJSON."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import orjson

from ...schemas.outputs import Place
from ...trips.writing import whole_file
from ..engine.rules import Rules
from ..state.cache import VehicleCache
from ..state.keys import METADATA_PREFIX
from ..state.store import Store


class VehiclePlace(Place):
    """A place, with the vehicle that it belongs to."""

    vehicle_id: str


def stored_places(store: Store, rules: Rules) -> Iterator[VehiclePlace]:
    """In order of vehicle and place. One vehicle's model is in memory at a time."""
    for key, _ in store.scan(METADATA_PREFIX):
        vehicle_id = key.removeprefix(METADATA_PREFIX).decode()
        for place in VehicleCache(rules.vehicles, store).model_of(vehicle_id).places():
            yield {"vehicle_id": vehicle_id, **place}


def write_places(path: Path, places: Iterable[VehiclePlace]) -> None:
    """A GeoJSON FeatureCollection of points, one a line."""
    with whole_file(path) as file:
        file.write(b'{"type":"FeatureCollection","features":[')
        for number, place in enumerate(places):
            properties = dict(place)
            point = {"type": "Point", "coordinates": [properties.pop("lon"), properties.pop("lat")]}
            feature = {"type": "Feature", "geometry": point, "properties": properties}
            file.write((b",\n" if number else b"\n") + orjson.dumps(feature))
        file.write(b"\n]}\n")
