"""Checking a family's fit against hidden rows themselves, and not against their stand-ins.

A rate's mean grows with the latent variance, so a variance that is a little off spoils every sum.
Real fields also have a shorter upper tail than a normal one. Two numbers mend both: a factor on the
variance, and a share of half the variance that is taken off the latent mean.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar

from haarcast.arrays import Floats, Ints
from haarcast.methods.in_memory import InMemoryData
from haarcast.methods.interface import FitResult, Options
from haarcast.observation.evidence import Evidence, Normal
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations
from haarcast.optimisation import Estimate
from haarcast.quadtree.domain import Domain
from haarcast.sampling import uniform_hash

FOLDS = 5
_ENOUGH_ROWS = 6000
_FEWEST_ROWS = 30
_FEWEST_TELLING = 10
_TOO_FEW = (
    f"Fewer than {_FEWEST_TELLING} rows are above zero or, for a share, below their trials. That "
    "is too few to fit a map: means and standard deviations near those rows may be far off."
)
FACTOR_SD = 0.3
"""The prior's standard deviation for the log of the factor."""
CLEAR = 2.0
"""The standard errors by which boosting must cut the deviance to stay."""
MOST_PULL = 1.0
_PULL_SD, SUM_SD = 0.5, 0.02
"""The prior's standard deviation for the pull, and the share by which a sum may be off."""


class _Checked(NamedTuple):
    """What hidden rows say of one prediction."""

    factor: float
    pull: float
    deviances: Floats

    @classmethod
    def of(cls, rows: FamilyRows, predicted: Normal) -> "_Checked":
        factor, pull = best_factor_and_pull(rows, predicted)
        return cls(factor, pull, rows.deviances(_moved(predicted, factor, pull)))


def recalibrated(
    fit: FitResult, sample: Observations, evidence: Evidence, domain: Domain, options: Options
) -> FitResult:
    """Let hidden rows judge a fit's boosting, and make its sums right. Only a family needs this."""
    if not isinstance(evidence, FamilyRows):
        return fit
    if min((evidence.sides != side).sum() for side in (-1, 1)) < _FEWEST_TELLING:
        fit = replace(fit, warnings=(*fit.warnings, _TOO_FEW))
    if not len(hidden := _folds(sample, domain)):
        return fit
    rows = evidence.select(np.concatenate(hidden))

    predicted = _held_out(replace(fit, method=fit.method.for_trials()), sample, hidden, domain)
    found, boosts = _Checked.of(rows, predicted), False
    if fit.corrections:
        shift = _at_rows(fit.corrections, sample.select(np.concatenate(hidden)))
        boosted = _Checked.of(rows, Normal(predicted.mean + shift, predicted.variance))
        saved = found.deviances - boosted.deviances
        if options.boosting is True or saved.mean() > CLEAR * saved.std() / math.sqrt(len(saved)):
            found, boosts = boosted, True

    own = (
        Estimate("variance_factor", found.factor, np.nan),
        Estimate("mean_pull", found.pull, np.nan),
    )

    def changed(each: FitResult) -> FitResult:
        method = each.method if boosts else each.method.without_boosting()
        method = method.recalibrated(found.factor, found.pull)
        return replace(each, method=method, estimates=lambda: [*each.estimates(), *own])

    ahead = cache(lambda: (other := fit.for_forecasts()) and changed(other))
    return replace(changed(fit), for_forecasts=ahead)


def _folds(sample: Observations, domain: Domain) -> list[Ints]:
    """Choose the rows to hide in turn, as whole sites. There are none if they would be too few."""
    fold = (uniform_hash(domain.codes(sample.x, sample.y)) * FOLDS).astype(np.int64)
    count = min(math.ceil(FOLDS * _ENOUGH_ROWS / len(sample)), FOLDS)
    hidden = [own for k in range(count) if 0 < len(own := np.flatnonzero(fold == k)) < len(fold)]
    return hidden if sum(map(len, hidden)) >= _FEWEST_ROWS else []


def _held_out(fit: FitResult, sample: Observations, hidden: list[Ints], domain: Domain) -> Normal:
    parts = []
    for own in hidden:
        known = InMemoryData(sample.select(np.delete(np.arange(len(sample)), own)), domain)
        prediction = known.predict_rows(fit, sample.select(own))
        parts.append((prediction.mean, prediction.sd**2))
    return Normal(*np.hstack(parts))


def _at_rows(corrections: Observations, rows: Observations) -> Floats:
    """Look up the correction at each row's place and year. It is 0 where none was tried."""
    known = pd.Series(corrections.value).groupby([corrections.x, corrections.y, corrections.year])
    wanted = pd.MultiIndex.from_arrays([rows.x, rows.y, rows.year])
    return np.asarray(known.mean().reindex(wanted, fill_value=0.0))


def _moved(predicted: Normal, factor: float, pull: float) -> Normal:
    variance = factor * predicted.variance
    return Normal(predicted.mean - pull * variance / 2, variance)


def best_factor_and_pull(rows: FamilyRows, predicted: Normal) -> tuple[float, float]:
    """Find the likeliest factor, where each factor has the pull that makes the sum right.

    A pull that the sum hardly feels would be noise, so it is shrunk towards zero.
    """

    @cache
    def pull_for(factor: float) -> float:
        @cache
        def log_sum(pull: float) -> float:
            return math.log(rows.expected(_moved(predicted, factor, pull)).sum())

        def excess(pull: float) -> float:
            return (
                log_sum(pull) - math.log(rows.value.sum()) - pull * (SUM_SD / _PULL_SD) ** 2 / slope
            )

        slope = log_sum(0.0) - log_sum(MOST_PULL)
        if not rows.value.any() or slope <= 0:
            return 0.0
        if excess(-MOST_PULL) <= 0 or excess(MOST_PULL) >= 0:
            return math.copysign(MOST_PULL, excess(0.0))
        return float(brentq(excess, -MOST_PULL, MOST_PULL, xtol=0.01))

    def loss(log_factor: float) -> float:
        own = _moved(predicted, factor := math.exp(log_factor), pull_for(factor))
        return (log_factor / FACTOR_SD) ** 2 / 2 - float(rows.log_kernels(own).sum())

    factor = math.exp(minimize_scalar(loss, bounds=(-1.5, 1.5), options={"xatol": 0.04}).x)
    return factor, pull_for(factor)
