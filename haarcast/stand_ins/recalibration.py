"""Checking a family's fit against hidden rows themselves, and not against their stand-ins.

A rate's mean grows with the latent variance, so a variance that is a little off spoils every sum.
Real fields also have a shorter upper tail than a normal one. Two numbers mend both: a factor on the
variance, and a share of half the variance that is taken off the latent mean.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from haarcast.arrays import Ints
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import FitResult
from haarcast.observation.evidence import Evidence, Normal
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations
from haarcast.optimisation import Estimate
from haarcast.quadtree.domain import Domain
from haarcast.sampling import uniform_hash

FOLDS = 5
_ENOUGH_ROWS = 6000
_FEWEST_ROWS = 30
FACTOR_SD = 0.3
"""The prior's standard deviation for the log of the factor."""
MOST_PULL = 1.0
_PULL_SD, SUM_SD = 0.5, 0.02
"""The prior's standard deviation for the pull, and the share by which a sum may be off."""


def recalibrated(
    fit: FitResult, sample: Observations, evidence: Evidence, domain: Domain
) -> FitResult:
    """Make a fit's intervals and sums right at hidden sites. Only a family's rows need this."""
    if not isinstance(evidence, FamilyRows) or len(sample) < _FEWEST_ROWS:
        return fit
    rows, predicted = _held_out(fit, sample, domain)
    if len(rows) < _FEWEST_ROWS:
        return fit
    factor, pull = best_factor_and_pull(evidence.select(rows), predicted)
    own = [Estimate("variance_factor", factor, np.nan), Estimate("mean_pull", pull, np.nan)]

    def changed(each: FitResult) -> FitResult:
        method = each.method.recalibrated(factor, pull)
        return replace(each, method=method, estimates=lambda: [*each.estimates(), *own])

    ahead = cache(lambda: (other := fit.for_forecasts()) and changed(other))
    return replace(changed(fit), for_forecasts=ahead)


def _held_out(fit: FitResult, sample: Observations, domain: Domain) -> tuple[Ints, Normal]:
    """Predict some of the sample's rows from the others, hiding whole sites."""
    fold = (uniform_hash(domain.codes(sample.x, sample.y)) * FOLDS).astype(np.int64)
    count = min(math.ceil(FOLDS * _ENOUGH_ROWS / len(sample)), FOLDS)
    hidden = [own for k in range(count) if 0 < len(own := np.flatnonzero(fold == k)) < len(fold)]
    found = np.zeros((2, len(sample)))
    for own in hidden:
        known = InMemoryData(sample.select(fold != fold[own[0]]), fixed_domain=domain)
        prediction = known.predict_rows(fit, sample.select(own))
        found[:, own] = prediction.mean, prediction.sd**2
    rows = np.concatenate([fold[:0], *hidden])
    return rows, Normal(*found[:, rows])


def best_factor_and_pull(rows: FamilyRows, predicted: Normal) -> tuple[float, float]:
    """Find the likeliest factor, where each factor has the pull that makes the sum right.

    A pull that the sum hardly feels would be noise, so it is shrunk towards zero.
    """

    def moved(factor: float, pull: float) -> Normal:
        variance = factor * predicted.variance
        return Normal(predicted.mean - pull * variance / 2, variance)

    def pull_for(factor: float) -> float:
        def excess(pull: float) -> float:
            total = rows.expected(moved(factor, pull)).sum()
            return math.log(total / rows.value.sum()) - pull * (SUM_SD / _PULL_SD) ** 2 / slope

        slope = math.log(np.divide(*(rows.expected(moved(factor, p)).sum() for p in (0.0, 1.0))))
        if not rows.value.any() or slope <= 0:
            return 0.0
        if excess(-MOST_PULL) <= 0 or excess(MOST_PULL) >= 0:
            return math.copysign(MOST_PULL, excess(0.0))
        return float(brentq(excess, -MOST_PULL, MOST_PULL, xtol=1e-3))

    def loss(log_factor: float) -> float:
        own = moved(factor := math.exp(log_factor), pull_for(factor))
        return (log_factor / FACTOR_SD) ** 2 / 2 - float(rows.log_densities(own).sum())

    factor = math.exp(minimize_scalar(loss, bounds=(-1.5, 1.5), options={"xatol": 0.01}).x)
    return factor, pull_for(factor)
