"""Arrays of rows with named, typed fields, which read the same in Python and in a kernel.

class Visit(Row):
    time_us: int
    place: Int16

visits = Visit.zeros(10)
visits[0].place = 3
"""

import struct
from collections.abc import Callable
from operator import index
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Generic,
    Self,
    TypeAlias,
    TypeVar,
    overload,
)

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# For arrays and rows whose type is not a `Row` class. Nothing checks their fields.
Table: TypeAlias = NDArray[Any]
Record: TypeAlias = Any

# A field is a `bool`, an `int` or `float` of 64 bits, another `Row`, or any numpy type, like this.
Int32: TypeAlias = Annotated[int, "i4"]
Int16: TypeAlias = Annotated[int, "i2"]
Int8: TypeAlias = Annotated[int, "i1"]
UInt32: TypeAlias = Annotated[int, "u4"]
UInt16: TypeAlias = Annotated[int, "u2"]
Single: TypeAlias = Annotated[float, "f4"]

_PLAIN_TYPES = {bool: "?", int: "i8", float: "f8"}
# By numpy's kind. A row or an array within a row stays a view of it.
_READERS: dict[str, Callable[[Any], Any]] = {"b": bool, "f": float, "V": lambda view: view}

_R = TypeVar("_R", bound="Row")


if TYPE_CHECKING:  # numpy's stubs forbid what its own `record` does.
    _Scalar = object
else:
    _Scalar = np.void


class Row(_Scalar):
    """Subclass it with annotated fields. They lie in that order, aligned as in C."""

    DTYPE: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        fields = [(name, _numpy_type(hint)) for name, hint in cls.__annotations__.items()]
        cls.DTYPE = np.dtype((cls, np.dtype(fields, align=True)))
        for name, kind in fields:
            setattr(cls, name, _field(name, kind))

    @classmethod
    def zeros(cls, count: int) -> "Rows[Self]":
        return np.zeros(count, cls.DTYPE)  # type: ignore[return-value]

    @classmethod
    def empty(cls, count: int) -> "Rows[Self]":
        """They hold whatever was in that memory."""
        return np.empty(count, cls.DTYPE)  # type: ignore[return-value]

    @classmethod
    def width(cls) -> int:
        """The number of fields."""
        return len(cls.__annotations__)

    @classmethod
    def offset(cls, name: str) -> int:
        """Where a field begins among a row's bytes."""
        fields: Any = cls.DTYPE.fields
        return int(fields[name][1])

    @classmethod
    def reader(cls, *names: str) -> "Callable[[Rows[Self], int], tuple[Any, ...]]":
        """Gives these numbers of one row, several times faster than numpy. Name them in order."""
        layout = ""
        for name in names:
            layout += f"{cls.offset(name) - struct.calcsize(layout)}x{cls.DTYPE[name].char}"
        unpack, size = struct.Struct(layout).unpack_from, cls.DTYPE.itemsize
        return lambda rows, row: unpack(rows, row * size)  # type: ignore[arg-type]

    @classmethod
    def column(cls, name: str) -> int:
        """A field's number, for code that sees rows of one type of number as a matrix."""
        return list(cls.__annotations__).index(name)


class Rows(np.ndarray[Any, Any], Generic[_R]):
    """Only for annotations: a flat numpy array whose dtype is that of a `Row` class."""

    if TYPE_CHECKING:

        @overload  # type: ignore[override]
        def __getitem__(self, key: int | np.integer) -> _R: ...
        @overload
        def __getitem__(self, key: slice | Flags | Integers) -> "Rows[_R]": ...
        @overload
        def __getitem__(self, key: str) -> NDArray[Any]: ...
        def __getitem__(self, key: Any) -> Any: ...


def bytes_of(rows: Table) -> memoryview:
    """A view. numpy copies bytes far faster than it does rows."""
    return rows.view(np.uint8).data


def _numpy_type(hint: Any) -> np.dtype[Any]:
    if isinstance(hint, type):
        return hint.DTYPE if issubclass(hint, Row) else np.dtype(_PLAIN_TYPES[hint])
    dtype: np.dtype[Any] = np.dtype(hint.__metadata__[0])
    return dtype


def _field(name: str, kind: np.dtype[Any]) -> property:
    """Gives Python's numbers, so that arithmetic on a narrow field widens as it does in numba."""
    plain: Callable[[Any], Any] = _READERS.get(kind.kind, index)

    def read(row: np.void) -> Any:
        return plain(row[name])

    def write(row: np.void, value: Any) -> None:
        row[name] = value

    return property(read, write)
