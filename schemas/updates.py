"""The event that sharpens a prediction while the vehicle drives, typed as it appears in JSON."""

from typing import Any, NotRequired, TypedDict

from .outputs import Area, Destination, ZoneArrival


class DestinationAhead(Destination):
    remaining_m: int | None


class Update(TypedDict):
    schema_version: int
    event_id: str
    prediction_event_id: str
    vehicle_id: str
    trip_id: str
    time: str
    lat: float
    lon: float
    elapsed_s: int
    travelled_m: int
    model: str
    model_version: str
    destinations: list[DestinationAhead]
    other_probability: float
    new_place_probability: float
    area: Area | None
    zones: list[ZoneArrival]
    carried: NotRequired[dict[str, Any]]
