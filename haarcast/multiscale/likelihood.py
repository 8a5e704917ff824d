"""The exact likelihood of the offsets' profile, averaged over a few frames."""

from dataclasses import dataclass, replace

import numpy as np

from haarcast._kernels.lanes import LANES
from haarcast.arrays import Floats
from haarcast.multiscale.forest import LEVELS
from haarcast.multiscale.layout import OUTER_LEVELS, FramedPanel
from haarcast.multiscale.model import (
    Profile,
    WindowYears,
    covariances_from,
    link_covariances,
    noise_variances,
    offset_covariances,
    precisions,
)
from haarcast.multiscale.passes import Means
from haarcast.multiscale.sweeps import (
    add_offset_squares,
    factor_deviance,
    means_down,
    variances_down,
)


@dataclass(frozen=True)
class Slopes:
    """A deviance, and its derivatives by each inner level's covariance and each log noise."""

    deviance: float
    by_covariance: Floats
    by_log_noise: Floats
    sensitivity: Floats
    """For each link, the mean inverse covariance of the data as one of its nodes sees it."""


class WindowLikelihood:
    """The likelihood of one window of years, summed over the frames that `layout` joins."""

    def __init__(self, columns: WindowYears, layout: FramedPanel, squares: Floats) -> None:
        """`squares` is each year's sum of squared observations, over all the frames."""
        self.columns, self.layout, self.squares = columns, layout, squares
        self._latest: tuple[Profile, Slopes] | None = None
        self.rows = layout.counts.sum(axis=0)
        sizes = np.bincount(layout.forest.first * LEVELS + layout.forest.last)
        self.first, self.last = np.divmod(np.flatnonzero(sizes), LEVELS)
        self.nodes = sizes[sizes > 0]
        self.lanes = LANES * -(-self.nodes // LANES)
        levels = np.arange(OUTER_LEVELS, self.last.max() + 1)[:, None]
        self.covers = 1.0 * ((self.first <= levels) & (levels <= self.last))

    def covariances(self, profile: Profile) -> Floats:
        """Of each link: a run of levels that some node spans."""
        cumulative = covariances_from(offset_covariances(profile, self.columns), self.columns)
        return link_covariances(cumulative, self.columns, self.first, self.last)

    def smoother(self, profile: Profile, covariances: Floats) -> Means:
        table = np.zeros((profile.depth + 1, profile.depth + 1, *covariances.shape[1:]))
        table[self.first, self.last] = precisions(covariances)
        no_lone_leaves = np.empty((0, 0))
        return Means(table, no_lone_leaves, noise_variances(profile, self.columns))

    def slopes(self, profile: Profile) -> Slopes:
        """Derivatives are the expected ones of the complete-data deviance (Fisher's identity)."""
        seen = replace(profile, scales=tuple(profile.scales[t] for t in self.columns.nearest))
        if self._latest is None or self._latest[0] != seen:
            self._latest = seen, self._sweep(profile)
        return self._latest[1]

    def deviance(self, profile: Profile) -> float:
        return self._filter(profile)[0]

    def _filter(self, profile: Profile) -> tuple[float, Means, Floats]:
        """The pass up: the deviance, the smoother and its factors."""
        K = self.covariances(profile)
        smoother = self.smoother(profile, K)
        messages, noise = np.zeros((self.layout.forest.messages, smoother.up_width)), smoother.noise
        factors = smoother.up(self.layout, messages)
        deviance = self.lanes @ np.linalg.slogdet(K)[1] + factor_deviance(factors, len(noise))
        deviance += self.rows @ np.log(noise) + (self.squares / noise).sum()
        return float(deviance), smoother, factors

    def _sweep(self, profile: Profile) -> Slopes:
        (forest, _, counts, sums), (deviance, smoother, factors) = (
            self.layout,
            self._filter(profile),
        )
        table, noise, size = smoother.precision, smoother.noise, len(smoother.noise)
        parent_means, spread = np.zeros((forest.messages, size)), np.zeros_like(table)
        means = means_down(forest, table, factors, parent_means)
        messages = np.zeros((forest.messages, smoother.up_width - size))
        variances = variances_down(forest, table, factors, messages, spread)
        sensitivity = self._pull(table, spread) / self.nodes[:, None, None]
        add_offset_squares(forest, means, parent_means, spread)
        by_level = np.tensordot(self.covers, self._pull(table, spread), 1)
        misfit = self.squares + np.einsum("ij,ij->j", counts, variances)
        misfit += np.einsum("ij,ij->j", counts * means - 2 * sums, means)
        return Slopes(deviance, by_level, self.rows - misfit / noise, sensitivity)

    def _pull(self, table: Floats, spread: Floats) -> Floats:
        """n P - P S P for each link, with P its precision and S its offsets' second moments."""
        P, lower = table[self.first, self.last], spread[self.first, self.last]
        S = lower + np.tril(lower, -1).transpose(0, 2, 1)
        return np.asarray(self.lanes[:, None, None] * P - P @ S @ P)

    def information(self, profile: Profile, nudged: list[Profile], step: float) -> Floats:
        """A rough Hessian of the deviance, as if nodes were independent, along some nudges."""
        at_leaf, every = (self.last == profile.depth)[:, None, None], [profile, *nudged]
        offsets = np.array([offset_covariances(each, self.columns) for each in every])
        noise = np.array([np.diag(noise_variances(each, self.columns)) for each in every])
        of_levels = (offsets[1:] - offsets[0]).reshape(len(nudged), len(self.covers), -1)
        changes = (self.covers.T @ of_levels).reshape(len(nudged), -1, *noise.shape[1:])
        changes = (changes + at_leaf * (noise[1:] - noise[0])[:, None]) / step
        seen = self.slopes(profile).sensitivity @ changes * np.sqrt(self.nodes)[:, None, None]
        flat = seen.reshape(len(nudged), -1)
        return np.asarray(flat @ seen.swapaxes(-1, -2).reshape(flat.shape).T)
