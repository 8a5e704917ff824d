"""A family's rows as evidence about their latent values, by Gauss-Hermite quadrature."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.evidence import Evidence, Normal
from haarcast.observation.families.base import Family

KNEE_EVIDENCE = 8.0
"""The log likelihood that a knee must gain, so that a rate that is truly exponential gets none."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_LONGEST_STEP, _MOST_STEPS, _CLOSE = 2.0, 50, 0.1
"""Of Newton's search for a mode, which ends within that share of a standard deviation."""
_ROWS_FOR_PARAMETERS = 5_000
_LOWEST_KNEE = 4.0
"""A knee may lie at the mean rate over this."""


@dataclass(frozen=True)
class FamilyRows(Evidence):
    """Values of some family, each with its exposure or its trials."""

    family: Family
    value: Floats
    size: Floats

    def select(self, rows: Ints | Bools) -> Self:
        return replace(self, value=self.value[rows], size=self.size[rows])

    @property
    def sides(self) -> Ints:
        return self.family.sides(self.value, self.size)

    def first_guess(self) -> Normal:
        latent = self.family.latent(self.family.rough_linear(self.value, self.size))
        return Normal(latent, 1 / self._derivatives(latent)[1])

    def posterior(self, prior: Normal) -> Normal:
        latent, weights, _ = self._nodes(prior)
        mean = (weights * latent).sum(axis=0)
        return Normal(mean, (weights * (latent - mean) ** 2).sum(axis=0))

    def draw(self, prior: Normal, chance: Floats) -> Floats:
        """The posterior is taken to be normal."""
        mean, variance = self.posterior(prior)
        return np.asarray(mean + np.sqrt(variance) * ndtri(chance))

    def expected(self, prior: Normal) -> Floats:
        """Give each row's mean in the source's units."""
        return self.size * self.family.mean_rate(prior)[0]

    def deviances(self, prior: Normal) -> Floats:
        """Give each row's deviance from its mean, up to a term that the row alone sets."""
        linear = self.family.link(self.family.mean_rate(prior)[0])
        return -2 * self.family.log_kernel(self.value, linear, self.size)

    def log_densities(self, prior: Normal) -> Floats:
        """Give each value's log density, with its latent value integrated out."""
        return self.log_kernels(prior) + self.family.log_constant(self.value, self.size)

    def log_kernels(self, prior: Normal) -> Floats:
        """Give the part of that which depends on the prior."""
        return self._nodes(prior)[2]

    def refitted(self, cavities: Normal) -> tuple[Self, Normal]:
        """Find the dispersion, the power and any knee under which the cavities predict best."""
        some = np.arange(0, len(self.value), len(self.value) // _ROWS_FOR_PARAMETERS + 1)
        rows, priors = self.select(some), Normal(*(each[some] for each in cavities))
        search = _Search(rows, priors, float(cavities.mean.mean()))
        loss, point = search.run(search.start, bends=self.family.knee < math.inf)
        if self.family.may_bend and not point[_Search.BEND]:
            with_knee, other = search.run(point, bends=True)
            point = other if (loss - with_knee) * len(some) > KNEE_EVIDENCE else point
        return replace(self, family=search.family(point)), search.moved(cavities, point)

    def _derivatives(self, latent: Floats) -> tuple[Floats, Floats]:
        """Give the log density's slope in the latent value, and a positive measure of curvature."""
        family = self.family
        slope, curvature = family.derivatives(self.value, family.linear(latent), self.size)
        gain, bend = family.bend(latent)
        return slope * gain, curvature * gain**2 + np.maximum(slope * bend, 0.0)

    def _nodes(self, prior: Normal) -> tuple[Floats, Floats, Floats]:
        """Give nodes about each posterior's mode, their weights, and the log of the mean kernel."""
        mode = prior.mean.copy()
        for _ in range(_MOST_STEPS):
            slope, curvature = self._derivatives(mode)
            precision = curvature + 1 / prior.variance
            step = (slope - (mode - prior.mean) / prior.variance) / precision
            mode += step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            if (step**2 * precision).max(initial=0.0) < _CLOSE**2:
                break
        latent = mode + _NODES[:, None] / np.sqrt(precision)
        logs = self.family.log_kernel(self.value, self.family.linear(latent), self.size)
        logs += _LOG_WEIGHTS[:, None] - (latent - prior.mean) ** 2 / (2 * prior.variance)
        weights = np.exp(logs - (largest := logs.max(axis=0)))
        total = weights.sum(axis=0)
        return (
            latent,
            weights / total,
            largest + np.log(total / np.sqrt(prior.variance * precision)),
        )


@dataclass(frozen=True)
class _Search:
    """The search for a family's parameters, as a vector.

    The latent field would follow a new dispersion or knee only over many fits. So the cavities may
    shift, stretch and widen with them, which the first three entries do. The fourth is the mean
    rate over that at the knee, and the family's own follow.
    """

    BEND = 3

    rows: FamilyRows
    cavities: Normal
    centre: float

    @property
    def _log_mean_rate(self) -> float:
        return math.log(self.rows.value.sum() / self.rows.size.sum() or 1.0)

    @property
    def start(self) -> Floats:
        family = self.rows.family
        return np.array([0.0, 0.0, 0.0, math.exp(self._log_mean_rate - family.knee), *family.free])

    def family(self, point: Floats) -> Family:
        knee = self._log_mean_rate - math.log(bend) if (bend := point[self.BEND]) else math.inf
        return replace(self.rows.family.with_free(point[self.BEND + 1 :]), knee=knee)

    def moved(self, cavities: Normal, point: Floats) -> Normal:
        mean = self.centre + point[0] + math.exp(point[1]) * (cavities.mean - self.centre)
        return Normal(mean, cavities.variance * math.exp(2 * point[1] + point[2]))

    def run(self, start: Floats, *, bends: bool) -> tuple[float, Floats]:
        """Give the least mean loss, and the vector that has it."""

        @cache
        def constant(family: Family) -> float:
            return float(family.log_constant(self.rows.value, self.rows.size).mean())

        def loss(point: Floats) -> float:
            rows = replace(self.rows, family=(family := self.family(point)))
            kernel = rows.log_kernels(self.moved(self.cavities, point)).mean()
            return -float(kernel) - constant(replace(family, knee=math.inf))

        bounds = [(-3, 3), (-1, 1), (-1, 1), (0, _LOWEST_KNEE * bends)]
        bounds += [(each - 5, each + 5) for each in start[len(bounds) :]]
        options = {"gtol": 2e-3, "eps": 1e-4, "ftol": 1e-5}
        found = minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options)
        return float(found.fun), found.x
