"""Make a plan of a record, in whichever field names the dispatcher's system has."""

from typing import Any

from .codecs.json import JsonCodec
from .dead_letters import RefusedError, Rejection
from .decoding import wrong_key
from .events import Plan
from .field_rules.paths import MISSING, FieldPath
from .field_rules.rules import PLAN_NAMES, PLAN_PREFIX, STOP_NAMES, FieldRule, parse_rule
from .mapping.fields import KEY, TIMESTAMP
from .plans import MAX_STOPS, validate_plan
from .settings import EventSettings
from .validation import EventValidator

# The most that `max_event_bytes` can be. Its default has no room for a full plan.
MAX_PLAN_BYTES = 256 * 1024

Fields = dict[str, Any]


class PlanReader:
    """A field is looked for by its `plan.` rules, by our own name, and then by the other rules.

    So `--field vehicle_id=vin` serves plans too, if they have no `vehicle_id`.
    """

    def __init__(self, settings: EventSettings) -> None:
        self.codec = JsonCodec(settings.model_copy(update={"max_event_bytes": MAX_PLAN_BYTES}))
        self._validator = EventValidator(settings)
        given = [rule for rule in map(parse_rule, settings.field) if rule.kind is None]
        self._rules = {
            name: [rule for rule in given if rule.name == PLAN_PREFIX + name]
            + [FieldRule(name, FieldPath(name))]
            + [rule for rule in given if rule.name == name]
            for name in (*PLAN_NAMES, *STOP_NAMES)
        }

    def our_fields(self, record: Fields) -> Fields:
        """Plain JSON values, not yet validated."""
        fields = self._found(record, PLAN_NAMES)
        if isinstance(stops := fields.get("stops"), list):
            fields["stops"] = [
                self._found(stop, STOP_NAMES) if isinstance(stop, dict) else None
                for stop in stops[: MAX_STOPS + 1]
            ]
        return fields

    def plan(self, key: bytes | None, record: Fields, received_us: int) -> Plan | Rejection:
        envelope = {KEY: key and key.decode(errors="replace"), TIMESTAMP: received_us / 1e6}
        fields = self.our_fields(record | envelope)
        try:
            vehicle_id = self._validator.vehicle_id(fields)
            if key != vehicle_id.encode():
                return wrong_key(key)
            return validate_plan(self._validator, vehicle_id, fields, received_us)
        except RefusedError as refused:
            return refused.rejection

    def _found(self, record: Fields, names: tuple[str, ...]) -> Fields:
        fields: Fields = {}
        for name in names:
            for rule in self._rules[name]:
                if rule.path is None:
                    break
                if (found := rule.path.find(record)) is not MISSING and found is not None:
                    is_list = name == "stops" and isinstance(found, list)
                    fields[name] = found if is_list else rule.convert(found)
                    break
        return fields
