"""What every measure is given."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from statistics import median

from benchmarks.fleet import SyntheticFleet, originals
from benchmarks.scale import Scale
from benchmarks.stage import Stage, new_stage
from benchmarks.tracked_fleet import TrackedFleet, tracked_originals
from tests.support.kafka_broker import KafkaBroker
from tripcast.schemas.settings import PositionsMode


@dataclass(frozen=True)
class Bench:
    broker: KafkaBroker
    scale: Scale

    def stage(self, positions: PositionsMode = "off") -> AbstractContextManager[Stage]:
        return new_stage(self.broker, positions)

    def fleet(self, size: int | None = None, *, with_history: bool = True) -> SyntheticFleet:
        history_days = self.scale.history_days if with_history else 0
        distinct = originals(self.scale.distinct_vehicles, history_days)
        return SyntheticFleet(size or self.scale.vehicles, distinct)

    def tracked_fleet(self, interval_s: int, size: int | None = None) -> TrackedFleet:
        distinct = tracked_originals(self.scale.distinct_tracked_vehicles, self.scale.history_days)
        return TrackedFleet(size or self.scale.vehicles, distinct, interval_s)

    def medians(self, rivals: Mapping[str, Callable[[], float]], unit: str) -> list[float]:
        """Let the rivals take turns, round after round, and print and return their medians."""
        rounds = [[run() for run in rivals.values()] for _ in range(self.scale.rounds)]
        figures: list[Sequence[float]] = list(zip(*rounds, strict=True))
        for name, each in zip(rivals, figures, strict=True):
            print(f"{name}: {_text(median(each))} {unit} (rounds: {'; '.join(map(_text, each))})")
        return [median(each) for each in figures]


def _text(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.2f}"
