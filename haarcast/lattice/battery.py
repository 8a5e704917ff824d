"""The five statistics that compare a periodogram with a fitted model, after Hidalgo (2007)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from haarcast._kernels.compiling import kernel
from haarcast.arrays import Floats
from haarcast.lattice.expectation import Frequencies, Shape
from haarcast.lattice.field import half_plane
from haarcast.lattice.spectra import taper_factor
from haarcast.lattice.whittle import WhittleFit

_SINGULAR = 1e-11
TESTS = ("kolmogorov_smirnov", "cramer_von_mises", "smooth", "directional", "portmanteau")
Departure = Callable[[Floats], Floats]
"""A change in the log spectrum, even and periodic, at radians of shape (frequencies, axes)."""

_SMOOTH_ORDER = 2
_PORTMANTEAU_ORDER = 2


def column_space(columns: Floats, least_norm: float) -> Floats:
    """Orthonormal columns with the same span, leaving out directions shorter than `least_norm`."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(basis[:, sizes > least_norm])


def partial_sums(increments: Floats, shape: Shape) -> Floats:
    """Lay each row of a batch out in `shape`, and sum it over rectangles from the first corner."""
    sums = np.array(increments.reshape(-1, *shape), np.float64, order="C")
    for axis, side in enumerate(shape):
        _accumulate(sums.reshape(-1, side, math.prod(shape[axis + 1 :])))
    return sums


@kernel
def _accumulate(blocks: Floats) -> None:
    """`cumsum` along the middle axis, in place and several times faster."""
    for number in range(len(blocks)):
        block = blocks[number]
        if block.shape[1] == 1:
            total = 0.0
            for i in range(len(block)):
                block[i, 0] = total = total + block[i, 0]
        else:
            for i in range(1, len(block)):
                row, before = block[i], block[i - 1]
                for j in range(len(row)):
                    row[j] += before[j]


@dataclass(frozen=True)
class MartingaleTransform:
    """Recursive residuals: each frequency is predicted by a regression on those after it.

    Hidalgo (2007), section 4, with an intercept, without which the tests always reject.
    """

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
        return _recursive_residuals(
            np.ascontiguousarray(ratios), self.basis, self.gains, self.scales
        )


@kernel
def _recursive_residuals(ratios: Floats, basis: Floats, gains: Floats, scales: Floats) -> Floats:
    residuals = np.empty(ratios.shape)
    for draw in range(len(ratios)):
        own, left = ratios[draw], residuals[draw]
        for frequency in range(len(own)):
            left[frequency] = own[frequency] * scales[frequency]
        for column in range(len(basis)):
            later, gain, weight = 0.0, gains[column], basis[column]
            for step in range(len(own)):
                at = np.uint64(len(own) - 1 - step)
                left[at] -= gain[at] * scales[at] * later
                later += own[at] * weight[at]
    return residuals


def _sums_after(terms: Floats) -> Floats:
    sums = np.zeros_like(terms)
    np.cumsum(terms[..., :0:-1], axis=-1, out=sums[..., -2::-1])
    return sums


