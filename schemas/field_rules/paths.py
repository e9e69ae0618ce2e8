"""Find a value in a nested record by a path such as `position.latitude` or `coordinates[1]`.

`data[key=Location]` is the item of a list whose `key` is `Location`. `gps[]` stands for each item
of a list: `split` makes one record for each, in which the path then finds that item.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any, Final

# What a path gives where the record has no such field. A field that is null gives None.
MISSING: Final = object()
EACH = "[]"

_SELECTOR = r"\[(?:-?[0-9]{1,9}|[^\[\]=]+=[^\[\]]*|)\]"
_STEP = re.compile(rf"{_SELECTOR}|(?:(?!{_SELECTOR})[^.])+")
_INDEX = re.compile(r"\[?(-?[0-9]{1,9})\]?")
# In a list of signals, the field that names each one.
_SIGNAL_NAMES = "key", "name", "signal", "type", "id"
_ITEMS_SHOWN = 3


class FieldPath:
    """A path that is parsed once, and then looked up in any number of records."""

    def __init__(self, text: str) -> None:
        self.text = text
        # The items of a record that is itself a list are records, so a leading [] says nothing.
        steps = _STEP.findall(text.removeprefix(EACH))
        names = [found[1] if (found := _INDEX.fullmatch(step)) else step for step in steps]
        # Some platforms write flat records with dots in the names, so each step also tries all
        # that is left of the path as one name.
        self._steps = [
            (name, ".".join(names[at:]) if at else text, _choice(name))
            for at, name in enumerate(names)
        ]
        self.picks_by_key = any(type(choice) is tuple for *_, choice in self._steps)
        # The steps up to its innermost `[]`, or none.
        self.through = tuple(names[: len(names) - names[::-1].index(EACH)] if EACH in names else ())

    def find(self, record: dict[str, Any]) -> Any:
        """The value, None if it or what holds it is null, or else `MISSING`."""
        found: Any = record
        for name, rest, choice in self._steps:
            if type(found) is dict:
                if rest in found:
                    return found[rest]
                found = found.get(name, MISSING)
            elif type(found) is list and choice is not None:
                found = _chosen(found, choice)
            else:
                return None if found is None else MISSING
        return found


def shared_list(paths: Iterable[FieldPath]) -> tuple[str, ...]:
    """The steps to the innermost list that these paths go through. ValueError if they part ways."""
    paths = list(paths)
    longest = max(paths, key=lambda path: len(path.through), default=None)
    for path in paths:
        if longest and longest.through[: len(path.through)] != path.through:
            raise ValueError(
                f"{longest.text} and {path.text} go through different lists; "
                "only one list can hold the fixes, so take one item of the other, as with [0]"
            )
    return longest.through if longest else ()


def split(value: Any, steps: tuple[str, ...]) -> Iterator[Any]:
    """A copy of `value` for each item of the list at `steps`, in which that item stands alone.

    A value that has no such list stays whole. An empty list, or a null one, gives nothing.
    """
    if not steps:
        yield value
    elif steps[0] == EACH:
        # Records that were XML write a list of one as its item.
        for item in value if type(value) is list else [] if value is None else [value]:
            yield from ([each] for each in split(item, steps[1:]))
    elif type(value) is dict and steps[0] in value:
        yield from (value | {steps[0]: each} for each in split(value[steps[0]], steps[1:]))
    elif type(value) is list and (choice := _choice(steps[0])) is not None:
        if (item := _chosen(value, choice)) not in (None, MISSING):
            at = value.index(item)
            yield from ([*value[:at], each, *value[at + 1 :]] for each in split(item, steps[1:]))
    else:
        yield value


def leaves(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Each single value in a record, with a path to it. Of most lists, only the first few items."""
    if isinstance(value, dict):
        for name, child in value.items():
            yield from leaves(child, f"{path}.{name}" if path and name != EACH else name)
    elif isinstance(value, list) and (naming := _naming_field(value)):
        for item in value:
            others = {name: child for name, child in item.items() if name != naming}
            yield from leaves(others, f"{path}[{naming}={item[naming]}]")
    elif isinstance(value, list):
        for index, child in enumerate(value[:_ITEMS_SHOWN]):
            step = EACH if isinstance(child, dict) else f"[{index}]"
            yield from leaves(child, "" if path == step else path + step)
    else:
        yield path, value


def _naming_field(items: list[Any]) -> str | None:
    """Which field names the items, if each is a name and a value."""
    for item in items:
        if not (isinstance(item, dict) and any("val" in name.lower() for name in item)):
            return None
        if len(item) > 4:
            return None
    named = (name for name in _SIGNAL_NAMES if all(type(it.get(name)) is str for it in items))
    return next(named, None)


def _choice(step: str) -> int | tuple[str, str] | None:
    """Which item of a list a step takes: by its index, or by a field and its value."""
    if step == EACH:
        return 0
    if _INDEX.fullmatch(step):
        return int(step)
    name, equals, wanted = step[1:-1].partition("=")
    return (name.strip(), wanted.strip()) if equals and re.fullmatch(_SELECTOR, step) else None


def _chosen(items: list[Any], choice: int | tuple[str, str]) -> Any:
    if isinstance(choice, int):
        return items[choice] if -len(items) <= choice < len(items) else None
    name, wanted = choice
    return next((it for it in items if type(it) is dict and str(it.get(name)) == wanted), MISSING)
