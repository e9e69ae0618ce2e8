"""How `tripcast fit` works."""

from pydantic import Field, field_validator

from ...schemas.settings import Settings


class FitSettings(Settings):
    """Where the fitting starts, and what it is fitted to."""

    from_scratch: bool = Field(
        default=False,
        description="Start from random weights, not the shipped ones or --weights-file.",
    )
    mix_synthetic: bool = Field(
        default=False,
        description="Also fit to synthetic fleets, so that the weights suit other fleets too.",
    )
    folds: int = Field(
        default=0,
        ge=0,
        le=100,
        description="Cross-validate over this many groups of vehicles, and print the scores.",
    )
    max_fit_trips: int = Field(
        default=100_000,
        ge=100,
        description="A larger fleet is sampled by vehicle. A trip takes about 4 KiB of memory.",
    )
    fit_seed: int = Field(
        default=0,
        ge=0,
        le=2**32,
        description="Seeds the sampling, the folds and the first weights.",
    )

    @field_validator("folds")
    @classmethod
    def _must_hold_some_out(cls, folds: int) -> int:
        if folds == 1:
            raise ValueError("give 2 or more, since each group is scored by a fit to the others")
        return folds
