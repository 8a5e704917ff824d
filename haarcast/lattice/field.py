"""A standardised lattice, its lags, and its autocovariances over the pairs that have values."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from haarcast.arrays import Bools, Floats, Ints

LEAST_PAIRS = 8
"""The pairs of values that the bootstrap needs at a lag to estimate its covariance."""


class UnsuitableLatticeError(ValueError):
    """The lattice is too small, too empty or too plain for a method. The message says which.

    Examples
    --------
    >>> try:
    ...     Field.of(np.ones((5, 5)))
    ... except UnsuitableLatticeError as error:
    ...     print(error)
    all its values are equal
    """


@dataclass(frozen=True)
class Field:
    """Values less their mean, over their standard deviation; zero where `observed` is not set.

    Those zeros stand for "no term in this sum", and must always be weighed by `observed`.
    """

    values: Floats
    observed: Bools
    mean: float
    sd: float

    @classmethod
    def of(cls, lattice: Floats, least_cells: int = 2) -> "Field":
        if not 1 <= lattice.ndim <= 3 or np.isinf(lattice).any():
            raise ValueError("a lattice has 1 to 3 dimensions, and finite values or NaN")
        observed = ~np.isnan(lattice)
        seen = lattice[observed]
        if len(seen) < least_cells:
            raise UnsuitableLatticeError(
                f"it has {len(seen)} cells with values, and {least_cells} are needed"
            )
        mean = float(seen[0] + (seen - seen[0]).mean())
        sd = float((seen - mean).std())
        if sd <= 4 * np.spacing(abs(mean)):
            raise UnsuitableLatticeError("all its values are equal")
        return cls(np.where(observed, (lattice - mean) / sd, 0.0), observed, mean, sd)

    @property
    def complete(self) -> bool:
        return bool(self.observed.all())

    @property
    def with_gaps(self) -> Floats:
        """The standardised values, with NaN in the empty cells."""
        return np.where(self.observed, self.values, np.nan)


def half_plane(orders: Sequence[int]) -> Ints:
    """Shape (lags, axes): those within the orders whose first nonzero entry is positive.

    This is the truncated half-plane of Gupta (2018), equations (2.1) and (2.7).

    >>> half_plane((1, 1)).tolist()
    [[0, 1], [1, -1], [1, 0], [1, 1]]
    """
    lags = np.array(list(product(*(range(-order, order + 1) for order in orders))), np.int64)
    return lags[len(lags) // 2 + 1 :]


def lag_sums(array: Floats, reach: Sequence[int]) -> Floats:
    """The sums of array[t] array[t + k], with side 2 reach + 1 and lag 0 at index 0.

    So a negative lag is a negative index: `sums[tuple(lags.T)]` picks any lags within reach.
    Axes before those of `reach` are a batch.
    """
    axes = range(-len(reach), 0)
    padded = [fft.next_fast_len(array.shape[axis] + reach[axis], real=True) for axis in axes]
    sums = fft.irfftn(np.abs(fft.rfftn(array, padded, axes)) ** 2, padded, axes)
    for axis in axes:
        sums = sums.take([*range(reach[axis] + 1), *range(-reach[axis], 0)], axis)
    return np.asarray(sums)


def autocovariances(field: Field, reach: Sequence[int]) -> tuple[Floats, Floats]:
    """The standardised field's mean lagged products, and their counts of pairs.

    Both are laid out as by `lag_sums`. A lag without pairs has NaN.
    Each lag is divided by its own count, as in Meyer, Jentsch and Kreiss (2016), equation (2.1).
    """
    pairs = np.round(lag_sums(field.observed.astype(np.float64), reach))
    return lag_sums(field.values, reach) / np.where(pairs > 0, pairs, np.nan), pairs


def lattices_along(torus: Sequence[int], shape: Sequence[int]) -> list[int]:
    """How many lattices of a shape `corners` cuts along each axis of a torus."""
    return [1 + (side >= 2 * n) for n, side in zip(shape, torus, strict=True)]


def corners(tori: Floats, shape: Sequence[int]) -> Floats:
    """The lattices that start at 0 or half way along each axis of a batch of tori, and fit.

    Each has the law of the stationary field, and they share only its longest waves.

    >>> corners(np.arange(6.0)[None], (2,)).tolist()
    [[0.0, 1.0], [3.0, 4.0]]
    """
    torus = tori.shape[1:]
    cuts = [
        [slice(start, start + n) for start in (0, side // 2)[:count]]
        for n, side, count in zip(shape, torus, lattices_along(torus, shape), strict=True)
    ]
    return np.stack([tori[:, *each] for each in product(*cuts)], axis=1).reshape(-1, *shape)
