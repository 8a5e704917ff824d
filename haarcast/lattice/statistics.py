"""What is bootstrapped: the mean, correlogram and variogram, or a function of the user's.

A statistic maps a batch of standardised lattices and their masks, of which there may be one for
all, to shape (batch, entries) in the units of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from haarcast.arrays import Bools, Floats, Ints
from haarcast.lattice.field import Field
from haarcast.lattice.lags import autocovariances, half_plane
from haarcast.lattice.yule_walker import LEAST_PAIRS


@dataclass(frozen=True)
class Moments:
    """The mean, then the correlogram at each lag, then the standardised variogram at each."""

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

    def __call__(self, values: Floats, observed: Bools) -> Floats:
        (flat, steps), (mask, _) = self._flatten(values), self._flatten(observed)
        with np.errstate(invalid="ignore", divide="ignore"):  # Blocks may be empty or constant.
            cells = mask.sum(axis=1)
            means = np.vecdot(flat, mask) / cells
            flat -= means[:, None]
            flat *= mask
            products, spreads = _pair_means(flat, mask, steps) * cells / np.vecdot(flat, flat)
        return np.vstack([self.mean + self.sd * means, products, spreads - 2 * products]).T

    def _flatten(self, batch: Floats | Bools) -> tuple[Floats, Ints]:
        """With a border of zeros, so that a lag is one step along a flat array; and those steps."""
        shape = batch.shape[1:]
        padded = np.zeros((len(batch), *(shape + np.abs(self.entry_lags).max(axis=0))))
        padded[:, *map(slice, shape)] = batch
        steps = self.lags @ np.array(padded.strides[1:]) // padded.itemsize
        return padded.reshape(len(batch), -1), steps


def _pair_means(flat: Floats, mask: Floats, steps: Ints) -> Floats:
    """Shape (2, lags, batch): over the pairs (a, b) of values, the means of ab and of aa + bb."""
    squares, means = flat * flat, np.empty((2, len(steps), len(flat)))
    for lag, step in enumerate(steps):
        first, second = np.s_[:, :-step], np.s_[:, step:]
        means[0, lag] = np.vecdot(flat[first], flat[second])
        means[1, lag] = np.vecdot(squares[first], mask[second])
        means[1, lag] += np.vecdot(mask[first], squares[second])
        means[:, lag] /= np.vecdot(mask[first], mask[second])
    return means


@dataclass(frozen=True)
class OwnStatistic:
    """A function of one lattice, in the units of the data and with NaN in its empty cells."""

    function: Callable[[Floats], ArrayLike]
    mean: float
    sd: float

    def __call__(self, values: Floats, observed: Bools) -> Floats:
        lattices = np.where(observed, self.mean + self.sd * values, np.nan)
        return np.array([np.ravel(self.function(lattice)) for lattice in lattices], np.float64)
