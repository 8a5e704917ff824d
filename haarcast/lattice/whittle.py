"""Whittle fits: tapered or mirrored on a complete lattice, and debiased where cells are empty."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import fft

from haarcast.arrays import Bools, Floats
from haarcast.lattice.expectation import Frequencies, Masked, Mirrored, Tapered
from haarcast.lattice.field import Field, UnsuitableLatticeError
from haarcast.lattice.models import SEARCH_LIMIT, Model
from haarcast.lattice.spectra import taper_factor
from haarcast.optimisation import Estimate, minimise

Sampling = Tapered | Mirrored | Masked

DRAWS = 199
_LEAST_CELLS = 30
_LEAST_PAIRS = 15
_CELLS_AT_ONCE = 2**17
_FAR_STARTS = (2.0, 3.0, SEARCH_LIMIT)


@dataclass(frozen=True)
class WhittleFit:
    """A parametric spectrum fitted to a lattice, from `fit_whittle`.

    Attributes
    ----------
    theta : ndarray of shape (coefficients,)
        In the order of `Model.names`.
    at_bound : ndarray of bool, shape (coefficients,)
    variance : float
        The factor before the model's spectrum, in the data's units squared.
    periodogram : ndarray of shape (1, n1, ..., nd // 2 + 1)
        Of the standardised lattice, on the grid of `rfftn`, as a batch of one.
    field : Field
        The standardised lattice.
    sampling : Tapered, Mirrored or Masked
        How the cells are weighted, and so what periodogram the model expects.

    Examples
    --------
    >>> fit = fit_whittle(np.random.default_rng(0).normal(size=(20, 30)), "sar")
    >>> fit.theta.shape, fit.periodogram.shape
    ((1,), (1, 20, 16))
    """

    field: Field
    sampling: Sampling
    theta: Floats
    at_bound: Bools

    @cached_property
    def periodogram(self) -> Floats:
        """Of the standardised field, as a batch of one."""
        return self.sampling.periodograms(self.field.values[None])

    @property
    def variance(self) -> float:
        """The factor before the model's spectrum, in the data's units squared."""
        frequencies = self.sampling.frequencies
        ratios = frequencies.pick(self.periodogram) / self.expected_at(frequencies)[0]
        return float(ratios.mean()) * self.field.sd**2

    def efficient(self) -> "WhittleFit":
        """Fit the model again without the taper, which the tests need and the estimates do not.

        The new fit compares the lattice's cosine transform with its exact variances. That cannot
        tell a lag from its mirror image, so a model that does keeps its tapered fit.
        """
        model = self.sampling.torus.model
        if not (isinstance(self.sampling, Tapered) and model.is_mirror_symmetric):
            return self
        return _fitted(self.field, Mirrored(model, self.field.values.shape))

    def expected_at(self, frequencies: Frequencies) -> tuple[Floats, Floats]:
        """The expected periodogram for unit variance; and 1 beside its logarithm's gradient."""
        expected = frequencies.pick(self._expected)
        return expected[0], (expected / expected[0]).T

    def shifts(self, periodograms: Floats) -> Floats:
        """One scoring step from this fit for each simulated periodogram: log variance, theta."""
        return np.asarray(self.sampling.frequencies.pick(periodograms) @ self._scoring)

    def chunks(self, draws: int) -> Iterator[int]:
        """Counts of draws that are small enough to stay in the processor's cache."""
        together = self.sampling.drawn_together if isinstance(self.sampling, Masked) else 1
        most = max(1, _CELLS_AT_ONCE // self.field.values.size // together) * together
        return (min(most, draws - done) for done in range(0, draws, most))

    def estimates(self, shifts: Floats | None = None) -> list[Estimate]:
        """The variance, then each coefficient, with standard errors.

        Parameters
        ----------
        shifts : ndarray of shape (draws, 1 + coefficients), optional
            Simulated scoring steps, whose spread gives the standard errors under a mask. They
            are drawn here unless given.

        Returns
        -------
        list of Estimate
            Standard errors are NaN at a bound, or where coefficients cannot be told apart.

        Examples
        --------
        >>> fit = fit_whittle(np.random.default_rng(0).normal(size=(20, 30)), "sar")
        >>> [each.name for each in fit.estimates()]
        ['variance', 'ar']
        """
        variances = self._gaussian_variances(shifts)
        variances[0] += self._excess_kurtosis() * taper_factor(self.sampling.weights) / self._size
        values = np.r_[self.variance, self.theta]
        errors = np.sqrt(variances) * np.r_[values[0], np.ones(len(self.theta))]
        names = ["variance", *self.sampling.torus.model.names]
        rows = zip(names, values, errors, np.r_[False, self.at_bound], strict=True)
        return [Estimate(n, float(v), float(e), bool(edge)) for n, v, e, edge in rows]

    @property
    def _size(self) -> int:
        return self.field.values.size

    @cached_property
    def _expected(self) -> Floats:
        return self.sampling.expected(self.theta)

    @cached_property
    def _scoring(self) -> Floats:
        expected, design = self.expected_at(self.sampling.frequencies)
        return np.asarray(np.linalg.pinv(design).T / expected[:, None])

    def _gaussian_variances(self, shifts: Floats | None) -> Floats:
        """NaN at a bound, or where the parameters cannot be told apart."""
        design = self.expected_at(self.sampling.frequencies)[1]
        if self.at_bound.any() or np.linalg.cond(design) > 1e6:
            return np.full(design.shape[1], np.nan)
        if isinstance(self.sampling, Tapered):
            return taper_factor(self.sampling.weights) * np.diag(np.linalg.inv(design.T @ design))
        if isinstance(self.sampling, Mirrored):
            return np.asarray(2 * np.diag(np.linalg.inv(design.T @ design)))
        if shifts is None:
            rng = np.random.default_rng(0)
            draws = (self.sampling.simulate(self.theta, count, rng) for count in self.chunks(DRAWS))
            shifts = np.vstack([self.shifts(each) for each in draws])
        return np.asarray(shifts.var(axis=0, ddof=1))

    def _excess_kurtosis(self) -> float:
        """The noise's, at least 0. It is read from neighbours' differences, which a mask allows."""
        lattice, torus = self.field.with_gaps, self.sampling.torus
        steps = [np.diff(lattice, axis=axis) for axis in range(lattice.ndim)]
        axis = int(np.argmax([np.isfinite(each).sum() for each in steps]))
        weights = fft.irfftn(np.sqrt(torus.spectrum(self.theta)[0]), torus.shape)
        weights -= np.roll(weights, 1, axis)
        squares, shares = steps[axis] ** 2, weights**2
        kurtosis = np.nanmean(squares**2) / max(np.nanmean(squares) ** 2, 1e-300)
        return max(0.0, float((kurtosis - 3) * shares.sum() ** 2 / (shares**2).sum()))


def fit_whittle(
    lattice: Floats, model: Model | str, theta: Floats | None = None, debiased: bool = False
) -> WhittleFit:
    """Fit a parametric spectrum by the Whittle likelihood: Hidalgo (2007), section 3.

    Parameters
    ----------
    lattice : ndarray of shape (n1, ..., nd)
        1 to 3 dimensions, with NaN in empty cells. Axes of length 1 are dropped.
    model : Model or str
        A name is passed to `Model.named`.
    theta : ndarray of shape (coefficients,), optional
        Hold the coefficients at these values, and fit only the variance.
    debiased : bool
        Compare the untapered periodogram with its exact mean, as is always done where cells
        are empty.

    Returns
    -------
    WhittleFit

    Raises
    ------
    UnsuitableLatticeError
        With fewer than 30 values, all equal ones, or too few neighbours or frequencies.

    Examples
    --------
    >>> from scipy.signal import lfilter
    >>> series = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=4000))
    >>> fit_whittle(series, "car").theta.round(2)  # Truly 0.6 / (1 + 0.6 ** 2).
    array([0.44])
    """
    field = Field.of(np.atleast_1d(np.squeeze(np.asarray(lattice, np.float64))), _LEAST_CELLS)
    if isinstance(model, str):
        model = Model.named(model, field.values.ndim)
    _check_suitable(field.observed, len(model.names))
    masked = debiased or not field.complete
    sampling = Masked(model, field.observed) if masked else Tapered(model, field.values.shape)
    if theta is None:
        return _fitted(field, sampling)
    theta = np.asarray(theta, np.float64)
    if theta.shape != (len(model.names),):
        raise ValueError(f"theta needs one value for each of {model.names}")
    return WhittleFit(field, sampling, theta, np.zeros(len(theta), np.bool_))


def _fitted(field: Field, sampling: Sampling) -> WhittleFit:
    model = sampling.torus.model
    if not model.factors:
        return WhittleFit(field, sampling, np.zeros(0), np.zeros(0, np.bool_))
    observed = sampling.frequencies.pick(sampling.periodograms(field.values[None]))[0]
    free = _search(sampling, observed)
    return WhittleFit(field, sampling, model.parameters(free)[0], model.at_bound(free))


def _check_suitable(observed: Bools, parameters: int) -> None:
    if Frequencies.rectangle(observed.shape).positions.size < 4 * (parameters + 2) or (
        min(observed.shape) < 3
    ):
        sides = " x ".join(map(str, observed.shape))
        raise UnsuitableLatticeError(f"{sides} cells give too few frequencies to test a model")
    along = (np.moveaxis(observed, axis, 0) for axis in range(observed.ndim))
    if (pairs := sum(int((each[1:] & each[:-1]).sum()) for each in along)) < _LEAST_PAIRS:
        raise UnsuitableLatticeError(
            f"it has {pairs} pairs of neighbouring cells with values, and {_LEAST_PAIRS} are "
            "needed; larger cells would give more"
        )


def _search(sampling: Sampling, observed: Floats) -> Floats:
    """The free coordinates that minimise the deviance."""
    if observed.mean() < 1e-20:
        raise UnsuitableLatticeError("its values do not vary at the frequencies that are fitted")
    model, deviance = sampling.torus.model, partial(_deviance, sampling, observed)
    bounds = [(-SEARCH_LIMIT, SEARCH_LIMIT)] * len(model.names)
    # In standard errors, as a longer first step can land where the deviance is flat, and stay.
    spread = np.full(len(bounds), 0.5 / np.sqrt(len(observed)))
    best = minimise(deviance, 0 * spread, bounds, spread)
    if isinstance(sampling, Masked):  # What a mask leaks can make a second minimum, further out.
        first = np.arange(len(bounds)) < len(model.factors[0].terms)
        for start in np.outer(_FAR_STARTS, first / first.sum()):
            if deviance(start, gradient=False)[0] < best.deviance:
                best = minimise(deviance, start, bounds, spread)
    return best.point


def _deviance(
    sampling: Sampling, observed: Floats, free: Floats, *, gradient: bool = True
) -> tuple[float, Floats]:
    """With the variance profiled out, and its gradient.

    Hidalgo (2007), equation (3.1), with the logarithm that its continuous form has.
    """
    theta, jacobian = sampling.torus.model.parameters(free)
    expected = sampling.frequencies.pick(sampling.expected(theta, gradient=gradient))
    ratios = observed / expected[0]
    value = len(observed) * np.log(ratios.mean()) + np.log(expected[0]).sum()
    slopes = expected[1:] @ ((1 - ratios / ratios.mean()) / expected[0])
    return 2 * float(value), 2 * slopes @ jacobian[: len(slopes)]
