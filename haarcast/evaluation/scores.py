"""How well predictions match what was then observed."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from haarcast.arrays import Floats, Ints

if TYPE_CHECKING:
    from haarcast.observation.families.predictive import NewValues
    from haarcast.observation.families.rows import FamilyRows

NOMINAL_COVERAGE = 0.95
_LEAST_CHANCE = 1e-9
_FARTHEST_LINK = 100.0


class Scores(NamedTuple):
    """`crps` and `coverage` are None for predictions without a standard deviation."""

    rows: int
    rmse: float
    pattern_rmse: float
    """The RMSE once each year's mean error is taken out."""
    bias: float
    crps: float | None
    coverage: float | None
    deviance: float | None = None
    """Under a family, the mean of the rows' deviances."""
    sum_ratio: float | None = None
    """Under a family, the predicted sum over the observed one, unless that is 0."""


def normal_crps(error: Floats, sd: Floats) -> Floats:
    """The continuous ranked probability score, which is the absolute error where `sd` is 0.

    >>> normal_crps(np.array([0.0, -2.0]), np.array([1.0, 0.0])).round(4)
    array([0.2337, 2.    ])
    """
    z = np.divide(np.abs(error), sd, out=np.full(len(error), np.inf), where=sd > 0)
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    return np.asarray(np.abs(error) * (2 * ndtr(z) - 1) + sd * (2 * density - math.pi**-0.5))


def root_mean_square(errors: Floats) -> float:
    return math.sqrt(np.mean(errors**2))


def score(value: Floats, mean: Floats, sd: Floats, year: Ints) -> Scores:
    """Every row counts equally. `sd` is NaN for a method that has no intervals."""
    error, period = mean - value, np.unique(year, return_inverse=True)[1]
    pattern = error - (np.bincount(period, error) / np.bincount(period))[period]
    points = (len(error), root_mean_square(error), root_mean_square(pattern), float(error.mean()))
    if np.isnan(sd).any():
        return Scores(*points, None, None)
    covered = np.abs(error) <= ndtri((1 + NOMINAL_COVERAGE) / 2) * sd
    return Scores(*points, float(normal_crps(error, sd).mean()), float(covered.mean()))


def deviances(rows: "FamilyRows", mean: Floats) -> Floats:
    """Give twice the log density that each value loses with a mean other than itself."""
    family, is_inside = rows.family, rows.sides == 0
    with np.errstate(divide="ignore"):
        linear = family.link(mean / rows.size).clip(-_FARTHEST_LINK, _FARTHEST_LINK)
        own = np.where(is_inside, family.link(rows.value / rows.size), 0.0)
    # A value at the end of its range is certain when it is its own mean.
    best = family.log_kernel(rows.value, own, rows.size) * is_inside
    return np.asarray(2 * (best - family.log_kernel(rows.value, linear, rows.size)))


def quantile_residuals(law: "NewValues", value: Floats, chance: Floats) -> Floats:
    """Give the randomised quantile residuals of Dunn and Smyth (1996), given uniform numbers.

    They are standard normal if the law is right, even for counts and zeros.
    """
    below = law.chance_below(value)
    rank = below + chance * (law.cdf(value) - below)
    return np.asarray(ndtri(rank.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)))


def score_family(rows: "FamilyRows", mean: Floats, residual: Floats, year: Ints) -> Scores:
    """Score in the source's units. The quantile residuals are NaN for a method that has no law."""
    covered = np.abs(residual) <= ndtri((1 + NOMINAL_COVERAGE) / 2)
    return score(rows.value, mean, np.full(len(mean), np.nan), year)._replace(
        coverage=None if np.isnan(residual).any() else float(covered.mean()),
        deviance=float(deviances(rows, mean).mean()),
        sum_ratio=float(mean.sum() / rows.value.sum()) if rows.value.any() else None,
    )