@dataclass(frozen=True)
class Battery:
    """The test statistics of one fit, and the processes behind them. Make one with `Battery.of`.

    Its methods take a batch of periodograms, so that simulated ones get the same treatment.

    Attributes
    ----------
    frequencies : Frequencies
        Those tested: steps 1..T on the first axis and -T..T on the others, T = (n - 1) // 2.
    expected : ndarray of shape (frequencies,)
        The model's periodogram, for unit variance.
    taper_factor : float
    transform : MartingaleTransform
    smooth, lags : ndarray of shape (frequencies, contrasts)
        The contrasts of the smooth and portmanteau tests.
    direction : ndarray of shape (frequencies,)
        That of the directional test.

    Examples
    --------
    >>> from haarcast.lattice.whittle import fit_whittle
    >>> fit = fit_whittle(np.random.default_rng(0).normal(size=(12, 8)), "white_noise")
    >>> Battery.of(fit).statistics(fit.periodogram).shape
    (1, 5)
    """

    frequencies: Frequencies
    expected: Floats
    taper_factor: float
    transform: MartingaleTransform
    smooth: Floats
    direction: Floats
    lags: Floats

    @classmethod
    def of(cls, fit: WhittleFit, departure: Departure | None = None) -> "Battery":
        """Prepare the tests of a fit.

        Parameters
        ----------
        fit : WhittleFit
        departure : callable, optional
            The change in log spectrum that the directional test seeks. It maps radians of shape
            (frequencies, d) to shape (frequencies,), and must be even and periodic.

        Returns
        -------
        Battery

        Examples
        --------
        >>> from haarcast.lattice.whittle import fit_whittle
        >>> fit = fit_whittle(np.random.default_rng(0).normal(size=(12, 8)), "white_noise")
        >>> Battery.of(fit, lambda radians: np.cos(2 * radians[:, 1])).direction.shape
        (35,)
        """
        frequencies = Frequencies.rectangle(fit.field.values.shape)
        (expected, design), radians = fit.expected_at(frequencies), frequencies.radians
        transform = MartingaleTransform.of(design)
        departure = departure or (_next_neighbours if len(fit.theta) else _nearest_neighbours)
        lags = half_plane([_PORTMANTEAU_ORDER] * radians.shape[1])
        return cls(
            frequencies,
            expected,
            taper_factor(fit.sampling.weights),
            transform,
            _sheet_components(frequencies.positions.shape),
            _unit_residual(departure(radians), transform.basis),
            _lag_contrasts(np.cos(radians @ lags.T), transform.basis),
        )

    def tp_process(self, periodograms: Floats) -> Floats:
        """Bartlett's T_p process: partial sums of the periodogram's relative excess.

        Hidalgo (2007), equation (2.8), scaled for the taper. Its law depends on the model.

        Parameters
        ----------
        periodograms : ndarray of shape (batch, n1, ..., nd // 2 + 1)
            Such as `WhittleFit.periodogram`.

        Returns
        -------
        ndarray of shape (batch, T1, 2 T2 + 1, ...)
            With T = (n - 1) // 2, and frequencies that ascend along each axis.

        Examples
        --------
        >>> from haarcast.lattice.whittle import fit_whittle
        >>> fit = fit_whittle(np.random.default_rng(0).normal(size=(12, 8)), "white_noise")
        >>> Battery.of(fit).tp_process(fit.periodogram).shape
        (1, 5, 7)
        """
        return self._process(self._ratios(periodograms) - 1)

    def transformed_process(self, periodograms: Floats) -> Floats:
        """The martingale transform of the T_p process.

        It tends to a Brownian sheet whatever the model: Hidalgo (2007), section 4, Theorem 4.

        Parameters
        ----------
        periodograms : ndarray of shape (batch, n1, ..., nd // 2 + 1)
            Such as `WhittleFit.periodogram`.

        Returns
        -------
        ndarray of shape (batch, T1, 2 T2 + 1, ...)
            With T = (n - 1) // 2, and frequencies that ascend along each axis.

        Examples
        --------
        >>> from haarcast.lattice.whittle import fit_whittle
        >>> fit = fit_whittle(np.random.default_rng(0).normal(size=(12, 8)), "white_noise")
        >>> Battery.of(fit).transformed_process(fit.periodogram).shape
        (1, 5, 7)
        """
        return self._process(self.transform(self._ratios(periodograms)))

    def statistics(self, periodograms: Floats) -> Floats:
        """Shape (batch, 5), in the order of `TESTS`. Only the directional one has a sign."""
        ratios = self._ratios(periodograms)
        residuals = self.transform(ratios)
        sheet = self._process(residuals).reshape(ratios.shape)
        return np.column_stack(
            [
                np.maximum(sheet.max(axis=1), -sheet.min(axis=1)),
                np.vecdot(sheet, sheet) / len(self.expected),
                ((residuals @ self.smooth) ** 2).sum(axis=1) / self.taper_factor,
                ratios @ self.direction / np.sqrt(self.taper_factor),
                ((ratios @ self.lags) ** 2).sum(axis=1) / self.taper_factor,
            ]
        )

    def _ratios(self, periodograms: Floats) -> Floats:
        ratios = self.frequencies.pick(periodograms) * (1 / self.expected)
        ratios *= 1 / ratios.mean(axis=1, keepdims=True).clip(1e-300)
        return ratios

    def _process(self, increments: Floats) -> Floats:
        scale = np.sqrt(self.taper_factor * len(self.expected))
        sums = partial_sums(increments, self.frequencies.positions.shape)
        sums *= 1 / scale
        return sums


def _nearest_neighbours(radians: Floats) -> Floats:
    return np.asarray(np.cos(radians).sum(axis=1))


def _next_neighbours(radians: Floats) -> Floats:
    """The diagonal neighbours, or on a line those two cells away."""
    if radians.shape[1] == 1:
        return np.cos(2 * radians[:, 0])
    return np.asarray(_nearest_neighbours(radians) ** 2 - (np.cos(radians) ** 2).sum(axis=1))


def _sheet_components(shape: Shape) -> Floats:
    """The weights of the increments in a Brownian sheet's first principal components.

    Their squares add up to the statistic W of Hidalgo (2007), section 5.
    """
    orders = np.arange(_SMOOTH_ORDER) + 0.5
    waves = [
        np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(n) + 0.5, orders[:n]) / n) for n in shape
    ]
    return np.asarray(reduce(np.kron, waves))


def _unit_residual(column: Floats, basis: Floats) -> Floats:
    """Zero if the model can absorb the whole departure."""
    residual = column - (basis @ column) @ basis
    norm = np.linalg.norm(residual)
    return np.asarray(residual / norm if norm > 1e-8 * np.linalg.norm(column) else 0 * residual)


def _lag_contrasts(cosines: Floats, basis: Floats) -> Floats:
    """Projects the residual on the design onto the centred cosines, in one product."""
    columns = column_space(cosines - cosines.mean(axis=0), 1e-8)
    return np.asarray(columns - basis.T @ (basis @ columns))
