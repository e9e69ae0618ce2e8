"""Find a value in a nested record by a path such as `position.latitude` or `coordinates[1]`."""

import re
from collections.abc import Iterator
from typing import Any, Final

# What a path gives where the record has no such field. A field that is null gives None.
MISSING: Final = object()

_INDEX = re.compile(r"\[(-?\d{1,9})\]", re.ASCII)


class FieldPath:
    """A path that is parsed once, and then looked up in any number of records."""

    def __init__(self, text: str) -> None:
        self.text = text
        names = _INDEX.sub(r".\1", text).split(".")
        # Some platforms write flat records with dots in the names, so each step also tries all
        # that is left of the path as one name.
        self._steps = [
            (name, ".".join(names[at:]), int(name) if _INDEX.fullmatch(f"[{name}]") else None)
            for at, name in enumerate(names)
        ]

    def find(self, record: dict[str, Any]) -> Any:
        """The value, None if it or what holds it is null, or else `MISSING`."""
        found: Any = record
        for name, rest, index in self._steps:
            if type(found) is dict:
                if rest in found:
                    return found[rest]
                found = found.get(name, MISSING)
            elif type(found) is list and index is not None:
                found = found[index] if -len(found) <= index < len(found) else None
            else:
                return None if found is None else MISSING
        return found


def leaves(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Each single value in a record, with its path. Of a list, only the first few."""
    if isinstance(value, dict):
        for name, child in value.items():
            yield from leaves(child, f"{path}.{name}" if path else name)
    elif isinstance(value, list):
        for index, child in enumerate(value[:3]):
            yield from leaves(child, f"{path}[{index}]")
    else:
        yield path, value
