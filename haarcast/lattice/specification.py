"""Specification tests with p-values calibrated by simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.lattice.battery import TESTS, Battery, Departure
from haarcast.lattice.expectation import Mirrored
from haarcast.lattice.models import Model
from haarcast.lattice.noise import normals
from haarcast.lattice.whittle import DRAWS, WhittleFit, fit_whittle
from haarcast.optimisation import Estimate

Seed = int | Sequence[int]


@dataclass(frozen=True)
class Diagnosis:
    """The result of `check_model` or `check_residuals`.

    Attributes
    ----------
    estimates : list of Estimate
        The variance, then each coefficient, from `WhittleFit.efficient`.
    statistics, p_values : dict of str to float
        By test. A p-value is at least 1 / (draws + 1).

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(12, 12))
    >>> list(check_model(noise, "white_noise", draws=19).p_values)
    ['kolmogorov_smirnov', 'cramer_von_mises', 'smooth', 'directional', 'portmanteau']
    """

    estimates: list[Estimate]
    statistics: dict[str, float]
    p_values: dict[str, float]


@dataclass(frozen=True)
class Specification:
    """A null hypothesis ready to test. Batches of `draw` may run anywhere, in any order."""

    fit: WhittleFit
    battery: Battery
    simulate: Callable[[int, np.random.Generator], Floats]
    """Gives so many periodograms under the hypothesis."""

    @classmethod
    def of(cls, fit: WhittleFit, departure: Departure | None = None) -> "Specification":
        """That the lattice comes from the fitted model."""
        if isinstance(fit.sampling, Mirrored):
            raise ValueError("the tests need the fit that `fit_whittle` gives, with its taper")
        return cls(fit, Battery.of(fit, departure), partial(fit.sampling.simulate, fit.theta))

    @classmethod
    def of_residuals(cls, means: Floats, counts: Ints) -> "Specification":
        """That cell means of `counts` standardised residuals are independent about one level.

        Draws flip the cells' signs, so each cell may have its own variance and kurtosis.
        """
        if means.shape != counts.shape or ((counts > 0) == np.isnan(means)).any():
            raise ValueError("counts must be positive exactly where means has a value")
        # A common bias goes first, or it would pass for structure wherever counts are high.
        level = np.nansum(means * counts) / max(counts.sum(), 1)
        roots = np.sqrt(counts.squeeze())
        fit = fit_whittle((means - level).squeeze() * roots, Model(), debiased=True)
        return cls(fit, Battery.of(fit), partial(_flip_signs, fit, roots / np.linalg.norm(roots)))

    @property
    def statistics(self) -> Floats:
        """The lattice's own, in the order of `TESTS`."""
        return np.asarray(self.battery.statistics(self.fit.periodogram)[0])

    def draw(self, draws: int, seed: Seed = 0) -> Floats:
        """A row for each draw: its statistics, then the shifts it would give the estimates."""
        if draws < 1:
            raise ValueError("draws must be at least 1")
        rng = np.random.default_rng(seed)
        chunks = (self.simulate(count, rng) for count in self.fit.chunks(draws))
        return np.vstack([np.c_[self.battery.statistics(c), self.fit.shifts(c)] for c in chunks])

    def conclude(self, drawn: Floats) -> Diagnosis:
        """Rank the lattice's statistics among the rows that `draw` gave."""
        null, shifts = np.split(drawn, [len(TESTS)], axis=1)
        observed = self.statistics
        as_large = (np.abs(null) >= np.abs(observed) * (1 - 1e-9)).sum(axis=0)
        return Diagnosis(
            self.fit.efficient().estimates(shifts),
            dict(zip(TESTS, observed.tolist(), strict=True)),
            dict(zip(TESTS, ((1 + as_large) / (1 + len(null))).tolist(), strict=True)),
        )


def check_model(
    lattice: Floats,
    model: Model | str,
    draws: int = DRAWS,
    seed: Seed = 0,
    departure: Departure | None = None,
) -> Diagnosis:
    """Fit a model and test it, after Hidalgo (2007), sections 4 and 5.

    Parameters
    ----------
    lattice : ndarray of shape (n1, ..., nd)
        1 to 3 dimensions, with NaN in empty cells.
    model : Model or str
        A name is passed to `Model.named`.
    draws : int
        The simulations behind each p-value.
    seed : int or sequence of int
    departure : callable, optional
        The change in log spectrum that the directional test seeks. It maps radians of shape
        (frequencies, d) to shape (frequencies,), and must be even and periodic.

    Returns
    -------
    Diagnosis

    Raises
    ------
    UnsuitableLatticeError
        As `fit_whittle` does.

    Examples
    --------
    >>> walk = np.random.default_rng(0).standard_normal((20, 30)).cumsum(axis=0)
    >>> check_model(walk, "white_noise").p_values["portmanteau"]
    0.005
    """
    specification = Specification.of(fit_whittle(lattice, model), departure)
    return specification.conclude(specification.draw(draws, seed))


def check_residuals(means: Floats, counts: Ints, draws: int = DRAWS, seed: Seed = 0) -> Diagnosis:
    """Test gridded residuals for spatial structure. Cells may differ in count and variance.

    Parameters
    ----------
    means : ndarray of shape (n1, ..., nd)
        Cell means of standardised residuals, with NaN in empty cells, as from `Grid.means`.
    counts : ndarray of int, shape (n1, ..., nd)
        The residuals in each cell.
    draws : int
        The random flips of the cells' signs behind each p-value.
    seed : int or sequence of int

    Returns
    -------
    Diagnosis
        A positive `directional` statistic means that neighbours tend to share their sign.

    Examples
    --------
    >>> missed = np.random.default_rng(0).normal(size=(16, 16)) + np.linspace(-2, 2, 16)[:, None]
    >>> check_residuals(missed, np.ones((16, 16), int)).p_values["directional"]
    0.005
    """
    specification = Specification.of_residuals(means, counts)
    return specification.conclude(specification.draw(draws, seed))


def _flip_signs(fit: WhittleFit, bias: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Periodograms of the scores with random signs, each less its own part along `bias`."""
    scores = (fit.field.values + fit.field.mean / fit.field.sd) * fit.field.observed
    scores, bias = scores.astype(np.float32), bias.astype(np.float32)
    flipped = np.copysign(scores, normals((count, *scores.shape), rng))
    along = np.tensordot(flipped, bias, scores.ndim)
    return fit.sampling.periodograms(flipped - np.multiply.outer(along, bias))
