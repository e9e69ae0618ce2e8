"""A seed: one vehicle's earlier trips, on their way to its worker. And the worker's receipt."""

import base64
import zlib
from typing import Annotated, Literal, NamedTuple, Self

import orjson
from pydantic import Field, TypeAdapter

from ...model.en_route.routes import ROUTE
from ...model.relearning.past import Moment, PastTrip

# With a vehicle's routes, the history that this setting allows fits in one Kafka record.
MAX_SEED_TRIPS = 6000
_MAX_UNPACKED_BYTES = 8 * 2**20

_Count = Annotated[int, Field(ge=0, lt=2**63)]
_Position = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]]
_Moment = tuple[int, Annotated[int, Field(ge=0, lt=2**58)], _Count, _Position | None]
_Offset = Annotated[int, Field(ge=-86_400, le=86_400)]
_Trip = tuple[_Moment | None, _Moment | None, _Offset, str | None, str | None]
# The format, the job and the trips.
_SEED: TypeAdapter[tuple[Literal[1], str, list[_Trip]]] = TypeAdapter(
    tuple[Literal[1], str, list[_Trip]]
)


class Seed(NamedTuple):
    """`job` names the run of `tripcast seed` that sent it."""

    job: str
    trips: list[PastTrip]

    def to_bytes(self) -> bytes:
        def plain(value: object) -> object:
            return tuple(value) if isinstance(value, tuple) else base64.b64encode(value).decode()  # type: ignore[arg-type]

        return zlib.compress(orjson.dumps([1, self.job, self.trips], default=plain), 1)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Raises `ValueError` for anything that is not a seed of this format."""
        try:
            text = zlib.decompressobj().decompress(data, _MAX_UNPACKED_BYTES)
        except zlib.error as error:
            raise ValueError(error) from None
        _, job, trips = _SEED.validate_json(text)
        return cls(job, [_checked(*trip) for trip in trips])


class SeedReceipt(NamedTuple):
    """How far a partition has read the seeds. It is committed with what they taught."""

    topic_id: str = ""
    next_offset: int = 0
    # For each job, what came of its seeds in the last batch alone.
    tallies: dict[str, dict[str, int]] = {}  # noqa: RUF012

    def to_bytes(self) -> bytes:
        return orjson.dumps(self._asdict())

    @classmethod
    def from_bytes(cls, stored: bytes | None) -> Self:
        return cls(**orjson.loads(stored or b"{}"))


def _checked(
    start: _Moment | None, end: _Moment | None, offset_s: int, trip_id: str | None, text: str | None
) -> PastTrip:
    route = base64.b64decode(text) if text else None
    if not (start or end) or (route and len(route) != ROUTE.itemsize):
        raise ValueError("a trip is not whole")
    moments = (Moment(*each) if each else None for each in (start, end))
    return PastTrip(next(moments), next(moments), offset_s, trip_id, route)
