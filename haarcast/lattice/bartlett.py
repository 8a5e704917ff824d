"""The variances behind the normal approximation: Bartlett's formula, allowing for empty cells.

To first order each statistic is a weighted sum of products of cells. The weights are laid on a
torus, so that on a full lattice they are even and the result is Bartlett's limit over N.
"""

import numpy as np
from scipy import fft

from haarcast.arrays import Bools, Floats, Ints


def moment_variances(correlations: Floats, observed: Bools, lags: Ints) -> Floats:
    """Those of the mean, correlogram and variogram of a field with unit variance.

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
