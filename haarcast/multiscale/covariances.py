"""The prior covariance of each level's offset over the years of a window."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from haarcast.arrays import Floats
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.model import VAGUE, MultiscaleModel, Profile

JITTER = 1e-8
"""The share by which each variance exceeds its covariances, for values that never change."""
_OUTER_VARIANCE = 0.1
"""Of each level larger than the domain. It makes the variance grow far from the data."""
_OUTER_YEARLY = 1e-3
"""What each of those levels gives a single year, so that its covariance has an inverse."""


@dataclass(frozen=True)
class WindowYears:
    """The years of one window, and what its covariances need to know about them."""

    years: tuple[int, ...]
    nearest: list[int]
    """For each, the position among the years with data of the nearest one."""
    with_data: tuple[int, ...]
    """All the years with data, in this window or not."""
    lags: np.ndarray
    from_origin: np.ndarray
    """The years from the one in which every trend is zero."""
    walk: Floats
    """The covariance of a random walk with unit steps."""
    of_means: Floats
    """The covariance of a unit effect for each year with data, which the other years follow."""
    mean_prior: Floats
    """The same with each effect's prior variance."""
    padding: Floats
    """Variance that each outer level gives a year without data, only so that it has an inverse."""

    @classmethod
    def of(cls, years: Sequence[int], model: MultiscaleModel) -> "WindowYears":
        summary, prior = model.summary, model.mean_variances
        lags = np.abs(np.subtract.outer(years, years))
        age = np.abs(np.array(years) - summary.years[0])
        observed = sorted(set(years) & set(summary.years))
        # A year without data follows its neighbours; the yearly mean's model adds the rest.
        loadings = np.array([np.interp(years, observed, row) for row in np.eye(len(observed))])
        origin = observed[len(observed) // 2] if model.trend_origin is None else model.trend_origin
        return cls(
            tuple(years),
            [summary.nearest(year) for year in years],
            summary.years,
            lags,
            np.abs(np.array(years) - origin),
            1 + (age[:, None] + age - lags) / 2,
            loadings.T @ loadings,
            loadings.T * (np.interp(observed, summary.years, prior) if prior else VAGUE) @ loadings,
            np.where(np.isin(years, observed), 0.0, _OUTER_YEARLY),
        )

    def trend(self, damping: float) -> Floats:
        """Give the covariance of a trend whose yearly slopes are an AR(1) of unit variance."""
        lags = np.arange(max(self.lags.max(), self.from_origin.max()))
        of_sum = np.append(0.0, np.cumsum(2 * np.cumsum(damping**lags) - 1))
        ends = of_sum[self.from_origin]
        return _jittered((ends[:, None] + ends - of_sum[self.lags]) / 2)

    def scales(self, profile: Profile) -> Floats:
        return np.asarray([profile.scales[t] for t in self._around] @ self._interpolation)

    @cached_property
    def _around(self) -> range:
        """The positions of the years with data that the window lies among."""
        return range(max(self.nearest[0] - 1, 0), min(self.nearest[-1] + 2, len(self.with_data)))

    @cached_property
    def _interpolation(self) -> Floats:
        known = [self.with_data[t] for t in self._around]
        return np.array([np.interp(self.years, known, row) for row in np.eye(len(known))])


def _jittered(covariance: Floats) -> Floats:
    return covariance * _jitter(covariance.shape[-1])


@cache
def _jitter(size: int) -> Floats:
    return 1 + JITTER * np.eye(size)


def offset_parts(profile: Profile, columns: WindowYears) -> tuple[Floats, Floats]:
    """Give the persistent and the yearly part of each inner level's covariance, (levels, n, n)."""
    scale = columns.scales(profile)
    both = np.outer(scale, scale)
    if profile.rho is None:
        in_time = columns.walk
    else:
        in_time = (np.array(profile.rho)[:, None] ** np.arange(columns.lags.max() + 1))[
            :, columns.lags
        ]
    persistent = np.multiply.outer(profile.persistent, _jittered(both**profile.coupling))
    return persistent, np.array(profile.yearly)[:, None, None] * _jittered(both * in_time)


def offset_covariances(profile: Profile, columns: WindowYears) -> Floats:
    """Give the covariance of each inner level's whole offset, (levels, n, n)."""
    total = np.add(*offset_parts(profile, columns))
    if profile.trend:
        total += np.multiply.outer(profile.trend, columns.trend(profile.damping))
    return np.asarray(total)


def outer_covariances(columns: WindowYears) -> Floats:
    """Give the covariance of each level that is larger than the domain, (levels, n, n)."""
    each = _OUTER_VARIANCE + _OUTER_YEARLY * columns.of_means + np.diag(columns.padding)
    return np.tile(each, (OUTER_LEVELS, 1, 1))


def level_covariances(profile: Profile, columns: WindowYears) -> Floats:
    """Give the covariance of every level's offset, the outer ones first."""
    return np.concatenate([outer_covariances(columns), offset_covariances(profile, columns)])


def covariances_from(offsets: Floats) -> Floats:
    """Sum the covariances of each level and all finer ones. A last row of zeros ends the sums."""
    return np.cumsum(np.concatenate([offsets, np.zeros_like(offsets[:1])])[::-1], axis=0)[::-1]


def link_covariances(
    cumulative: Floats, columns: WindowYears, first: np.ndarray, last: np.ndarray
) -> Floats:
    """Give the covariance of the offsets from level `first` to `last`, summed.

    Level 0 also carries the yearly mean.
    """
    with_mean = np.multiply.outer(first == 0, columns.mean_prior)
    return np.asarray(cumulative[first] - cumulative[last + 1] + with_mean)


def precisions(covariances: Floats) -> Floats:
    """Invert covariances through their Cholesky factors, which keeps the results positive."""
    roots = np.linalg.inv(np.linalg.cholesky(covariances))
    return np.asarray(roots.mT @ roots)


def noise_variances(profile: Profile, columns: WindowYears) -> Floats:
    """Give the variance of the noise in each year of a window."""
    return profile.noise_at(columns.scales(profile))
