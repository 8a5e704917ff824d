"""Mean products of a cell and its lagged cells, from which an autoregression is solved.

In each matrix, row and column 0 belong to the cell itself and the rest to its lags.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.lattice.field import Field, lag_sums

_BATCH = 16_384


class CompleteCells:
    """Least squares: products over the cells that have a value at every lag."""

    def __init__(self, field: Field, orders: Sequence[int]) -> None:
        self._reach = [2 * order for order in orders]
        margins = [(r, r) for r in self._reach]
        self._values = np.pad(field.values, margins)
        self._observed = np.pad(field.observed, margins)
        self._sums = lag_sums(field.values, self._reach)

    def count(self, lags: Ints) -> float:
        return float(np.count_nonzero(self._over_lags(lags, np.logical_and)))

    def products(self, lags: Ints) -> Floats:
        usable = self._over_lags(lags, np.logical_and)
        partial = self._over_lags(lags, np.logical_or) & ~usable
        count = np.count_nonzero(usable)
        if count <= np.count_nonzero(partial):
            return np.asarray(sum(X.T @ X for X in self._rows(usable, lags)) / count)
        # Sums over all cells come from one FFT, so only the few unusable rows are visited.
        unwanted = sum(X.T @ X for X in self._rows(partial, lags))
        return np.asarray((self._sums[_differences(lags)] - unwanted) / count)

    def comparable(self, nested: list[Ints]) -> Iterator[tuple[Floats, float]]:
        """Each order's products and cells, all on the cells of the last, or that one would win."""
        products, cells = self.products(nested[-1]), self.count(nested[-1])
        for lags in nested:
            kept = np.r_[True, (np.abs(nested[-1]) <= lags.max(axis=0)).all(axis=1)]
            yield products[np.ix_(kept, kept)], cells

    def kurtosis(self, lags: Ints, coefficients: Floats) -> float:
        """That of the residuals, from cells spread evenly over the lattice."""
        usable = self._over_lags(lags, np.logical_and)
        rows = next(self._rows(usable, lags, 1 + int(usable.sum()) // _BATCH))
        squares = (rows @ np.r_[1, -coefficients]) ** 2
        return float((squares**2).mean() / squares.mean() ** 2) if squares.any() else 3.0

    def _offsets(self, lags: Ints) -> Ints:
        """How far back each lag is in the flattened array, after a zero for the cell itself."""
        return np.append(0, lags @ np.cumprod([1, *self._values.shape[:0:-1]])[::-1])

    def _over_lags(self, lags: Ints, combine: np.ufunc) -> Bools:
        observed = self._observed.ravel()
        result = observed.copy()
        for offset in self._offsets(lags)[1:]:
            combine(result[offset:], observed[:-offset], out=result[offset:])
        return result

    def _rows(self, wanted: Bools, lags: Ints, step: int = 1) -> Iterator[Floats]:
        cells, offsets = np.flatnonzero(wanted)[::step], self._offsets(lags)
        for start in range(0, len(cells), _BATCH):
            yield self._values.ravel()[cells[start : start + _BATCH, None] - offsets]


class AvailablePairs:
    """Yule-Walker: each lag's correlation comes from all the pairs of values at that lag."""

    def __init__(self, values: Floats, observed: Bools, orders: Sequence[int]) -> None:
        """`values` are a `Field`'s. For `products` they may be a batch with the same gaps."""
        reach, squares = [2 * order for order in orders], values**2
        self._pairs = np.round(lag_sums(observed.astype(np.float64), reach))
        # Dividing by the pairs' own squares removes the sampling error of which cells pair up.
        energy = lag_sums(squares + observed, reach) - lag_sums(squares, reach) - self._pairs
        self._correlations = 2 * lag_sums(values, reach) / np.maximum(energy, 1e-3)

    def count(self, lags: Ints) -> float:
        """The harmonic mean of the lags' counts of pairs."""
        pairs = self._pairs[tuple(lags.T)]
        return float(1 / (1 / pairs).mean()) if pairs.all() else 0.0

    def products(self, lags: Ints) -> Floats:
        """Pairs need not give a valid matrix, so a ridge lifts eigenvalues out of their noise."""
        at: Any = (..., *_differences(lags))
        matrix = self._correlations[at]
        noise = 0.5 * np.sqrt(max(1 / max(self.count(lags), 1), len(lags) * self._scatter(lags)))
        ridge = np.maximum(noise - np.linalg.eigvalsh(matrix)[..., :1, None], 0)
        return np.asarray((matrix + ridge * np.eye(len(lags) + 1)) / (1 + ridge))

    def comparable(self, nested: list[Ints]) -> Iterator[tuple[Floats, float]]:
        """Each order's products, and the number of complete cells that would overfit as much."""
        for lags in nested:
            products = self.products(lags)
            inverse = np.linalg.inv(products)
            # Strong dependence, with its small eigenvalues, magnifies the correlations' scatter.
            gain = inverse[0] @ inverse[0] / inverse[0, 0] * np.trace(inverse) / len(inverse)
            yield products, float(1 / (1 / self._pairs.flat[0] + gain * self._scatter(lags)))

    def _scatter(self, lags: Ints) -> float:
        """The variance that a correlation gains because each lag has its own pairs."""
        return float(1 / max(self.count(lags), 1) - 1 / self._pairs.flat[0])


def _differences(lags: Ints) -> tuple[Ints, ...]:
    points = np.vstack([np.zeros_like(lags[0]), lags]).T
    return tuple(points[:, :, None] - points[:, None, :])
