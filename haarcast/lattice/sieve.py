"""Replicates of a lattice from a fitted autoregression and its resampled residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from haarcast.arrays import Bools, Floats, Ints
from haarcast.lattice.field import Field, UnsuitableLatticeError
from haarcast.lattice.statistics import standardised
from haarcast.lattice.yule_walker import YuleWalker

_LEAST_RESIDUALS = 8
_AMPLE_RESIDUALS = 2000


@dataclass(frozen=True)
class Sieve:
    """Replicates are stationary on a torus wider than the lattice, and keep its empty cells."""

    fit: YuleWalker
    residuals: Floats
    observed: Bools

    @classmethod
    def of(cls, field: Field, fit: YuleWalker) -> "Sieve":
        pool = _residuals(field, fit)
        if len(pool) < _LEAST_RESIDUALS or pool.std() < 1e-8:
            raise UnsuitableLatticeError(
                f"an autoregression of order {fit.order} leaves too few distinct residuals"
            )
        return cls(fit, pool - pool.mean(), field.observed)

    @property
    def canvas(self) -> tuple[int, ...]:
        """The shape of the torus."""
        sides = self.observed.shape
        return tuple(fft.next_fast_len(n + self.fit.margin, True) if n > 1 else 1 for n in sides)

    @cached_property
    def _transfer(self) -> NDArray[np.complex128]:
        weights = np.zeros(self.canvas)
        weights[tuple(self.fit.lags.T)] = self.fit.coefficients
        return np.asarray(1 / (1 - fft.rfftn(weights)))

    def correlations(self, lags: Ints) -> Floats:
        """The fitted model's own, which in two dimensions are not those that it was fitted to."""
        covariances = fft.irfftn(np.abs(self._transfer) ** 2, self.canvas)
        return np.asarray(covariances[tuple(lags.T)] / covariances.flat[0])

    def respond(self, noise: Floats) -> Floats:
        """The fields that a batch of noise on the torus drives."""
        axes = range(1, noise.ndim)
        transform = fft.rfftn(noise, axes=axes)
        transform *= self._transfer
        return np.asarray(fft.irfftn(transform, self.canvas, axes=axes, overwrite_x=True))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        picks = random.integers(len(self.residuals), size=(count, *self.canvas))
        fields = self.respond(self.residuals.take(picks))
        return np.where(self.observed, fields[:, *map(slice, self.observed.shape)], np.nan)


def _residuals(field: Field, fit: YuleWalker) -> Floats:
    """At cells with all their lags; where cells are empty, also at the fullest of the others."""
    border = np.abs(fit.lags).max(axis=0)
    lattice = standardised(field)
    padded = np.ascontiguousarray(np.pad(lattice, border[:, None], constant_values=np.nan))
    flat, steps = padded.ravel(), fit.lags @ np.array(padded.strides) // padded.itemsize
    cells = np.flatnonzero(~np.isnan(flat))
    absent = np.zeros(len(cells), np.int64)
    errors = flat[cells]
    for step, coefficient in zip(steps, fit.coefficients, strict=True):
        absent += np.isnan(lagged := flat[cells - step])
        errors -= coefficient * lagged
    whole: Floats = errors[absent == 0]
    if field.complete:
        return whole
    rest = cells[np.argsort(absent, kind="stable")[len(whole) : _AMPLE_RESIDUALS]]
    return np.append(whole, _partial_residuals(flat[rest], flat[rest[:, None] - steps], fit))


def _partial_residuals(values: Floats, lagged: Floats, fit: YuleWalker) -> Floats:
    """Errors of the best prediction from the lags present, scaled to the variance of the noise."""
    present = ~np.isnan(lagged)
    both = present[:, :, None] & present[:, None, :]
    among = np.where(both, fit.covariances[1:, 1:], np.eye(len(fit.lags)))
    towards = present * fit.covariances[0, 1:]
    weights = np.linalg.solve(among, towards[..., None])[..., 0]
    variances = fit.covariances[0, 0] - (weights * towards).sum(axis=1)
    errors = values - np.nansum(weights * lagged, axis=1)
    return np.asarray(errors * np.sqrt(fit.noise_variance / variances))
