"""State that is stored as named parts, so that a small change writes few bytes."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from xxhash import xxh32_intdigest

from ..state.envelope import NewerStateError, corrupt

# Format 2 adds fields at the ends of most parts, so one reader serves both.
FORMAT = 2
Read = Callable[[list[bytes]], list[bytes | None]]

_SEAL = struct.Struct("<BI")  # The format, and a checksum of the rest.
_SIZES = struct.Struct("<BI")  # Of a part's name and of the part, in `to_bytes`.


class StoredInParts(ABC):
    """A subclass names and packs its parts, and adds those that it alters to `_changed`."""

    __slots__ = "_changed", "_stored"

    def __init__(self) -> None:
        self._changed: set[bytes] = set()
        self._stored: set[bytes] = set()

    @abstractmethod
    def part_names(self) -> list[bytes]:
        """The parts that make it up now."""

    @abstractmethod
    def _pack(self, name: bytes) -> bytes: ...

    @classmethod
    @abstractmethod
    def load(cls, read: Read) -> Self | None:
        """`read` gives the named parts, or None for a missing one."""

    def changed_parts(self) -> dict[bytes, bytes | None]:
        """What to write since the last call or the load. None deletes a part."""
        if not self._changed:
            return {}
        names = self.part_names()
        due = [name for name in names if name in self._changed or name not in self._stored]
        parts: dict[bytes, bytes | None] = dict.fromkeys(sorted(self._stored.difference(names)))
        self._changed, self._stored = set(), set(names)
        return parts | {name: seal(self._pack(name)) for name in due}

    def _rewritten_parts(self) -> dict[bytes, bytes | None]:
        """A quicker `changed_parts`, for when no part has been added or dropped."""
        names, self._changed = sorted(self._changed), set()
        return {name: seal(self._pack(name)) for name in names}

    def parts_to_delete(self) -> list[bytes]:
        """All that a store may hold of it, which includes parts that it has since dropped."""
        return sorted(self._stored.union(self.part_names()))

    def to_bytes(self) -> bytes:
        """The same events give the same bytes, however often it was saved and loaded."""
        parts = ((name, seal(self._pack(name))) for name in self.part_names())
        return b"".join(_SIZES.pack(len(name), len(part)) + name + part for name, part in parts)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The reverse of `to_bytes`. All its parts count as changed."""
        parts, at = dict[bytes, bytes](), 0
        while at + _SIZES.size <= len(data):
            name_size, part_size = _SIZES.unpack_from(data, at)
            middle = at + _SIZES.size + name_size
            at = middle + part_size
            parts[data[middle - name_size : middle]] = data[middle:at]
        loaded = cls.load(lambda names: [parts.get(name) for name in names])
        if loaded is None or at != len(data) or loaded._stored != parts.keys():
            raise corrupt("its routes or its open trip are not whole")
        loaded._changed, loaded._stored = loaded._stored, set()
        return loaded


def unseal(part: bytes | None) -> bytes:
    """A part's content. Raises if it is missing, damaged or from a later release."""
    if part is None or len(part) < _SEAL.size:
        raise corrupt("a part of its routes or its open trip is missing")
    found, checksum = _SEAL.unpack_from(part)
    content = part[_SEAL.size :]
    if xxh32_intdigest(content, found) != checksum:
        raise corrupt("the checksum of its routes or its open trip is wrong")
    if found > FORMAT:
        raise NewerStateError(
            f"a vehicle's routes have format {found}, and this tripcast reads up to {FORMAT}; "
            "upgrade tripcast"
        )
    return content


def format_of(part: bytes | None) -> int:
    return part[0] if part else 0


def seal(content: bytes) -> bytes:
    return _SEAL.pack(FORMAT, xxh32_intdigest(content, FORMAT)) + content
