"""Confidence intervals, by the sieve or block bootstrap or the normal approximation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from haarcast.arrays import Floats
from haarcast.lattice.field import Field, UnsuitableLatticeError, autocovariances
from haarcast.lattice.sieve import Sieve, fit_yule_walker
from haarcast.lattice.statistics import Moments, OwnStatistic, moment_variances

MAX_LAG = 3
_LEAST_CELLS = 30
_LEAST_REPLICATES = 20
_BATCH = 250
_CELLS_AT_ONCE = 2**17  # So that the replicates in hand stay in the processor's cache.

Function = Callable[[Floats], ArrayLike]


def default_side(shape: tuple[int, ...]) -> int:
    """The side grows at the rate that is best for estimating a variance.

    >>> default_side((35, 35)), default_side((1, 1000))
    (6, 10)
    """
    return round(float(np.prod(shape) ** (1 / (2 + sum(n > 1 for n in shape)))))


@dataclass(frozen=True)
class Blocks:
    """The moving block bootstrap. A block takes its empty cells with it."""

    lattice: Floats
    side: int

    @classmethod
    def of(cls, field: Field, side: int | None = None) -> "Blocks":
        if side is not None and side < 1:
            raise ValueError(f"a block's side is at least 1, not {side}")
        side = side or default_side(field.values.shape)
        if 2 * side > max(field.values.shape):
            raise UnsuitableLatticeError(f"blocks of side {side} need {2 * side} rows or columns")
        return cls(field.with_gaps, side)

    @property
    def drawn_shape(self) -> tuple[int, ...]:
        return self.lattice.shape

    @property
    def drawn_together(self) -> int:
        return 1

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        sides = np.minimum(self.side, self.drawn_shape)
        tiles, offsets = np.divmod(np.indices(self.drawn_shape).T, sides)
        layout = -(-np.array(self.drawn_shape) // sides)
        corners = [
            random.integers(n - side + 1, size=(count, *layout))
            for n, side in zip(self.drawn_shape, sides, strict=True)
        ]
        starts = np.ravel_multi_index(corners, self.drawn_shape)
        cells = starts[:, *tiles.T] + np.ravel_multi_index(tuple(offsets.T), self.drawn_shape)
        return np.asarray(self.lattice.take(cells))


@dataclass(frozen=True)
class Intervals:
    """Pointwise confidence intervals for the entries of a statistic.

    Attributes
    ----------
    statistic : Moments or OwnStatistic
        A `Moments` labels the entries, with `names` and `entry_lags`.
    estimate, standard_error, lower, upper : ndarray of shape (entries,)
        The last three are NaN where the normal approximation has a negative variance.

    Examples
    --------
    >>> found = normal_intervals(np.random.default_rng(0).normal(size=100), max_lag=1)
    >>> found.statistic.names, found.lower.shape
    (['mean', 'correlogram', 'variogram'], (3,))
    """

    statistic: Moments | OwnStatistic
    estimate: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Bootstrap:
    """A way to draw replicates, and the statistic to take of each.

    Attributes
    ----------
    scheme : Sieve or Blocks
        A sieve has its autoregression in `fit`, and blocks have their `side`.
    statistic : Moments or OwnStatistic
    estimate : ndarray of shape (entries,)
        The statistic of the lattice.
    centre : ndarray of shape (entries,) or None
        The statistic's true value among the replicates. Where unknown, their mean stands in.

    Examples
    --------
    >>> plan = block_bootstrap(np.random.default_rng(0).normal(size=(20, 20)), np.nanstd)
    >>> plan.replicates(50).shape
    (50, 1)
    """

    scheme: Sieve | Blocks
    statistic: Moments | OwnStatistic
    estimate: Floats
    centre: Floats | None

    def run(self, replicates: int = 1000, level: float = 0.95, seed: int = 0) -> Intervals:
        """Draw replicates, and give basic bootstrap intervals.

        Parameters
        ----------
        replicates : int
            At least 20.
        level : float
            The intervals' nominal coverage.
        seed : int

        Returns
        -------
        Intervals
            Of shape (entries,).

        Examples
        --------
        >>> plan = block_bootstrap(np.random.default_rng(0).normal(size=(20, 20)), np.nanstd)
        >>> found = plan.run(replicates=100)
        >>> bool(found.lower[0] < 1 < found.upper[0])
        True
        """
        return self.intervals(self.replicates(replicates, seed), level)

    def replicates(self, count: int, seed: int = 0) -> Floats:
        """The statistic of each, with shape (count, entries)."""
        return np.vstack([self.batch(n, (seed, i)) for i, n in enumerate(batch_sizes(count))])

    def batch(self, count: int, seed: Sequence[int]) -> Floats:
        """Some replicates that depend on their seed alone, so that any worker may draw them."""
        random = np.random.default_rng(seed)
        step = max(1, _CELLS_AT_ONCE // prod(self.scheme.drawn_shape)) * self.scheme.drawn_together
        sizes = (min(step, count - done) for done in range(0, count, step))
        return np.vstack([self.statistic(self.scheme.draw(size, random)) for size in sizes])

    def errors(self, replicates: Floats) -> Floats:
        """Draws that stand for the estimate less the truth."""
        centre = np.nanmean(replicates, axis=0) if self.centre is None else self.centre
        return np.asarray(replicates - centre)

    def intervals(self, replicates: Floats, level: float = 0.95) -> Intervals:
        errors, tail = self.errors(replicates), _tail(level)
        quantile = np.nanquantile if np.isnan(errors).any() else np.quantile  # Far quicker.
        ends = self.estimate - quantile(errors, [1 - tail, tail], axis=0)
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
    """Prepare the autoregressive sieve bootstrap of Meyer, Jentsch and Kreiss (2016), section 2.

    Parameters
    ----------
    lattice : ndarray of shape (n1, ..., nd)
        1 to 3 dimensions, with NaN in empty cells.
    function : callable, optional
        The statistic: it maps a lattice, NaN included, to a number or an array. By default
        the mean, correlogram and variogram.
    order : int, optional
        The autoregression's. By default Akaike's criterion chooses it.
    max_lag : int
        For the default statistic, lags go up to this many cells along each axis.

    Returns
    -------
    Bootstrap

    Raises
    ------
    UnsuitableLatticeError
        With fewer than 30 values, all equal ones, too few pairs, or no stable fit.

    Examples
    --------
    >>> lattice = np.random.default_rng(0).normal(size=(20, 20))
    >>> found = sieve_bootstrap(lattice, np.nanmedian).run(replicates=200)
    >>> bool(found.lower[0] < 0 < found.upper[0])
    True
    """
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
    """Prepare the moving block bootstrap.

    Parameters
    ----------
    lattice : ndarray of shape (n1, ..., nd)
        1 to 3 dimensions, with NaN in empty cells.
    function : callable, optional
        The statistic: it maps a lattice, NaN included, to a number or an array. By default
        the mean, correlogram and variogram.
    side : int, optional
        The blocks', in cells. By default N^(1 / (d + 2)) for N cells in d dimensions.
    max_lag : int
        For the default statistic, lags go up to this many cells along each axis.

    Returns
    -------
    Bootstrap

    Raises
    ------
    UnsuitableLatticeError
        With fewer than 30 values, all equal ones, or no axis twice as long as a block.

    Examples
    --------
    >>> plan = block_bootstrap(np.random.default_rng(0).normal(size=(35, 35)), max_lag=1)
    >>> plan.scheme.side, plan.estimate.shape
    (6, (9,))
    """
    field, statistic, estimate = _prepare(lattice, function, max_lag)
    return Bootstrap(Blocks.of(field, side), statistic, estimate, None)


def normal_intervals(
    lattice: Floats, *, cutoff: int | None = None, max_lag: int = MAX_LAG, level: float = 0.95
) -> Intervals:
    """Intervals for the mean, correlogram and variogram, from Bartlett's formula.

    Parameters
    ----------
    lattice : ndarray of shape (n1, ..., nd)
        1 to 3 dimensions, with NaN in empty cells.
    cutoff : int, optional
        Correlations at longer lags are taken as zero. By default half the default block side.
    max_lag : int
        Lags go up to this many cells along each axis.
    level : float
        The intervals' nominal coverage.

    Returns
    -------
    Intervals
        Of shape (1 + 2 lags,).

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(20, 20))
    >>> normal_intervals(noise, cutoff=0).standard_error[:2].round(2)  # About 1 / 20.
    array([0.05, 0.05])
    """
    field = Field.of(lattice, _LEAST_CELLS)
    moments = Moments.of(field, max_lag)
    variances = moment_variances(_correlations(field, cutoff), field.observed, moments.lags)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    errors[0] *= field.sd
    estimate = moments(field.with_gaps[None])[0]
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
        return field, moments, moments(field.with_gaps[None])[0]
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
