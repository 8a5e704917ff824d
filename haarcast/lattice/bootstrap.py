"""Confidence intervals on a lattice, by the sieve or block bootstrap or the normal approximation.

>>> lattice = np.random.default_rng(0).normal(size=(20, 20))
>>> intervals = sieve_bootstrap(lattice, np.nanmedian).run(replicates=200)
>>> bool(intervals.lower[0] < 0 < intervals.upper[0])
True
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from haarcast.arrays import Floats
from haarcast.lattice.bartlett import moment_variances
from haarcast.lattice.blocks import Blocks, default_side
from haarcast.lattice.field import Field
from haarcast.lattice.lags import autocovariances
from haarcast.lattice.sieve import Sieve
from haarcast.lattice.statistics import Moments, OwnStatistic, standardised
from haarcast.lattice.yule_walker import fit_yule_walker

MAX_LAG = 3
_LEAST_CELLS = 30
_LEAST_REPLICATES = 20
_BATCH = 250
_CELLS_AT_ONCE = 2**15  # So that the replicates in hand stay in the processor's cache.

Function = Callable[[Floats], ArrayLike]


@dataclass(frozen=True)
class Intervals:
    """One entry for each of the statistic's. NaN stands where a method has no answer."""

    statistic: Moments | OwnStatistic
    estimate: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Bootstrap:
    """A way to draw replicates, and the statistic to take of each."""

    scheme: Sieve | Blocks
    statistic: Moments | OwnStatistic
    estimate: Floats
    centre: Floats | None
    """The statistic's true value among the replicates. Where unknown, their mean stands in."""

    def run(self, replicates: int = 1000, level: float = 0.95, seed: int = 0) -> Intervals:
        return self.intervals(self.replicates(replicates, seed), level)

    def replicates(self, count: int, seed: int = 0) -> Floats:
        """The statistic of each, with shape (count, entries)."""
        return np.vstack([self.batch(n, (seed, i)) for i, n in enumerate(batch_sizes(count))])

    def batch(self, count: int, seed: Sequence[int]) -> Floats:
        """Some replicates that depend on their seed alone, so that any worker may draw them."""
        random = np.random.default_rng(seed)
        step = max(1, _CELLS_AT_ONCE // prod(self.scheme.canvas))
        sizes = (min(step, count - done) for done in range(0, count, step))
        return np.vstack([self.statistic(self.scheme.draw(size, random)) for size in sizes])

    def errors(self, replicates: Floats) -> Floats:
        """Draws that stand for the estimate less the truth."""
        centre = np.nanmean(replicates, axis=0) if self.centre is None else self.centre
        return np.asarray(replicates - centre)

    def intervals(self, replicates: Floats, level: float = 0.95) -> Intervals:
        errors, tail = self.errors(replicates), _tail(level)
        ends = self.estimate - np.nanquantile(errors, [1 - tail, tail], axis=0)
        return _within_limits(self.statistic, self.estimate, np.nanstd(errors, 0, ddof=1), ends)


def batch_sizes(replicates: int) -> list[int]:
    """How replicates are split into seeded batches.

    >>> batch_sizes(600)
    [250, 250, 100]
    """
    if replicates < _LEAST_REPLICATES:
        raise ValueError(f"at least {_LEAST_REPLICATES} replicates are needed, not {replicates}")
    return [min(_BATCH, replicates - done) for done in range(0, replicates, _BATCH)]


def sieve_bootstrap(
    lattice: Floats,
    function: Function | None = None,
    *,
    order: int | None = None,
    max_lag: int = MAX_LAG,
) -> Bootstrap:
    """For the mean, correlogram and variogram, or for a function of the lattice."""
    field, statistic, estimate = _prepare(lattice, function, max_lag)
    sieve, centre = Sieve.of(field, fit_yule_walker(field, order)), None
    if isinstance(statistic, Moments):
        centre = statistic.of_model(sieve.correlations(statistic.lags))
    return Bootstrap(sieve, statistic, estimate, centre)


def block_bootstrap(
    lattice: Floats,
    function: Function | None = None,
    *,
    side: int | None = None,
    max_lag: int = MAX_LAG,
) -> Bootstrap:
    """For the mean, correlogram and variogram, or for a function of the lattice."""
    field, statistic, estimate = _prepare(lattice, function, max_lag)
    return Bootstrap(Blocks.of(field, side), statistic, estimate, None)


def normal_intervals(
    lattice: Floats, *, cutoff: int | None = None, max_lag: int = MAX_LAG, level: float = 0.95
) -> Intervals:
    """For the mean, correlogram and variogram, taking correlations past `cutoff` as zero."""
    field = Field.of(lattice, _LEAST_CELLS)
    moments = Moments.of(field, max_lag)
    variances = moment_variances(_correlations(field, cutoff), field.observed, moments.lags)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    errors[0] *= field.sd
    estimate = moments(standardised(field)[None])[0]
    half = ndtri(1 - _tail(level)) * errors
    return _within_limits(moments, estimate, errors, np.array([estimate - half, estimate + half]))


def _correlations(field: Field, cutoff: int | None) -> Floats:
    """With lag 0 in the middle. A lag without pairs counts as beyond the cutoff."""
    if cutoff is None:
        cutoff = default_side(field.values.shape) // 2
    if cutoff < 0:
        raise ValueError(f"cutoff is at least 0, not {cutoff}")
    covariances, _ = autocovariances(field, [min(cutoff, n - 1) for n in field.values.shape])
    return np.fft.fftshift(np.nan_to_num(covariances))


def _prepare(
    lattice: Floats, function: Function | None, max_lag: int
) -> tuple[Field, Moments | OwnStatistic, Floats]:
    field = Field.of(lattice, _LEAST_CELLS)
    if function is None:
        moments = Moments.of(field, max_lag)
        return field, moments, moments(standardised(field)[None])[0]
    estimate = np.ravel(function(lattice.copy())).astype(np.float64)
    if not np.isfinite(estimate).all():
        raise ValueError("the statistic of the lattice is not finite; it must allow for NaN cells")
    return field, OwnStatistic(function, field.mean, field.sd), estimate


def _tail(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level lies between 0 and 1, and {level} does not")
    return (1 - level) / 2


def _within_limits(
    statistic: Moments | OwnStatistic, estimate: Floats, errors: Floats, ends: Floats
) -> Intervals:
    if isinstance(statistic, Moments):
        ends = np.clip(ends, statistic.limits[0], statistic.limits[1])
    return Intervals(statistic, estimate, errors, ends[0], ends[1])
