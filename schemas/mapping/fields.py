"""Make our fields of a platform's record. Topics, bridges and JSON files all go through this."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, timedelta, timezone
from itertools import islice
from typing import Any

import orjson

from ..dead_letters import Reason, RefusedError, Rejection
from ..errors import UnusableInputError
from ..events import VEHICLE_KINDS, Kind
from ..field_rules.paths import EACH, MISSING, FieldPath, shared_list, split
from ..field_rules.rules import NAMES_OF, PRIVATE, TABLE_NAMES, UTC_OFFSET, FieldRule, parse_rule
from ..field_rules.values import plain
from ..settings import MappingSettings
from ..times import SECOND_US, format_time, parse_time

CARRIED = "carried"
# Paths to what Kafka keeps beside a record's value.
KEY, TIMESTAMP = "@key", "@timestamp"
_LARGEST_OFFSET_S = 14 * 3600
MAX_ITEMS = 10_000

Fields = dict[str, Any]


class FieldMap:
    """Applies the `field` and `carry` settings. `defaults` are rules that `field` may replace.

    >>> settings = MappingSettings(field=["vehicle_id=vin", "lat=gps.lat:e7"], carry=["job"])
    >>> FieldMap(settings).apply(Kind.START, {"vin": "V1", "gps": {"lat": 577011000}, "job": 4})
    {'vehicle_id': 'V1', 'lat': 57.7011, 'carried': {'job': 4}}
    """

    def __init__(self, settings: MappingSettings, defaults: Iterable[str] = ()) -> None:
        layers = [list(map(parse_rule, texts)) for texts in (settings.field, defaults)]
        if unfit := [rule.name for rule in layers[0] if rule.name in TABLE_NAMES]:
            raise UnusableInputError(f"events have no {unfit[0]}; map it only for a file's table")
        self._list = shared_list(rule.path for rule in layers[0] if rule.path)
        self._rules = [_rules_for(kind, layers) for kind in VEHICLE_KINDS]
        self._own_rules = [_rules_for(kind, []) for kind in VEHICLE_KINDS]
        self._renamed = [
            [path for name, path, *_ in rules if path and path.text != name]
            for rules in self._rules
        ]
        self._keyed_positions = [
            [rule.path for rule in rules if rule.name == "lat" and rule.path]
            if any(rule.name == "lat" and rule.path and rule.path.picks_by_key for rule in rules)
            else []
            for rules in self._rules
        ]
        self._reads_envelope = any(
            path.text in (KEY, TIMESTAMP) for paths in self._renamed for path in paths
        ) or not {KEY, TIMESTAMP}.isdisjoint(settings.carry)
        self._carried = [FieldPath(text) for text in settings.carry]
        self._max_carried_bytes = settings.max_carried_bytes

    def add_envelope(self, record: Fields, key: bytes | None, timestamp_us: int) -> None:
        """Let paths reach the key and the timestamp of the Kafka record that this was read from."""
        if self._reads_envelope:
            record[KEY] = key and key.decode(errors="replace")
            record[TIMESTAMP] = timestamp_us / SECOND_US

    def is_batch(self, record: Fields) -> bool:
        """Whether `items` may give anything but the record itself."""
        return bool(self._list) or EACH in record

    def items(self, record: Fields) -> list[Fields]:
        """A record for each item of its list, in order of time. Raises `RefusedError`.

        A record that is itself a list comes from its codec as `{"[]": items}`.
        """
        if not self.is_batch(record):
            return [record]
        whole: Iterable[Fields] = [record]
        if type(record.get(EACH)) is list:
            shared = {name: value for name, value in record.items() if name != EACH}
            whole = (shared | item if type(item) is dict else shared for item in record[EACH])
        parts = (part for each in whole for part in split(each, self._list))
        items = list(islice(parts, MAX_ITEMS + 1))
        if len(items) > MAX_ITEMS:
            raise RefusedError(
                Reason.TOO_LARGE, f"the list has over {MAX_ITEMS:,} items; send fewer in a record"
            )
        # Some platforms list the newest first. With an unreadable time, the order stays.
        with suppress(ValueError, OverflowError):
            return sorted(items, key=self._time_us)
        return items

    def passes_over(self, kind: Kind, record: Fields) -> bool:
        """Whether its list of signals lacks the one that holds the position."""
        paths = self._keyed_positions[kind]
        return (
            bool(paths)
            and all(path.find(record) is MISSING for path in paths)
            and not self._is_ours(kind, record)
        )

    def apply(self, kind: Kind, record: Fields) -> Fields:
        """Plain JSON values, not yet validated. Raises `RefusedError` if too much is carried."""
        rules = self._own_rules if self._is_ours(kind, record) else self._rules
        fields: Fields = {}
        for name, path, convert, _, _ in rules[kind]:
            if path and fields.get(name) is None and (found := path.find(record)) is not MISSING:
                fields[name] = None if found is None else convert(found)
        if UTC_OFFSET in fields:
            fields["time"] = _with_offset(fields.get("time"), fields.pop(UTC_OFFSET))
        if self._carried and (carried := self._carry(record)):
            fields[CARRIED] = carried
        return fields

    def explain(self, kind: Kind, rejection: Rejection) -> Rejection:
        """A message begins with our name of the field. Add where the platform has it."""
        name = rejection.message.partition(" ")[0]
        paths = [rule.path.text for rule in self._rules[kind] if rule.name == name and rule.path]
        if paths in ([], [name]):
            return rejection
        return Rejection(rejection.reason, f"{rejection.message} (read from {' or '.join(paths)})")

    def _time_us(self, record: Fields) -> int:
        for name, path, convert, _, _ in self._rules[Kind.POSITION]:
            if name == "time" and path and (found := path.find(record)) not in (None, MISSING):
                return parse_time(convert(found), UTC)[0]
        raise ValueError("it has no time")

    def _is_ours(self, kind: Kind, record: Fields) -> bool:
        """A record with none of the platform's paths may come from `replay` or a bridge."""
        renamed = self._renamed[kind]
        return (
            "vehicle_id" in record
            and bool(renamed)
            and all(path.find(record) is MISSING for path in renamed)
        )

    def _carry(self, record: Fields) -> Fields:
        earlier = record.get(CARRIED)  # A bridge has then found them already.
        carried = {}
        for path in self._carried:
            found = earlier.get(path.text) if type(earlier) is dict else None
            if found is None:
                found = path.find(record)
            if found is not None and found is not MISSING:
                carried[path.text] = found
        try:
            text = orjson.dumps(carried, default=plain, option=orjson.OPT_UTC_Z)
        except orjson.JSONEncodeError:
            raise RefusedError(
                Reason.TOO_DEEP, "the carried fields nest too deeply; carry single values"
            ) from None
        if len(text) > self._max_carried_bytes:
            raise RefusedError(
                Reason.TOO_LARGE,
                f"the carried fields are over {self._max_carried_bytes} bytes; "
                "carry less or raise max_carried_bytes",
            )
        return orjson.loads(text)  # type: ignore[no-any-return]


def _rules_for(kind: Kind, layers: list[list[FieldRule]]) -> list[FieldRule]:
    """For each name: the first layer's rules for this kind, or else for all kinds, and so on."""
    chosen = []
    for name in (*NAMES_OF[kind], PRIVATE, UTC_OFFSET):
        candidates = (
            [rule for rule in layer if rule.name == name and rule.kind is scope]
            for layer in layers
            for scope in (kind, None)
        )
        unmapped = [] if name == UTC_OFFSET else [FieldRule(name, FieldPath(name))]
        chosen += next(filter(None, candidates), unmapped)
    return chosen


def _with_offset(time: object, offset_s: object) -> object:
    """The same instant at this offset. If either is unusable, the time is left to the validator."""
    if not isinstance(offset_s, int | float) or abs(offset_s) > _LARGEST_OFFSET_S:
        return time
    offset_s = round(offset_s / 60) * 60
    try:
        time_us, _ = parse_time(time, timezone(timedelta(seconds=offset_s)))
        return format_time(time_us, offset_s)
    except (ValueError, OverflowError):
        return time
