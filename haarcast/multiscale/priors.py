"""The passes of a window, each loaded with the prior that the model's parameters give it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from haarcast.arrays import Floats
from haarcast.multiscale.covariances import (
    covariances_from,
    level_covariances,
    link_covariances,
    offset_covariances,
    outer_covariances,
    precisions,
)
from haarcast.multiscale.layout import OUTER_LEVELS
from haarcast.multiscale.passes import Means, Pass, Roughness, Variances
from haarcast.multiscale.window import Window

ROUGHNESS_FADING = 0.6
"""How much last year's roughness counts towards this year's, since rough districts move."""
MOST_SHARED = 0.999
"""What is left of a level's shocks keeps its covariance invertible."""
_MOST_SHARPENED = 8
"""Levels further above the sites' spacing gain no more, which keeps the algebra conditioned."""


@dataclass(frozen=True)
class WindowPasses:
    """What each frame computes for a window. A pass is built when it is first needed."""

    window: Window

    def of_frame(self, frame: int) -> tuple[Pass, ...]:
        """List a frame's passes: the means, and in the first frames the variance and roughness."""
        if frame < self.window.model.variance_frames:
            return self.means, self.variances, self.roughness
        return (self.means,)

    @cached_property
    def means(self) -> Means:
        return mean_pass(self.window, self.window.model.sharpness)

    @cached_property
    def variances(self) -> Variances:
        """The variances are those of the model as the likelihood left it, with no sharpening."""
        plain = pass_with_offsets(self.window, pattern_covariances(self.window), self.window.noise)
        return Variances(plain.precision, plain.variance_from, plain.noise)

    @cached_property
    def roughness(self) -> Roughness:
        lags = np.abs(np.subtract.outer(self.window.nearest_years, self.window.columns.years))
        return Roughness(self.variances.variance_from, self.window.noise, ROUGHNESS_FADING**lags)


def mean_pass(window: Window, sharpness: float = 0.0) -> Means:
    """Build the pass for the posterior means.

    An average of many trees is smoother than the data warrant. `sharpness` offsets that by raising
    the variance of the levels above the sites' spacing, so that near sites count for more.
    """
    model = window.model
    above = model.spacing_level - np.arange(OUTER_LEVELS, model.profile.depth + 1)
    gain = 2.0 ** (sharpness * np.clip(above, 0, _MOST_SHARPENED))
    inner = gain[:, None, None] * offset_covariances(model.profile, window.columns)
    inner[above >= 0] = _holding_the_last_map(window, inner[above >= 0])
    offsets = np.concatenate([gain[0] * outer_covariances(window.columns), inner])
    return pass_with_offsets(window, offsets, window.noise)


def _holding_the_last_map(window: Window, offsets: Floats) -> Floats:
    """Give the covariances of offsets whose forecasts are averaged with their last values.

    The backtest speaks only for the first step, so the share is spread over a longer forecast.
    """
    model, years = window.model, np.array(window.columns.years)
    ahead = np.flatnonzero(years > model.summary.years[-1])
    if not len(ahead) or not model.last_map_share:
        return offsets
    mixing, share = np.eye(len(years)), model.last_map_share / (years[ahead] - years[ahead[0] - 1])
    mixing[ahead, ahead] -= share
    mixing[ahead, ahead[0] - 1] += share
    return mixing @ offsets @ mixing.T


def pattern_covariances(window: Window, gains: Floats | float = 1.0) -> Floats:
    """Give each level's covariance, less the shocks that the yearly mean's variance counts.

    In a year without data, part of each level's new shocks moves the average over the network.
    The yearly mean has its own model for that, so the trees must not count it again. `gains`
    multiply what the years with data can foresee.
    """
    average, columns = window.model.average, window.columns
    K = level_covariances(window.model.profile, columns)
    seen, gains = np.isin(columns.years, window.observed), np.reshape(gains, (-1, 1, 1))
    if average is None or seen.all():
        return np.asarray(gains * K)
    across, shocks = K[:, seen][:, :, ~seen], np.zeros_like(K)
    foreseen = across.mT @ np.linalg.solve(K[:, seen][:, :, seen], across)
    shocks[np.ix_(np.ones(len(K), np.bool_), ~seen, ~seen)] = K[:, ~seen][:, :, ~seen] - foreseen
    shared = np.append(np.ones(OUTER_LEVELS), average.shared).clip(max=MOST_SHARED)
    K = gains * (K - shocks) + (1 - shared)[:, None, None] * shocks
    return np.asarray((K + K.mT) / 2)


def pass_with_offsets(window: Window, offsets: Floats, noise: Floats) -> Means:
    """Build a pass for the means from the covariance of every level's offset."""
    cumulative = covariances_from(offsets)
    first, last = np.triu_indices(len(cumulative) - 1)
    precision = np.zeros((len(cumulative) - 1, *cumulative[1:].shape))
    precision[first, last] = precisions(link_covariances(cumulative, window.columns, first, last))
    return Means(precision, np.diagonal(cumulative, axis1=1, axis2=2).copy(), noise)
