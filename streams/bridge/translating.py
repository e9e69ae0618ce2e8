"""Make records for the input topics of a platform's record."""

import math
from typing import Any, NamedTuple

import orjson

from ...schemas.dead_letters import RefusedError, Rejection
from ...schemas.errors import UnusableInputError
from ...schemas.events import Fix, Kind, TripEvent
from ...schemas.field_rules.rules import NAMES_OF, PRIVATE, UTC_OFFSET, parse_rule
from ...schemas.field_rules.values import plain
from ...schemas.mapping.fields import CARRIED, FieldMap
from ...schemas.settings import EventSettings
from ...schemas.times import SECOND_US, format_time
from ...schemas.validation import EventValidator, is_private
from .mds import MdsEvents, MdsTelemetry
from .platforms import Custom, Found, Platform
from .settings import BridgeSettings
from .traccar import TraccarEvents, TraccarPositions


class InputRecord(NamedTuple):
    """A record for the input topic of its kind, keyed by vehicle id."""

    kind: Kind
    key: bytes
    value: bytes


class Translator:
    """Makes the worker's own checks, so that a dead letter quotes the platform's record.

    `positions` is that setting. `note` is the latest reason for leaving a position out.
    `has_private_trips` says that the topic is known to mark some trips as private.
    """

    def __init__(
        self, bridge: BridgeSettings, events: EventSettings, positions: str = "off"
    ) -> None:
        self._platform = _platform(bridge, events, positions)
        self.kinds = self._platform.kinds
        self.note: str | None = None
        self.field_map = FieldMap(events, self._platform.fields)
        self._validator = EventValidator(events)
        mapped = {parse_rule(text).name for text in events.field}
        self.has_private_trips = PRIVATE in mapped
        # The offset in a ready-made platform's times is its server's, not the vehicle's.
        self._writes_utc = bridge.format != "custom" and UTC_OFFSET not in mapped
        self._has_zone = "timezone" in events.model_fields_set

    def translate(self, record: dict[str, Any], now_us: int) -> list[InputRecord] | Rejection:
        """Nothing, for a record of another type. Of a list, what is usable, if any is."""
        inputs, rejection = self.translate_items(record, now_us)
        return rejection if rejection and not inputs else inputs

    def translate_items(
        self, record: dict[str, Any], now_us: int
    ) -> tuple[list[InputRecord], Rejection | None]:
        """A bad item of a list costs only itself. The rejection is that of the first."""
        inputs, rejections = list[InputRecord](), list[Rejection]()
        try:
            items = self.field_map.items(record)
        except RefusedError as refused:
            return [], refused.rejection
        for item in items:
            self.has_private_trips |= is_private(item.get(PRIVATE))
            try:
                inputs += [
                    self._input(each, item, now_us)
                    for each in self._platform.events_in(item)
                    if not self.field_map.passes_over(each.kind, item)
                ]
            except RefusedError as refused:
                rejections.append(refused.rejection)
        return inputs, next(iter(rejections), None)

    def _input(self, found: Found, record: dict[str, Any], now_us: int) -> InputRecord:
        fields = self.field_map.apply(found.kind, record)
        for name, value in (found.changes or {}).items():
            fields[name] = plain(value)
        event = self._checked(found.kind, fields, now_us)
        written: dict[str, Any] = {"vehicle_id": event.vehicle_id, "trip_id": event.trip_id}
        written |= {"time": self._time(event, fields, found), "lat": event.lat, "lon": event.lon}
        for name in NAMES_OF[found.kind][len(written) :]:
            if (value := getattr(event, name)) is not None and not math.isnan(value):
                written[name] = value
        if event.private:
            written[PRIVATE] = True
        if CARRIED in fields:
            written[CARRIED] = fields[CARRIED]
        if found.note:
            written["note"] = self.note = found.note
        # NaN becomes null: an end with no fix still closes its trip.
        return InputRecord(found.kind, event.vehicle_id.encode(), orjson.dumps(written))

    def _checked(self, kind: Kind, fields: dict[str, Any], now_us: int) -> TripEvent | Fix:
        try:
            vehicle_id = self._validator.vehicle_id(fields)
            if kind is Kind.POSITION:
                return self._validator.fix(vehicle_id, fields, now_us)
            return self._validator.trip_event(kind, vehicle_id, fields, now_us)
        except RefusedError as refused:
            explained = self.field_map.explain(kind, refused.rejection)
            raise RefusedError(explained.reason, explained.message) from None

    def _time(self, event: TripEvent | Fix, fields: dict[str, Any], found: Found) -> object:
        """With "Z", or as the platform gave it, local time comes from the worker's `timezone`."""
        time_us = event.time_us - round(found.delay_s * SECOND_US)
        if self._writes_utc:
            return format_time(time_us).replace("+00:00", "Z")
        if self._has_zone or found.delay_s:
            return format_time(time_us, event.utc_offset_s)
        return fields["time"]


def _platform(bridge: BridgeSettings, events: EventSettings, positions: str) -> Platform:
    if bridge.format == "custom":
        return Custom(events, bridge, positions)
    if bridge.start_type or bridge.end_type or bridge.position_type:
        raise UnusableInputError(f"{bridge.format} has its own types; use --format custom")
    ready_made: dict[str, Platform] = {
        "traccar": TraccarEvents(bridge),
        "traccar-positions": TraccarPositions(),
        "mds": MdsEvents(),
        "mds-telemetry": MdsTelemetry(),
    }
    return ready_made[bridge.format]
