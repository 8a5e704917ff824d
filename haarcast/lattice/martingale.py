"""Bartlett's T_p process, and the transform that frees it of the fitted parameters."""

from dataclasses import dataclass

import numpy as np

from haarcast.arrays import Floats
from haarcast.lattice.frequencies import Shape

_SINGULAR = 1e-11


def column_space(columns: Floats, least_norm: float) -> Floats:
    """Orthonormal columns with the same span, leaving out directions shorter than `least_norm`."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(basis[:, sizes > least_norm])


def partial_sums(increments: Floats, shape: Shape) -> Floats:
    """Lay each row of a batch out in `shape`, and sum it over rectangles from the first corner."""
    sums = increments.reshape(-1, *shape)
    for axis in range(1, sums.ndim):
        sums = sums.cumsum(axis)
    return sums


@dataclass(frozen=True)
class MartingaleTransform:
    """Recursive residuals: each frequency is predicted by a regression on those after it."""

    basis: Floats
    """Shape (columns, frequencies): the design, made orthonormal."""
    gains: Floats
    """The same shape: the inverse of the later frequencies' Gram matrix, times this one's row."""
    scales: Floats
    """One over each residual's standard deviation; 0 where the regression is singular."""

    @classmethod
    def of(cls, design: Floats) -> "MartingaleTransform":
        """For a design of shape (frequencies, columns), which must hold the intercept."""
        z = column_space(design / np.abs(design).max(axis=0).clip(1e-300), 1e-8)
        grams = _sums_after(z.T[:, None] * z.T).T
        sizes = np.linalg.eigvalsh(grams)
        usable = sizes[:, 0] > _SINGULAR * sizes[:, -1]
        gains = np.zeros_like(z)
        gains[usable] = np.linalg.solve(grams[usable], z[usable, :, None])[..., 0]
        return cls(z.T.copy(), gains.T.copy(), usable / np.sqrt(1 + (gains * z).sum(axis=1)))

    def __call__(self, ratios: Floats) -> Floats:
        """The residuals of a batch of shape (draws, frequencies)."""
        residuals = ratios.copy()
        for column, gain in zip(self.basis, self.gains, strict=True):
            residuals -= gain * _sums_after(ratios * column)
        return residuals * self.scales


def _sums_after(terms: Floats) -> Floats:
    sums = np.zeros_like(terms)
    np.cumsum(terms[..., :0:-1], axis=-1, out=sums[..., -2::-1])
    return sums
