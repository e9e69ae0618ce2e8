"""How to read a file."""

from typing import Literal

from pydantic import Field, field_validator

from ..schemas.settings import EventSettings, EventTypeSettings
from .cutting.settings import CutSettings
from .headers.layout import COLUMNS

DateOrder = Literal["dmy", "mdy", "ymd"]
SpeedUnit = Literal["kmh", "mps", "mph", "knots"]


class FileSettings(CutSettings, EventTypeSettings, EventSettings):
    """What a file cannot say of itself, and how its fixes are cut into trips."""

    column: tuple[str, ...] = Field(
        default=(),
        description="NAME=HEADER reads a column from a header that is not recognised, as in "
        "vehicle_id=Wagon. HEADER may be a nested key, or a position from 1. NAME= ignores it. "
        "Repeat for more.",
    )
    date_order: DateOrder | None = Field(
        default=None, description="How to read dates such as 03/04/2018, if no row settles it."
    )
    encoding: str | None = Field(
        default=None, description="A table's encoding, if not UTF-8, UTF-16 or Windows-1252."
    )
    vehicle_from: Literal["file", "folder"] = Field(
        default="file", description="Files with no vehicle column: whose name is the id."
    )
    speed_unit: SpeedUnit = Field(
        default="kmh", description="GPS logs: the speed's unit, if its header names none."
    )

    @field_validator("column", mode="before")
    @classmethod
    def _one_is_a_list_of_one(cls, given: object) -> object:
        if isinstance(given, dict):
            return [f"{name}={header}" for name, header in given.items()]
        return [given] if isinstance(given, str) else given

    @field_validator("column")
    @classmethod
    def _must_name_a_column(cls, pairs: tuple[str, ...]) -> tuple[str, ...]:
        for pair in pairs:
            name, equals, _ = pair.partition("=")
            if not equals or name.strip() not in COLUMNS:
                raise ValueError(
                    f"{pair!r} is not NAME=HEADER; NAME is one of {', '.join(COLUMNS)}"
                )
        return pairs

    @field_validator("encoding")
    @classmethod
    def _must_be_an_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding such as cp1250 or shift_jis") from None
        return name

    @property
    def chosen_headers(self) -> dict[str, str]:
        pairs = (pair.partition("=") for pair in self.column)
        return {name.strip(): header.strip() for name, _, header in pairs}
