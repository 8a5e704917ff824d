"""The half-plane autoregression of Gupta (2018): its order, and its spectrum with intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import fft, special

from haarcast.arrays import Bools, Floats, Ints
from haarcast.lattice.field import Field, UnsuitableLatticeError, half_plane
from haarcast.lattice.lag_products import AvailablePairs, CompleteCells
from haarcast.lattice.spectra import Band, HalfPlaneModel, torus_around

_HIGHEST_ORDER = {1: 12, 2: 4, 3: 2}
_CELLS_PER_COEFFICIENT = 4
_DAMPINGS = (1, 0.999, 0.997, 0.99, 0.98, 0.96, 0.93, 0.9, 0.8, 0.6, 0.3, 0)
_DRAWS = 64
_CELLS_AT_ONCE = 2**17

LagProducts = CompleteCells | AvailablePairs
Criterion = Literal["fpe", "fpe_covariances", "fpe_mean", "bic"]


@dataclass(frozen=True)
class Autoregression:
    """A fitted half-plane autoregression, from `fit_autoregression`.

    Attributes
    ----------
    model : HalfPlaneModel
    order : int
    criteria : dict
        By order tried and then by criterion, in the data's units squared.
    cells : float
        The cells regressed, or the pairs per lag.
    damping : float
        What the coefficients were multiplied by to make the model stationary; normally 1.
    estimator : {"least_squares", "pairs"}
    covariance : ndarray of shape (1 + lags, 1 + lags)
        Of the log innovation variance, followed by the coefficients.

    Examples
    --------
    >>> fit = fit_autoregression(np.random.default_rng(0).normal(size=(20, 30)), order=1)
    >>> fit.estimator, fit.model.lags.shape, fit.covariance.shape
    ('least_squares', (4, 2), (5, 5))
    """

    model: HalfPlaneModel
    order: int
    criteria: dict[int, dict[Criterion, float]]
    cells: float
    damping: float
    _field: Field
    _source: LagProducts

    @property
    def estimator(self) -> str:
        return "least_squares" if isinstance(self._source, CompleteCells) else "pairs"

    @cached_property
    def covariance(self) -> Floats:
        """Of the log innovation variance, followed by the coefficients."""
        lags, phi = self.model.lags, self.model.coefficients
        if isinstance(self._source, AvailablePairs):
            return _simulated_covariance(self.model, self._field.observed)
        covariance = np.zeros((len(lags) + 1,) * 2)
        covariance[0, 0] = max(self._source.kurtosis(lags, phi) - 1, 0) / self.cells
        noise = self.model.variance / self._field.sd**2 / (self.cells - len(lags))
        products = self._source.products(lags)[1:, 1:]
        covariance[1:, 1:] = noise * np.linalg.inv(products + 1e-10 * np.eye(len(lags)))
        return covariance

    def band(self, frequencies: Sequence[Floats], level: float = 0.95) -> Band:
        """The spectrum with pointwise intervals.

        They come from the delta method, since those of Gupta (2018), Theorem 4.2, cover too little.

        Parameters
        ----------
        frequencies : sequence of ndarray, of shapes (m1,), ..., (md,)
            Radians per cell along each of the lattice's axes.
        level : float
            The intervals' nominal coverage.

        Returns
        -------
        Band
            Of shape (m1, ..., md).

        Examples
        --------
        >>> fit = fit_autoregression(np.random.default_rng(0).normal(size=(20, 30)))
        >>> fit.band([np.linspace(0, np.pi, 5), np.linspace(-np.pi, np.pi, 9)]).lower.shape
        (5, 9)
        """
        points = np.stack(np.meshgrid(*frequencies, indexing="ij"), axis=-1)
        waves = np.exp(-1j * (points @ self.model.lags.T))
        slopes = 2 * (waves / self.model.transfer(frequencies)[..., None]).real
        slopes = np.insert(slopes, 0, 1, axis=-1)
        sd = np.sqrt(np.maximum(((slopes @ self.covariance) * slopes).sum(axis=-1), 0))
        factor = np.exp(np.minimum(special.ndtri((1 + level) / 2) * sd, 30))
        estimate = self.model.at(frequencies)
        return Band(estimate, estimate / factor, estimate * factor)


def fit_autoregression(
    lattice: Floats,
    order: int | None = None,
    criterion: Criterion = "fpe",
    mean: float | None = None,
) -> Autoregression:
    """Regress each cell on its half-plane: Gupta (2018), equation (2.9).

    Where empty cells leave least squares too few rows, correlations of pairs stand in.

    Parameters
    ----------
    lattice : ndarray of shape (n1, ..., nd)
        1 to 3 dimensions, with NaN in empty cells.
    order : int, optional
        The reach in cells along each axis. By default the criterion chooses it.
    criterion : {"fpe", "fpe_covariances", "fpe_mean", "bic"}
    mean : float, optional
        The process's mean, if known. Estimating it lowers the spectrum near frequency 0.

    Returns
    -------
    Autoregression

    Raises
    ------
    UnsuitableLatticeError
        With fewer than 12 values, all equal ones, or under 4 pairs for each coefficient.

    Examples
    --------
    >>> from scipy.signal import lfilter
    >>> series = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=2000))
    >>> fit_autoregression(series, criterion="bic").model.coefficients.round(1)
    array([0.6])
    """
    field = _centred(Field.of(lattice, least_cells=12), mean)
    if order is not None and order < 1:
        raise ValueError("an order is at least 1")
    highest = _HIGHEST_ORDER[sum(n > 1 for n in lattice.shape)]
    tried = [order] if order else range(1, highest + 1)
    source, lags = _products_for(
        field, {p: half_plane(_orders_by_axis(p, lattice.shape)) for p in tried}
    )
    table = _compare(source, lags, field.sd**2)
    order = min(table, key=lambda p: table[p][criterion])
    model, damping = _stationary(source.products(lags[order]), lags[order], lattice.shape)
    model = replace(model, variance=model.variance * field.sd**2)
    return Autoregression(model, order, table, source.count(model.lags), damping, field, source)


def _centred(field: Field, mean: float | None) -> Field:
    if mean is None:
        return field
    sd = float(np.hypot(field.sd, field.mean - mean))
    values = field.observed * (field.sd * field.values + field.mean - mean) / sd
    return Field(values, field.observed, mean, sd)


def _orders_by_axis(order: int, shape: Sequence[int]) -> list[int]:
    """A short axis takes a lower order, and an axis of one cell none."""
    return [min(order, (n + 1) // 3) for n in shape]


def _products_for(field: Field, lags: dict[int, Ints]) -> tuple[LagProducts, dict[int, Ints]]:
    """Least squares, unless gaps leave it too few cells; and the orders that the data support."""
    reach, values = lags[max(lags)].max(axis=0), np.count_nonzero(field.observed)
    cells = CompleteCells(field, reach)
    supported = _supported(cells, lags, least=0 if field.complete else values / 4)
    if len(supported) >= min(len(lags), 1 if field.complete else 2):
        return cells, supported
    pairs = AvailablePairs(field.values, field.observed, reach)
    if supported_by_pairs := _supported(pairs, lags, least=0):
        return pairs, supported_by_pairs
    lowest = lags[min(lags)]
    raise UnsuitableLatticeError(
        f"it has {pairs.count(lowest):.0f} pairs of neighbouring values per lag, and an"
        f" autoregression of order {min(lags)} needs {_CELLS_PER_COEFFICIENT * len(lowest)};"
        " try another shape of lattice"
    )


def _supported(source: LagProducts, lags: dict[int, Ints], least: float) -> dict[int, Ints]:
    return {
        order: each
        for order, each in lags.items()
        if source.count(each) >= max(least, _CELLS_PER_COEFFICIENT * len(each))
    }


def _compare(
    source: LagProducts, lags: dict[int, Ints], scale: float
) -> dict[int, dict[Criterion, float]]:
    table = {}
    for (order, each), (products, cells) in zip(
        lags.items(), source.comparable(list(lags.values())), strict=True
    ):
        variance = scale * _solve(products, each).variance
        table[order] = criteria(variance, cells, each.max(axis=0).tolist())
    return table


def _solve(products: Floats, lags: Ints, damping: float = 1) -> HalfPlaneModel:
    phi = damping * np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-12)[0]
    weights = np.r_[1, -phi]
    # The floor is for data without noise, such as a plane.
    return HalfPlaneModel(lags, phi, max(float(weights @ products @ weights), 1e-10))


def _stationary(products: Floats, lags: Ints, shape: Sequence[int]) -> tuple[HalfPlaneModel, float]:
    """Trends can give a fit that is unstable or has far more variance than the data: damp it."""
    side = {1: 4096, 2: 256, 3: 48}[sum(n > 1 for n in shape)]
    midpoints = [
        (np.arange(side) + 0.5) * 2 * np.pi / side if n > 1 else np.zeros(1) for n in shape
    ]
    for damping in _DAMPINGS:
        model = _solve(products, lags, damping)
        spectrum = model.at(midpoints)
        # Kolmogorov's formula gives back the innovation variance only if the model is stable.
        stable = np.log(spectrum / model.variance).mean() > -0.01
        if stable and spectrum.mean() < 1.5 and model.variance > 1e-8:
            break
    return model, damping


def _simulated_covariance(model: HalfPlaneModel, observed: Bools) -> Floats:
    """Refit to fields drawn from the model with the same gaps, on a large lattice's middle part."""
    mask, rng = _middle(observed), np.random.default_rng(0)
    torus, crop = torus_around(mask.shape), tuple(slice(n) for n in mask.shape)
    gain, fits = np.sqrt(model.spectrum(torus).values / model.variance), []
    step, axes = max(_CELLS_AT_ONCE // math.prod(torus), 1), tuple(range(1, mask.ndim + 1))
    for done in range(0, _DRAWS, step):
        noise = rng.standard_normal((min(step, _DRAWS - done), *torus))
        draws = fft.irfftn(fft.rfftn(noise, axes=axes) * gain, torus, axes)[:, *crop]
        draws = (draws - draws.mean(axes, where=mask, keepdims=True)) * mask
        sds = draws.std(axes, where=mask, keepdims=True)
        products = AvailablePairs(draws / sds, mask, model.lags.max(axis=0)).products(model.lags)
        phi = np.linalg.solve(products[:, 1:, 1:], products[:, 1:, :1])[..., 0]
        variance = products[:, 0, 0] - np.vecdot(phi, products[:, 0, 1:])
        fits.append(np.c_[np.log(variance * sds.ravel() ** 2), phi])
    return np.asarray(np.cov(np.vstack(fits).T) * mask.sum() / observed.sum())


def _middle(observed: Bools) -> Bools:
    """The smallest of some boxes, centred on the values, that holds 4,000 of them or all."""
    centre = [int(np.median(index)) for index in np.nonzero(observed)]
    half, needed = 8, min(4000, np.count_nonzero(observed))
    while (
        box := observed[tuple(slice(max(c - half, 0), c + half) for c in centre)]
    ).sum() < needed:
        half += half // 2
    return box


def coefficient_count(orders: Sequence[int]) -> int:
    """Gupta (2018), equation (2.8), for lags that reach equally far both ways."""
    return math.prod(2 * order + 1 for order in orders) // 2


def covariance_count(orders: Sequence[int]) -> int:
    """An upper bound on the autocovariances that a fit draws on: Gupta (2018), equation (2.10)."""
    first, *others = (order for order in orders if order)
    return ((2 * first + 1) * math.prod(4 * order + 1 for order in others) + 1) // 2


def criteria(variance: float, cells: float, orders: Sequence[int]) -> dict[Criterion, float]:
    """Each is the residual variance times a penalty; infinite if the cells are too few for it.

    The three final prediction errors are those of Gupta (2018), equations (5.8) to (5.10).
    """
    coefficients, covariances = coefficient_count(orders), covariance_count(orders)

    def final_prediction_error(terms: float) -> float:
        return variance * (cells + terms) / (cells - terms) if cells > terms else math.inf

    return {
        "fpe": final_prediction_error(coefficients),
        "fpe_covariances": final_prediction_error(covariances),
        "fpe_mean": final_prediction_error((coefficients + covariances) / 2),
        "bic": variance * cells ** (coefficients / cells) if cells > coefficients else math.inf,
    }
