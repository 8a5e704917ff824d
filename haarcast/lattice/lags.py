"""Lags, and autocovariances over the pairs of cells that have values."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import fft

from haarcast.arrays import Floats, Ints
from haarcast.lattice.field import Field


def half_plane(orders: Sequence[int]) -> Ints:
    """Shape (lags, axes): those within the orders whose first nonzero entry is positive.

    >>> half_plane((1, 1)).tolist()
    [[0, 1], [1, -1], [1, 0], [1, 1]]
    """
    lags = np.array(list(product(*(range(-order, order + 1) for order in orders))), np.int64)
    return lags[len(lags) // 2 + 1 :]


def lag_sums(array: Floats, reach: Sequence[int]) -> Floats:
    """The sums of array[t] array[t + k], with side 2 reach + 1 and lag 0 at index 0.

    So a negative lag is a negative index: `sums[tuple(lags.T)]` picks any lags within reach.
    """
    padded = [fft.next_fast_len(n + r, real=True) for n, r in zip(array.shape, reach, strict=True)]
    sums = fft.irfftn(np.abs(fft.rfftn(array, padded)) ** 2, padded)
    return np.asarray(sums[np.ix_(*(np.r_[: r + 1, -r:0] for r in reach))])


def autocovariances(field: Field, reach: Sequence[int]) -> tuple[Floats, Floats]:
    """The standardised field's mean lagged products, and their counts of pairs.

    Both are laid out as by `lag_sums`. A lag without pairs has NaN.
    """
    pairs = np.round(lag_sums(field.observed.astype(np.float64), reach))
    return lag_sums(field.values, reach) / np.where(pairs > 0, pairs, np.nan), pairs
