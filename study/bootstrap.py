"""95% intervals, by resampling vehicles: one vehicle's trips are not independent of each other."""

from dataclasses import dataclass

import numpy as np

from ..trips.columns import Floats

RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Estimate:
    """A figure for the real fleet, then for each resampled one. NaN where it is undefined."""

    draws: Floats

    @property
    def value(self) -> float | None:
        return None if np.isnan(self.draws[0]) else float(self.draws[0])

    @property
    def interval(self) -> tuple[float, float] | None:
        resampled = self.draws[1:][~np.isnan(self.draws[1:])]
        if not len(resampled):
            return None
        low, high = np.percentile(resampled, [2.5, 97.5]).tolist()
        return low, high

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Paired, since all estimates of one `Bootstrap` share its resamples."""
        return Estimate(self.draws - other.draws)


class Bootstrap:
    """Takes arrays with an entry, or a row, for each vehicle."""

    def __init__(self, vehicles: int) -> None:
        random = np.random.default_rng(0)
        # How often each resample holds each vehicle. The first row is the fleet itself.
        self._copies = np.ones((1 + RESAMPLES, vehicles), np.uint8)
        for row in self._copies[1:]:
            row[:] = np.bincount(random.integers(vehicles, size=vehicles), minlength=vehicles)

    def sums(self, values: Floats) -> Floats:
        # Not a matrix product, whose rounding depends on the number of threads.
        sums: Floats = np.einsum("rv,v...->r...", self._copies, values)
        return sums

    def pooled(self, totals: Floats, counts: Floats) -> Estimate:
        """Every trip weighs the same."""
        return self.per_count(self.sums(totals), counts)

    def averaged(self, totals: Floats, counts: Floats) -> Estimate:
        """Every vehicle weighs the same. One with nothing to count is left out."""
        is_defined = counts > 0
        return self.pooled(totals / np.where(is_defined, counts, 1), is_defined.astype(np.float64))

    def per_count(self, sums: Floats, counts: Floats) -> Estimate:
        with np.errstate(invalid="ignore"):
            draws = sums / self.sums(counts)
        if np.count_nonzero(counts) < 2:  # One vehicle says nothing of how vehicles differ.
            draws[1:] = np.nan
        return Estimate(draws)
