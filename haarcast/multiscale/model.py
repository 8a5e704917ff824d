"""The multiscale model's parameters.

Every cell of every level adds an offset to all that lies in it. An offset is a persistent
constant, a yearly departure that follows an AR(1), and perhaps a trend. An observation is the sum
of its cells' offsets, the yearly mean and noise. The nugget is that noise plus the last level's
offset, which is a site's own effect. Variances are in units of `unit` squared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.multiscale.layout import OUTER_LEVELS, random_frames
from haarcast.observations import Observations, YearlySummary
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.frames import Frame
from haarcast.trend.yearly_mean import YearlyMean

FLOOR = 1e-6
"""Added to every variance, which keeps the algebra well conditioned for exact or constant data."""
VAGUE = 100.0
"""A prior variance for a year's mean that is vague beside the data's unit variance."""


@dataclass(frozen=True)
class Profile:
    """The offsets' variances and persistence at each level, from OUTER_LEVELS down to the site."""

    persistent: tuple[float, ...]
    yearly: tuple[float, ...]
    rho: tuple[float, ...] | None
    """None for a random walk, whose steps have variance `yearly`."""
    noise: float
    scales: tuple[float, ...]
    """For each year with data, the factor on its departures and its noise."""
    coupling: float
    """The power of a year's scale that multiplies the persistent map."""
    trend: tuple[float, ...] = ()
    """The variance of the offsets' yearly slopes; empty without local trends."""
    damping: float = 0.0
    """The share of a slope that lasts from one year to the next."""

    @property
    def depth(self) -> int:
        return OUTER_LEVELS + len(self.yearly) - 1

    def noise_at(self, scales: Floats) -> Floats:
        """Give the noise's variance in years of some scales, none of which can remove the floor."""
        return FLOOR + self.noise * scales**2


@dataclass(frozen=True)
class NetworkAverage:
    """The surface's average over all the network's places, whichever of them a year has measured.

    A prediction is this yearly mean plus the trees' surface less the trees' own average. So in a
    year without data the mean follows its time-series model, and the trees only give the pattern.
    """

    yearly_mean: YearlyMean
    """The average as each year's rows measure it, with its error."""
    of_trees: tuple[tuple[int, float], ...]
    """The trees' own average, by year: in those with data, and at a few horizons after them."""
    shared: tuple[float, ...]
    """For each inner level, the chance that two places share a cell. That share of the level's
    yearly shocks moves the average, so the yearly mean's variance already counts it."""

    def of_trees_in(self, years: Ints) -> Floats:
        return np.asarray(np.interp(years, *np.transpose(self.of_trees)))


@dataclass(frozen=True)
class MultiscaleModel:
    """A profile, with all else that the trees need to predict from rows."""

    domain: Domain
    summary: YearlySummary
    """Of the values less the covariates' effects. The trees measure each row from its year's
    mean here."""
    unit: float
    spacing_level: int
    """The level at which a typical site is first alone in its cell."""
    profile: Profile
    frame_count: int
    seed: int
    sharpness: float = 0.0
    """For the means, each level above `spacing_level` gains this many doublings of variance."""
    last_map_share: float = 0.0
    """The share of a forecast that is simply the last year's map, at those same levels."""
    average: NetworkAverage | None = None
    """None until it is measured, and for a single year."""
    mean_variances: tuple[float, ...] = ()
    """The prior variance of each year's mean about the summary's. Vague if empty."""
    most_mean_variance: float | None = None
    """A limit on the variance of the mean of a year without data."""
    most_variance_frames: int = 8
    """Variance and roughness change slowly in space, so the first few frames do for them."""
    frames_for_averages: int | None = None
    """How many will do for means over areas, where very many sites average the detail away."""
    drifting: Profile | None = None
    """The profile with local trends for the joint law of the errors, where they may matter."""
    trend_origin: int | None = None
    """The year in which every trend is zero. By default it is the middle one of each window."""

    @cached_property
    def frames(self) -> list[Frame]:
        return random_frames(self.domain, self.frame_count, self.seed)

    @property
    def variance_frames(self) -> int:
        return min(self.frame_count, self.most_variance_frames)

    def scales_of(self, years: Ints) -> Floats:
        """Give each year's scale. One without data takes it from its neighbours."""
        return np.asarray(np.interp(years, self.summary.years, self.profile.scales))

    def units_of(self, years: Ints) -> Floats:
        """Give the size, in the values' units, of a standardised departure of 1 in each year."""
        return self.unit * self.scales_of(years)

    def averages_of(self, years: Ints) -> Floats:
        """Give the trees' own average over the network in each year, in the values' units."""
        if self.average is None:
            return np.asarray(np.interp(years, self.summary.years, self.summary.means))
        return self.average.of_trees_in(years)

    def yearly_means(self, years: Sequence[int]) -> tuple[Floats, Floats]:
        """Give each year's mean, and the variance that it adds if the year has no data."""
        mean, variance = self.averages_of(np.array(years)), np.zeros(len(years))
        for column, year in enumerate(years):
            if self.average and year not in self.summary.years:
                mean[column], variance[column] = self.average.yearly_mean.infer(year)
        return mean, variance.clip(max=self.most_mean_variance or np.inf)

    def weights(self, data: Observations, noise_gain: float = 1.0) -> Floats:
        """Say what each row is worth beside one that has no measurement error of its own."""
        if not data.has_own_errors:
            return data.count
        noise = self.unit**2 * self.profile.noise_at(self.scales_of(data.year))
        return data.weights(noise_gain * noise)

    def informative_weights(self, years: Ints) -> Floats:
        """Give the least weight with which a site's rows say more of it than its neighbours do.

        Their own error is then as large as all that varies within the sites' spacing.
        """
        fine = slice(self.spacing_level - OUTER_LEVELS, None)
        detail = sum(self.profile.yearly[fine]) + sum(self.profile.persistent[fine])
        noise = self.profile.noise_at(self.scales_of(years))
        return np.asarray(noise / (2 * noise + detail))

    def departures(self, data: Observations) -> Observations:
        """Measure the values from their year's average, in units of its scale."""
        return data.standardised(self.averages_of(data.year), self.units_of(data.year))

    def surface_gains(self, years: Ints) -> Floats:
        """Give the surface's size over its year's scale, which the lasting map need not follow."""
        persistent, yearly = sum(self.profile.persistent), sum(self.profile.yearly)
        of_map = self.scales_of(years) ** (2 * self.profile.coupling - 2)
        return np.asarray(np.sqrt((persistent * of_map + yearly) / (persistent + yearly)))

    def surface_departures(self, data: Observations) -> Observations:
        """Give the departures in units of the surface's size, so that a constant map stays so."""
        return self.departures(data).standardised(0.0, self.surface_gains(data.year))
