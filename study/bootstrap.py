"""95% intervals, by resampling vehicles: one vehicle's trips are not independent of each other."""

from dataclasses import dataclass

import numpy as np

from ..trips.columns import Floats

RESAMPLES = 2000
# A sum this many standard errors from zero is taken to have its true sign.
_CLEAR_STANDARD_ERRORS = 3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A figure for the real fleet, then for each resampled one. NaN where it is undefined."""

    draws: Floats
    # Where noise can inflate a figure, its interval's lower end comes from these instead.
    low_draws: Floats | None = None

    @property
    def value(self) -> float | None:
        return None if np.isnan(self.draws[0]) else float(self.draws[0])

    @property
    def interval(self) -> tuple[float, float] | None:
        if np.isnan(self.draws[1:]).all():
            return None
        low, high = np.nanpercentile(self._lows[1:], 2.5), np.nanpercentile(self.draws[1:], 97.5)
        return float(low), float(high)

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Paired, since all estimates of one `Bootstrap` share its resamples."""
        return Estimate(self.draws - other._lows, self._lows - other.draws)

    @property
    def _lows(self) -> Floats:
        return self.draws if self.low_draws is None else self.low_draws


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
        return self._per_count(self.sums(totals), counts)

    def averaged(self, totals: Floats, counts: Floats) -> Estimate:
        """Every vehicle weighs the same. One with nothing to count is left out."""
        is_defined = counts > 0
        return self.pooled(totals / np.where(is_defined, counts, 1), is_defined.astype(np.float64))

    def pooled_gap(self, gaps: Floats, counts: Floats) -> Estimate:
        """Each column's sum over the fleet, without its sign, all added up as a share of `counts`.

        Noise only adds to a size near zero, so the resamples' own sizes would give an interval
        that lies above the figure. Instead each column keeps the sign that it has in the fleet.
        For the lower end, one whose sign is in doubt loses the whole of its noise.
        """
        totals = self.sums(counts)[:, None]
        shares = self.sums(gaps) / np.where(totals > 0, totals, 1)
        sizes, noise = np.abs(shares[0]), shares - shares[0]
        highs = sizes + np.where(shares[0] < 0, -noise, noise)
        is_clear = sizes > _CLEAR_STANDARD_ERRORS * noise.std(axis=0)
        lows = np.where(is_clear, highs, sizes - np.abs(noise))
        high, low = (
            self._per_count(np.maximum(each.sum(axis=1), 0) * totals[:, 0], counts).draws
            for each in (highs, lows)
        )
        return Estimate(high, low)

    def _per_count(self, sums: Floats, counts: Floats) -> Estimate:
        with np.errstate(invalid="ignore"):
            draws = sums / self.sums(counts)
        if np.count_nonzero(counts) < 2:  # One vehicle says nothing of how vehicles differ.
            draws[1:] = np.nan
        return Estimate(draws)
