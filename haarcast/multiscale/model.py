"""The multiscale model's parameters, and the covariances that they imply.

Every cell of every level adds an offset to all that lies in it. An offset is a persistent
constant, a yearly departure that follows an AR(1), and perhaps a trend. An observation is the sum
of its cells' offsets, the yearly mean and noise. The nugget is that noise, the measurement error,
plus the last level's offset, a site's microscale variation. Variances are in units of `unit`
squared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.multiscale.layout import OUTER_LEVELS, random_frames
from haarcast.observations import Observations, YearlySummary
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.frames import Frame
from haarcast.trend.yearly_mean import YearlyMean

DRIFT_HORIZONS = (1, 2, 5, 20, 200)
FLOOR = 1e-6
"""Added to every variance, which keeps the algebra well conditioned for exact or constant data."""
JITTER = 1e-8
"""The share by which each variance exceeds its covariances, for values that never change."""
_OUTER_VARIANCE = 0.1
_OUTER_YEARLY = 1e-3
VAGUE = 100.0
"""A prior for the yearly mean that is vague beside the data's unit variance."""


@dataclass(frozen=True)
class Profile:
    """The offsets' law at each level from OUTER_LEVELS down. The last is the site's own."""

    persistent: tuple[float, ...]
    yearly: tuple[float, ...]
    rho: tuple[float, ...] | None
    """None for a random walk, whose steps have variance `yearly`."""
    noise: float
    scales: tuple[float, ...]
    """For each year with data: multiplies the departures and the noise."""
    coupling: float
    """The power of a year's scale that multiplies the persistent map."""
    trend: tuple[float, ...] = ()
    """The variance of the offsets' yearly slopes; empty without local trends."""
    damping: float = 0.0
    """The share of a slope that lasts from one year to the next."""

    @property
    def depth(self) -> int:
        return OUTER_LEVELS + len(self.yearly) - 1


@dataclass(frozen=True)
class SiteAverage:
    """The surface's average over one fixed set of places, which the mix of sites does not move."""

    yearly: YearlyMean
    """As each year's own rows measure it."""
    carried: YearlyMean
    """As the trees have it, which differs if the years have had to inform each other."""
    drift: tuple[float, ...]
    """What the offsets would add to it at DRIFT_HORIZONS. That is taken out of every forecast,
    so that the yearly mean's model alone says where the average goes."""
    shared: tuple[float, ...]
    """For each inner level, the chance that two places share a cell. That share of the level's
    yearly shocks moves the average, so the yearly mean's variance already counts it."""


@dataclass(frozen=True)
class MultiscaleModel:
    domain: Domain
    summary: YearlySummary
    """Of the values less the covariates' effects."""
    unit: float
    spacing_level: int
    """The level at which a typical site is first alone in its cell."""
    profile: Profile
    frame_count: int
    seed: int
    sharpness: float = 0.0
    """For the means, each level above `spacing_level` gains this many doublings of variance."""
    average: SiteAverage | None = None
    """Years without data need it."""
    mean_variances: tuple[float, ...] = ()
    """The prior variance of each year's mean about the summary's. Vague if empty."""
    most_variance_frames: int = 8
    """Variance and roughness change slowly in space, so the first few frames do for them."""

    @cached_property
    def frames(self) -> list[Frame]:
        return random_frames(self.domain, self.frame_count, self.seed)

    @property
    def variance_frames(self) -> int:
        return min(self.frame_count, self.most_variance_frames)

    def scales_of(self, years: Ints) -> Floats:
        """A year in a gap lies between its neighbours, and one past either end takes that end's."""
        return np.asarray(np.interp(years, self.summary.years, self.profile.scales))

    def centres_of(self, years: Ints) -> Floats:
        """The yearly means that the mix of sites does not move, for years with data."""
        yearly = self.average.carried if self.average else self.summary
        return np.asarray(np.interp(years, yearly.years, yearly.means))

    def departures(self, data: Observations) -> Observations:
        """With values measured from their year's centre, in units of its scale."""
        size = self.unit * self.scales_of(data.year)
        return data.with_values((data.value - self.centres_of(data.year)) / size)

    def surface_gains(self, years: Ints) -> Floats:
        """The surface's size over its year's scale, which the persistent map need not follow."""
        persistent, yearly = sum(self.profile.persistent), sum(self.profile.yearly)
        of_map = self.scales_of(years) ** (2 * self.profile.coupling - 2)
        return np.asarray(np.sqrt((persistent * of_map + yearly) / (persistent + yearly)))

    def surface_departures(self, data: Observations) -> Observations:
        """In units of the surface's size, so that a map that never changes looks unchanged."""
        return data.with_values(self.departures(data).value / self.surface_gains(data.year))


@dataclass(frozen=True)
class WindowYears:
    """The years of one window, and what its covariances need to know about them."""

    years: tuple[int, ...]
    nearest: list[int]
    """For each, the position among the years with data of the nearest one."""
    with_data: tuple[int, ...]
    """All the years with data, in this window or not."""
    lags: np.ndarray
    from_middle: np.ndarray
    """The years from the middle one of the window's data, where every trend is zero."""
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
        return cls(
            tuple(years),
            [summary.nearest(year) for year in years],
            summary.years,
            lags,
            np.abs(np.array(years) - observed[len(observed) // 2]),
            1 + (age[:, None] + age - lags) / 2,
            loadings.T @ loadings,
            loadings.T * (np.interp(observed, summary.years, prior) if prior else VAGUE) @ loadings,
            np.where(np.isin(years, observed), 0.0, _OUTER_YEARLY),
        )

    def trend(self, damping: float) -> Floats:
        """The covariance of a trend whose yearly slopes have unit variance and follow an AR(1)."""
        of_sum = np.append(0.0, np.cumsum(2 * np.cumsum(damping ** np.arange(self.lags.max())) - 1))
        ends = of_sum[self.from_middle]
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
    """The persistent and the yearly part of each inner level's covariance, (levels, n, n)."""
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
    """Of each inner level's whole offset, (levels, n, n)."""
    total = np.add(*offset_parts(profile, columns))
    if profile.trend:
        total += np.multiply.outer(profile.trend, columns.trend(profile.damping))
    return np.asarray(total)


def covariances_from(inner: Floats, columns: WindowYears, outer_gain: float = 1.0) -> Floats:
    """For each level, the covariance of its offset plus all finer ones; then a row of zeros."""
    size = inner.shape[-1]
    outer = outer_gain * (
        _OUTER_VARIANCE + _OUTER_YEARLY * columns.of_means + np.diag(columns.padding)
    )
    levels = np.concatenate(
        [np.tile(outer, (OUTER_LEVELS, 1, 1)), inner, np.zeros((1, size, size))]
    )
    return np.cumsum(levels[::-1], axis=0)[::-1]


def link_covariances(
    cumulative: Floats, columns: WindowYears, first: np.ndarray, last: np.ndarray
) -> Floats:
    """Of the sum of the offsets from `first` to `last`. Level 0 also carries the yearly mean."""
    with_mean = np.multiply.outer(first == 0, columns.mean_prior)
    return np.asarray(cumulative[first] - cumulative[last + 1] + with_mean)


def precisions(covariances: Floats) -> Floats:
    """Through Cholesky factors. A plain inverse of a nearly singular one need not be positive."""
    roots = np.linalg.inv(np.linalg.cholesky(covariances))
    return np.asarray(roots.mT @ roots)


def noise_variances(profile: Profile, columns: WindowYears) -> Floats:
    """The floor stands outside the scales too, which could otherwise shrink it away."""
    return FLOOR + profile.noise * columns.scales(profile) ** 2
