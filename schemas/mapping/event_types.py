"""Tell starts, ends and positions apart where one topic or file holds several types of record."""

from typing import Any

from ..dead_letters import Reason, RefusedError
from ..events import VEHICLE_KINDS, Kind
from ..field_rules.paths import MISSING, FieldPath
from ..field_rules.rules import TYPE, parse_rule
from ..field_rules.values import as_word, plain
from ..settings import EventTypeSettings, MappingSettings

# Indexed by `Kind`.
OUR_TYPES = "trip_start", "trip_end", "position"
ANY_TYPE = "*"


class EventTypes:
    """Gives the kinds of event that a record stands for, by the value of its type field."""

    def __init__(self, mapping: MappingSettings, settings: EventTypeSettings) -> None:
        rules = map(parse_rule, mapping.field)
        mapped = [rule.path for rule in rules if rule.name == TYPE and rule.path]
        self._paths = mapped or [FieldPath(TYPE)]
        given = settings.start_type, settings.end_type, settings.position_type
        self.are_given = bool(mapped) or any(given)
        words = given if any(given) else [(name,) for name in OUR_TYPES]
        self._words = [{word.casefold() for word in each} for each in words]
        self._of_any_type = [kind for kind in VEHICLE_KINDS if ANY_TYPE in self._words[kind]]
        # The kinds that any record can be.
        self.kinds = [kind for kind in VEHICLE_KINDS if self._words[kind]]

    def kinds_of(self, record: dict[str, Any]) -> list[Kind]:
        """Empty for a record of another type. Raises `RefusedError` for one that has no type."""
        found = [each for path in self._paths if (each := path.find(record)) not in (None, MISSING)]
        if not found and not self._of_any_type:
            paths = " or ".join(path.text for path in self._paths)
            raise RefusedError(
                Reason.BAD_TYPE, f"{paths} is missing; name the type's field with --field type=PATH"
            )
        listed = found[0] if found and type(found[0]) is list else found[:1]
        words = {as_word(plain(each)) for each in listed}
        return [kind for kind in VEHICLE_KINDS if words & self._words[kind]] or self._of_any_type
