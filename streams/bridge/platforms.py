"""What a bridge needs to know of a platform, and the platform that is described by settings."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from ...schemas.events import Kind
from ...schemas.mapping.event_types import ANY_TYPE, EventTypes
from ...schemas.settings import EventTypeSettings, MappingSettings

NO_POSITION = {"lat": None, "lon": None}


class Found(NamedTuple):
    """One event in a platform's record."""

    kind: Kind
    # Fields that no path can give. They replace the mapped ones.
    changes: dict[str, Any] | None = None
    # How much earlier it happened than it is dated.
    delay_s: float = 0
    # Why it has no position, if the platform gave one.
    note: str | None = None


class Platform(Protocol):
    """Finds the starts, ends and positions in one platform's records."""

    # All that it can give.
    kinds: Sequence[Kind]
    # As for `--field`, which may replace any of them.
    fields: Sequence[str]

    def events_in(self, record: dict[str, Any]) -> list[Found]:
        """Empty for a record of another type. Raises `RefusedError` for one of another shape."""


class Custom:
    """A platform that the user describes with `--field` and the `--*-type` flags.

    With no type given, all are positions under `--positions cut`, and else have our types.
    """

    fields: Sequence[str] = ()

    def __init__(self, mapping: MappingSettings, types: EventTypeSettings, positions: str) -> None:
        self._types = EventTypes(mapping, types)
        if positions == "cut" and not self._types.are_given:
            self._types = EventTypes(mapping, EventTypeSettings(position_type=(ANY_TYPE,)))
        has_positions = positions != "off" or bool(types.position_type)
        self.kinds: Sequence[Kind] = [
            kind for kind in self._types.kinds if has_positions or kind is not Kind.POSITION
        ]

    def events_in(self, record: dict[str, Any]) -> list[Found]:
        return [Found(kind) for kind in self._types.kinds_of(record) if kind in self.kinds]


def member(record: dict[str, Any], name: str) -> dict[str, Any]:
    found = record.get(name)
    return found if isinstance(found, dict) else {}
