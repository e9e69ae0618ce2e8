"""The event that sharpens a prediction while the vehicle drives, typed as it appears in JSON."""

from typing import Any, NotRequired, TypedDict

from .outputs import Area, Destination, PlannedArrival, ZoneArrival


class DestinationAhead(Destination):
    """A destination of a trip under way, with the metres of road that are left to it."""

    remaining_m: int | None


class Update(TypedDict):
    """A trip's prediction, revised at one of its fixes."""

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
    stopped_s: int
    zone: str | None
    planned: list[PlannedArrival]
    carried: NotRequired[dict[str, Any]]
