"""Which trips the experiments use, and how many cores."""

from typing import Literal

from pydantic import Field

from ..schemas.settings import Settings
from ..trips.settings import FileSettings


class StudyFileSettings(FileSettings):
    """The paper's experiments cut a GPS log by the paper's rules."""

    cut: Literal["auto", "paper"] = Field(
        default="paper", description=FileSettings.model_fields["cut"].description
    )


class StudySettings(Settings):
    """The settings of `tripcast evaluate`."""

    filter: Literal["paper", "none"] = Field(
        default="paper",
        description="The paper drops trips under 100 m or 4 minutes, then vehicles with under "
        "30 days of trips or under one trip a day.",
    )
    min_trips: int = Field(
        default=30, ge=1, description="A vehicle with fewer trips is left out, under either filter."
    )
    processes: int | None = Field(
        default=None,
        ge=1,
        le=1024,
        description="Most processes to evaluate in; one a core if unset. Results do not change.",
    )
