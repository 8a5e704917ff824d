"""The autoregressive sieve: a stable Yule-Walker fit, driven by its resampled residuals.

This is the algorithm of Meyer, Jentsch and Kreiss (2016), section 2, on the transposed half-plane.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product, takewhile

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from haarcast.arrays import Bools, Floats, Ints
from haarcast.lattice.field import (
    LEAST_PAIRS,
    Field,
    UnsuitableLatticeError,
    autocovariances,
    corners,
    half_plane,
    lattices_along,
)
from haarcast.lattice.noise import Singles, resample, table_of

_PAIRS_PER_COEFFICIENT = 8
_HIGHEST_ORDER = {1: 16, 2: 4, 3: 2}
_RIDGES = 0.01 * 2.0 ** np.arange(13)
_ANGLES = np.linspace(-np.pi, np.pi, 129)
_LEAST_RESIDUALS = 8
_AMPLE_RESIDUALS = 2000
_MOST_CELLS_TO_DOUBLE = 2**16


@dataclass(frozen=True)
class Equations:
    """The covariances of a cell and its lags. Row and column 0 are the cell's own.

    They give the Yule-Walker equations: Meyer, Jentsch and Kreiss (2016), equation (3.3).
    """

    order: int
    lags: Ints
    covariances: Floats
    shrunk: Floats
    """Times the share of a full lattice that has each lag: the divisor N, blind to empty cells."""
    pairs: Floats

    @classmethod
    def of(cls, field: Field, order: int) -> "Equations":
        shape = np.array(field.values.shape)
        orders = np.where(shape > 1, order, 0)
        lags = half_plane(orders.tolist())
        cells = np.vstack([np.zeros_like(orders), lags])
        apart = cells[:, None] - cells
        at = tuple(np.moveaxis(apart, -1, 0))
        covariances, pairs = (each[at] for each in autocovariances(field, (2 * orders).tolist()))
        shrunk = covariances * (1 - np.abs(apart) / shape).prod(axis=-1)
        return cls(order, lags, covariances, shrunk, pairs)

    @property
    def supported(self) -> bool:
        return bool(self.pairs.min() >= LEAST_PAIRS)


@dataclass(frozen=True)
class YuleWalker:
    """x[t] = sum of coefficients * x[t - lags] + noise, for a standardised field.

    Attributes
    ----------
    order : int
    lags : ndarray of int, shape (lags, axes)
    coefficients : ndarray of shape (lags,)
    covariances : ndarray of shape (1 + lags, 1 + lags)
        Those that were solved. Row and column 0 are the cell's own.
    radius : float
        The factor by which a shock dies away per cell, at its slowest.
    fallback : str or None
        What was done because the plain fit failed, if it did.

    Examples
    --------
    >>> fit = fit_yule_walker(Field.of(np.random.default_rng(0).normal(size=(20, 20))), order=1)
    >>> fit.coefficients.shape, fit.radius < 1, fit.fallback
    ((4,), True, None)
    """

    order: int
    lags: Ints
    coefficients: Floats
    covariances: Floats
    radius: float
    fallback: str | None

    @property
    def noise_variance(self) -> float:
        return float(self.covariances[0, 0] - self.coefficients @ self.covariances[0, 1:])

    @property
    def margin(self) -> int:
        """The cells over which a shock falls to 1%, and at least 10."""
        return max(10, int(np.ceil(np.log(0.01) / np.log(max(self.radius, 0.5)))))


def fit_yule_walker(field: Field, order: int | None = None) -> YuleWalker:
    """The fit of the given order, by default the best, or the first stable one to fall back on."""
    if order is not None and order < 1:
        raise ValueError(f"order is at least 1, not {order}")
    nested = _nested_equations(field, order)
    if order is None:
        nested = nested[: 1 + int(np.argmin([_criterion(field, each) for each in nested]))]
    for equations, covariances, remedy in _attempts(nested):
        steps = [f"order lowered from {len(nested)}"] if equations.order < len(nested) else []
        if fit := solve_equations(field, equations, covariances, ", ".join(steps + remedy) or None):
            return fit
    raise UnsuitableLatticeError("no stable autoregression fits it; try a coarser grid.shape")


def _nested_equations(field: Field, order: int | None) -> list[Equations]:
    """The equations of order 1 up to the one given, or to the highest that the pairs support."""
    highest = order or _HIGHEST_ORDER[sum(n > 1 for n in field.values.shape)]
    candidates = (Equations.of(field, each) for each in range(1, highest + 1))
    nested = list(takewhile(lambda each: each.supported, candidates))
    if len(nested) < (order or 1):
        raise UnsuitableLatticeError(
            f"an autoregression of order {order or 1} needs {LEAST_PAIRS} pairs of cells with "
            f"values at each of its lags; try {'a lower order' if nested else 'another grid.shape'}"
        )
    return nested


def _criterion(field: Field, equations: Equations) -> float:
    """Akaike's, over the pairs. Shrunk covariances keep a nearly singular fit from winning."""
    size, pairs = len(equations.lags), equations.pairs[0, 1:].mean()
    fit = solve_equations(field, equations, equations.shrunk)
    if fit is None or size * _PAIRS_PER_COEFFICIENT > pairs:
        return np.inf
    return float(np.log(fit.noise_variance) + 2 * size / pairs)


