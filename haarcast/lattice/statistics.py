"""What is bootstrapped: the mean, correlogram and variogram, or a function of the user's.

A statistic maps a batch of standardised lattices, with NaN in their empty cells, to shape
(batch, entries) in the units of the data. The built-in ones also have large-sample variances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Bools, Floats, Ints
from haarcast.lattice.field import LEAST_PAIRS, Field, autocovariances, half_plane

_LANES = 128
_ROUNDS = 4
"""The pairs that a lane takes in before its sums go back to memory."""


@dataclass(frozen=True)
class Moments:
    """The mean, then the correlogram at each lag, then the standardised variogram at each.

    See Meyer, Jentsch and Kreiss (2016), Examples 5.1, 5.3 and 5.5.

    Attributes
    ----------
    lags : ndarray of int, shape (lags, axes)
    pairs : ndarray of int, shape (lags,)
        The pairs of values at each lag.
    mean, sd : float
        The lattice's.
    names : list of str
        The statistic of each of the 1 + 2 lags entries.
    entry_lags : ndarray of int, shape (entries, axes)

    Examples
    --------
    >>> moments = Moments.of(Field.of(np.arange(40.0)), max_lag=1)
    >>> moments.names, moments.entry_lags.tolist()
    (['mean', 'correlogram', 'variogram'], [[0], [1], [1]])
    """

    lags: Ints
    pairs: Ints
    mean: float
    sd: float

    @classmethod
    def of(cls, field: Field, max_lag: int) -> "Moments":
        """At the lags up to `max_lag` along every axis that have enough pairs of values."""
        if max_lag < 0:
            raise ValueError(f"max_lag is at least 0, not {max_lag}")
        reach = [min(max_lag, n - 1) for n in field.values.shape]
        lags = half_plane(reach)
        pairs = autocovariances(field, reach)[1][tuple(lags.T)].astype(np.int64)
        return cls(lags[pairs >= LEAST_PAIRS], pairs[pairs >= LEAST_PAIRS], field.mean, field.sd)

    @property
    def names(self) -> list[str]:
        return ["mean", *["correlogram"] * len(self.lags), *["variogram"] * len(self.lags)]

    @property
    def entry_lags(self) -> Ints:
        """The lag of each entry, which is zero for the mean."""
        return np.vstack([np.zeros((1, self.lags.shape[1]), np.int64), self.lags, self.lags])

    @property
    def limits(self) -> Floats:
        """The least and the greatest true value of each entry."""
        return np.repeat([[-np.inf, -1, 0], [np.inf, 1, 4]], [1, *[len(self.lags)] * 2], axis=1)

    def of_model(self, correlations: Floats) -> Floats:
        return np.asarray(np.r_[self.mean, correlations, 2 - 2 * correlations])

    def __call__(self, lattices: Floats) -> Floats:
        # With an empty border, a lag is one step along a flat array.
        shape = lattices.shape[1:]
        wider = shape + np.abs(self.lags).max(0, initial=0)
        padded = np.full((len(lattices), *wider), np.nan, lattices.dtype)
        padded[:, *map(slice, shape)] = lattices
        steps = self.lags @ np.array(padded.strides[1:]) // padded.itemsize
        flat, lanes = padded.reshape(len(padded), -1), np.empty((3, _LANES), padded.dtype)
        entries = np.empty((len(flat), 1 + 2 * len(steps)))
        _moments(flat, steps, np.ones_like(flat[0]), lanes, entries)
        entries[:, 0] = self.mean + self.sd * entries[:, 0]
        return entries


@kernel
def _moments(lattices: Floats, steps: Ints, ones: Floats, lanes: Floats, entries: Floats) -> None:
    """Each row of `lattices` is one of them, flat, and is centred in place."""
    for row in range(len(lattices)):
        flat = lattices[row]
        entries[row, 0] = mean = _pair_means(flat, ones, lanes)[0]
        for cell in range(len(flat)):
            flat[cell] -= mean
        variance = _pair_means(flat, flat, lanes)[0]
        for lag, step in enumerate(steps):
            product, gap = _pair_means(flat[:-step], flat[step:], lanes)
            entries[row, 1 + lag] = product / variance
            entries[row, 1 + len(steps) + lag] = gap / variance


@subkernel
def _pair_means(first: Floats, second: Floats, lanes: Floats) -> tuple[float, float]:
    """The mean product and mean squared difference where neither is NaN.

    The sums are kept in many lanes, as the compiler may not reorder a single sum to vectorise it.
    """
    products, gaps, pairs = lanes[0], lanes[1], lanes[2]
    for i in range(_LANES):
        products[i] = gaps[i] = pairs[i] = 0
    stride = _ROUNDS * _LANES
    whole = len(first) // stride * stride
    for start in range(0, whole, stride):
        a, b = first[start:], second[start:]
        for i in range(_LANES):
            sums = products[i], gaps[i], pairs[i]
            for k in range(_ROUNDS):
                sums = _with_pair(sums, a[i + k * _LANES], b[i + k * _LANES])
            products[i], gaps[i], pairs[i] = sums
    for start in range(whole, len(first), _LANES):
        a, b = first[start : start + _LANES], second[start : start + _LANES]
        for i in range(len(a)):
            products[i], gaps[i], pairs[i] = _with_pair(
                (products[i], gaps[i], pairs[i]), a[i], b[i]
            )
    of_products = of_gaps = count = 0.0
    for i in range(_LANES):
        of_products, of_gaps = of_products + products[i], of_gaps + gaps[i]
        count += pairs[i]
    return of_products / count, of_gaps / count


@subkernel
def _with_pair(sums: tuple[Any, Any, Any], a: float, b: float) -> tuple[Any, Any, Any]:
    """The sums of products, of squared differences and of pairs, after one pair more."""
    zero, one = np.float32(0), np.float32(1)  # These leave single precision as it is.
    product, gap = a * b, a - b
    present = not np.isnan(product)
    return (
        sums[0] + (product if present else zero),
        sums[1] + (gap * gap if present else zero),
        sums[2] + (one if present else zero),
    )


@dataclass(frozen=True)
class OwnStatistic:
    """A function of one lattice, in the units of the data and with NaN in its empty cells."""

    function: Callable[[Floats], ArrayLike]
    mean: float
    sd: float

    def __call__(self, lattices: Floats) -> Floats:
        restored = self.mean + self.sd * lattices.astype(np.float64)
        return np.array([np.ravel(self.function(lattice)) for lattice in restored], np.float64)


def moment_variances(correlations: Floats, observed: Bools, lags: Ints) -> Floats:
    """Bartlett's formula for the mean, correlogram and variogram of a field with unit variance.

    For the correlogram, see Meyer, Jentsch and Kreiss (2016), Lemma 5.2. To first order each
    statistic is a weighted sum of products of cells, which allows for empty ones. The weights are
    laid on a torus, so that on a full lattice they are even and the result is the limit over N.

    `correlations` has odd sides with lag 0 in the middle, and is taken as zero beyond them.
    """
    rho = np.pad(correlations, np.abs(lags).max(initial=0))
    offsets = np.indices(rho.shape).T - np.array(rho.shape) // 2
    at = tuple((offsets % observed.shape).T)
    share = observed / observed.sum()
    by_lag = np.reshape([_lag_variances(rho, at, share, lag) for lag in lags], (-1, 2))
    return np.asarray(np.r_[(_overlap(share, share)[at] * rho).sum(), by_lag.T.ravel()])


def _lag_variances(rho: Floats, at: tuple[Ints, ...], share: Floats, lag: Ints) -> list[float]:
    """Both are multiples of: the sum of paired[t] x[t] x[t + lag] - squared[t] x[t]^2."""
    paired = share * _shift(share, lag)
    paired /= paired.sum()
    ahead, behind = _shift(rho, lag), _shift(rho, -lag)
    correlation = ahead.flat[ahead.size // 2]
    products = (_overlap(paired, paired)[at] * (rho**2 + ahead * behind)).sum()

    def variance(squared: Floats) -> float:
        squares = (_overlap(squared, squared)[at] * rho**2).sum()
        return float(
            products + 2 * squares - 4 * (_overlap(paired, squared)[at] * rho * behind).sum()
        )

    ends = (paired + _shift(paired, -lag)) / 2
    return [variance(correlation * share), 4 * variance(ends - (1 - correlation) * share)]


def _shift(array: Floats, lag: Ints) -> Floats:
    """The array of array[t + lag]."""
    return np.roll(array, tuple(-lag), tuple(range(array.ndim)))


def _overlap(first: Floats, second: Floats) -> Floats:
    """For each r, the sum of first[t] second[t + r]."""
    return np.asarray(fft.irfftn(fft.rfftn(first).conj() * fft.rfftn(second), first.shape))
