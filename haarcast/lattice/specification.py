"""Specification tests with p-values calibrated by simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.lattice.battery import TESTS, Battery, Departure
from haarcast.lattice.models import Model
from haarcast.lattice.whittle import DRAWS, WhittleFit, fit_whittle
from haarcast.optimisation import Estimate

Seed = int | Sequence[int]


@dataclass(frozen=True)
class Diagnosis:
    """A fit's estimates, and each test's statistic and p-value by name."""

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
        return cls(fit, Battery.of(fit, departure), partial(fit.view.simulate, fit.theta))

    @classmethod
    def of_residuals(cls, means: Floats, counts: Ints) -> "Specification":
        """That cell means of `counts` standardised residuals are independent about one level.

        Draws flip the cells' signs, so each cell may have its own variance and tails.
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
            self.fit.estimates(shifts),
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
    """Fit a model and test it. `departure` is what the directional test looks for.

    >>> walk = np.random.default_rng(0).standard_normal((20, 30)).cumsum(axis=0)
    >>> check_model(walk, "white_noise").p_values["portmanteau"]
    0.005
    """
    specification = Specification.of(fit_whittle(lattice, model), departure)
    return specification.conclude(specification.draw(draws, seed))


def check_residuals(means: Floats, counts: Ints, draws: int = DRAWS, seed: Seed = 0) -> Diagnosis:
    """Test cell means of standardised residuals, as from `Grid.means`, for spatial structure."""
    specification = Specification.of_residuals(means, counts)
    return specification.conclude(specification.draw(draws, seed))


def _flip_signs(fit: WhittleFit, bias: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Periodograms of the scores with random signs, each less its own part along `bias`."""
    scores = (fit.field.values + fit.field.mean / fit.field.sd) * fit.field.observed
    flipped = np.where(rng.random((count, *scores.shape)) < 0.5, scores, -scores)
    along = np.tensordot(flipped, bias, scores.ndim)
    return fit.view.periodograms(flipped - np.multiply.outer(along, bias))