def _attempts(nested: list[Equations]) -> Iterator[tuple[Equations, Floats, list[str]]]:
    for equations in reversed(nested):
        yield equations, equations.covariances, []
        yield equations, equations.shrunk, ["covariances shrunk"]
    first = nested[0]
    for ridge in _RIDGES:
        ridged = (first.shrunk + ridge * np.eye(len(first.shrunk))) / (1 + ridge)
        yield first, ridged, ["covariances shrunk", f"ridge of {ridge:g}"]


def solve_equations(
    field: Field, equations: Equations, covariances: Floats, fallback: str | None = None
) -> YuleWalker | None:
    """None if indefinite, unstable, or so nearly unstable that its memory dwarfs the lattice."""
    if np.linalg.eigvalsh(covariances)[0] <= 1e-10:
        return None
    coefficients = np.linalg.solve(covariances[1:, 1:], covariances[0, 1:]).astype(np.float64)
    radius = root_radius(equations.lags, coefficients)
    fit = YuleWalker(equations.order, equations.lags, coefficients, covariances, radius, fallback)
    return fit if radius < 1 and fit.margin <= max(100, 2 * max(field.values.shape)) else None


def root_radius(lags: Ints, coefficients: Floats) -> float:
    """The factor by which a shock dies away per cell, at its slowest. Below 1 is stable.

    The recursion along the last axis is checked first, then that along each earlier axis at
    every frequency of the later ones.

    >>> round(root_radius(np.array([[0, 1], [1, 0]]), np.array([0.5, 0.3])), 6)
    0.6
    """
    radius = 0.0
    for axis in reversed(range(lags.shape[1])):
        within = ~lags[:, :axis].any(axis=1)
        if radius < 1 and lags[within, axis].any():
            radius = max(radius, _largest_root(lags[within, axis:], coefficients[within]))
    return radius


def _largest_root(lags: Ints, coefficients: Floats) -> float:
    """Of the polynomials in the first axis, as eigenvalues of their companion matrices."""
    angles = np.array(list(product(*(_ANGLES if axis.any() else [0.0] for axis in lags.T[1:]))))
    angles = angles[len(angles) // 2 :]  # The other half has the conjugate roots.
    order = int(lags[:, 0].max())
    terms = coefficients * np.exp(-1j * (angles @ lags[:, 1:].T))
    by_power = terms @ (lags[:, :1] == np.arange(order + 1))
    companions = np.tile(np.eye(order, k=-1, dtype=complex), (len(angles), 1, 1))
    companions[:, 0] = by_power[:, 1:] / (1 - by_power[:, :1])
    return float(np.abs(np.linalg.eigvals(companions)).max())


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

    @cached_property
    def drawn_shape(self) -> tuple[int, ...]:
        """The shape of the torus. One with room for two lattices a side wastes no margin."""
        margin, doubled = self.fit.margin, self.observed.size <= _MOST_CELLS_TO_DOUBLE
        return tuple(
            fft.next_fast_len(2 * max(n, margin) if doubled else n + margin, True) if n > 1 else 1
            for n in self.observed.shape
        )

    @property
    def drawn_together(self) -> int:
        return math.prod(lattices_along(self.drawn_shape, self.observed.shape))

    @cached_property
    def _single(self) -> tuple[Singles, NDArray[np.complex64]]:
        return table_of(self.residuals), self._transfer.astype(np.complex64)

    @cached_property
    def _transfer(self) -> NDArray[np.complex128]:
        weights = np.zeros(self.drawn_shape)
        weights[tuple(self.fit.lags.T)] = self.fit.coefficients
        return np.asarray(1 / (1 - fft.rfftn(weights)))

    def correlations(self, lags: Ints) -> Floats:
        """The fitted model's own, which in two dimensions are not those that it was fitted to."""
        covariances = fft.irfftn(np.abs(self._transfer) ** 2, self.drawn_shape)
        return np.asarray(covariances[tuple(lags.T)] / covariances.flat[0])

    def respond(self, noise: Floats | Singles) -> Floats:
        """The fields that a batch of noise on the torus drives.

        This solves the recursion of Meyer, Jentsch and Kreiss (2016), equation (2.4), by FFT.
        """
        axes = range(1, noise.ndim)
        transform = fft.rfftn(noise, axes=axes)
        transform *= self._single[1] if noise.dtype == np.float32 else self._transfer
        return np.asarray(fft.irfftn(transform, self.drawn_shape, axes=axes, overwrite_x=True))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        tori = -(-count // self.drawn_together)
        noise = resample(self._single[0], (tori, *self.drawn_shape), random)
        fields = corners(self.respond(noise), self.observed.shape)[:count]
        return np.asarray(fields + self._gaps)

    @cached_property
    def _gaps(self) -> Singles:
        return np.where(self.observed, 0, np.nan).astype(np.float32)


def _residuals(field: Field, fit: YuleWalker) -> Floats:
    """At cells with all their lags; where cells are empty, also at the fullest of the others."""
    border = np.abs(fit.lags).max(axis=0)
    lattice = field.with_gaps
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
