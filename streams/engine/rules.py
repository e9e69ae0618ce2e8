"""All that decides what an input gives, for a worker and for a direct run alike."""

from dataclasses import dataclass, replace
from typing import Self

from tripcast.model.spec import ModelSpec
from tripcast.schemas.settings import EventSettings
from tripcast.streams.engine.settings import EngineSettings


@dataclass(frozen=True)
class Rules:
    model: ModelSpec
    events: EventSettings
    engine: EngineSettings
    input_is_finite: bool = False

    def for_whole_input(self) -> Self:
        """For a run that knows when its input is over, and so has nothing to wait for."""
        engine = self.engine.model_copy(update={"grace_s": 0, "expire_idle_days": None})
        return replace(self, engine=engine, input_is_finite=True)
