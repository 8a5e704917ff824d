"""The exact likelihood of the offsets' profile in a few frames, and its derivatives."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from haarcast._kernels.lanes import LANES
from haarcast.arrays import Floats, Ints
from haarcast.multiscale.covariances import (
    WindowYears,
    covariances_from,
    level_covariances,
    link_covariances,
    noise_variances,
    offset_covariances,
    precisions,
)
from haarcast.multiscale.forest import LEVELS, Forest
from haarcast.multiscale.layout import OUTER_LEVELS, FramedPanel
from haarcast.multiscale.model import Profile
from haarcast.multiscale.panels import sum_by_entry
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


class LeafSums(NamedTuple):
    """Weighted sums over the rows: of 1 and the values by leaf and year, of the squares by year."""

    counts: Floats
    sums: Floats
    squares: Floats


class LeafRows(NamedTuple):
    """A window's rows, once for each frame, in the model's unit."""

    leaf: Ints
    column: Ints
    departure: Floats
    own_variance: Floats
    """Of the row's own measurement error."""

    def summed(self, weights: Floats, shape: tuple[int, int]) -> LeafSums:
        entry, weighted = self.leaf * shape[1] + self.column, weights * self.departure
        squares = np.bincount(self.column, weighted * self.departure, shape[1])
        by_leaf = sum_by_entry(entry, weights, shape), sum_by_entry(entry, weighted, shape)
        return LeafSums(*by_leaf, squares.astype(np.float64))


class _Weighted(NamedTuple):
    """The rows under one noise variance. A row's weight is that over its whole error variance."""

    once: LeafSums
    twice: LeafSums
    """With the squares of the weights, which the derivative by the noise needs."""
    log_weights: float


class WindowLikelihood:
    """The likelihood of one window of years, summed over the frames that `forest` joins."""

    def __init__(self, columns: WindowYears, forest: Forest, rows: LeafRows) -> None:
        self.columns, self.forest, self._rows = columns, forest, rows
        self._shape = forest.leaves, len(columns.years)
        self._latest: tuple[Profile, Slopes] | None = None
        self._unweighted = rows.summed(np.ones(len(rows.leaf)), self._shape)
        self._has_own_errors = rows.own_variance.any()
        self.rows_by_year = self._unweighted.counts.sum(axis=0)
        sizes = np.bincount(forest.first * LEVELS + forest.last)
        self.first, self.last = np.divmod(np.flatnonzero(sizes), LEVELS)
        self.nodes = sizes[sizes > 0]
        self.lanes = LANES * -(-self.nodes // LANES)
        levels = np.arange(OUTER_LEVELS, self.last.max() + 1)[:, None]
        self.covers = 1.0 * ((self.first <= levels) & (levels <= self.last))

    def covariances(self, profile: Profile) -> Floats:
        """Give the covariance of each link, which is a run of levels that some node spans."""
        cumulative = covariances_from(level_covariances(profile, self.columns))
        return link_covariances(cumulative, self.columns, self.first, self.last)

    def smoother(self, profile: Profile, covariances: Floats) -> Means:
        table = np.zeros((profile.depth + 1, profile.depth + 1, *covariances.shape[1:]))
        table[self.first, self.last] = precisions(covariances)
        no_lone_leaves = np.empty((0, 0))
        return Means(table, no_lone_leaves, noise_variances(profile, self.columns))

    def slopes(self, profile: Profile) -> Slopes:
        """Give the deviance with its derivatives.

        They are the expected derivatives of the complete-data deviance (Fisher's identity).
        """
        seen = replace(profile, scales=tuple(profile.scales[t] for t in self.columns.nearest))
        if self._latest is None or self._latest[0] != seen:
            self._latest = seen, self._sweep(profile)
        return self._latest[1]

    def deviance(self, profile: Profile) -> float:
        return self._filter(profile, self._weighted(profile))[0]

    def _weighted(self, profile: Profile) -> _Weighted:
        """Weigh the rows. Where they have errors of their own, the weights move with the noise."""
        if not self._has_own_errors:
            return _Weighted(self._unweighted, self._unweighted, 0.0)
        noise = noise_variances(profile, self.columns)[self._rows.column]
        weights = noise / (noise + self._rows.own_variance)
        once, twice = (self._rows.summed(each, self._shape) for each in (weights, weights**2))
        return _Weighted(once, twice, float(np.log(weights).sum()))

    def _filter(self, profile: Profile, rows: _Weighted) -> tuple[float, Means, Floats]:
        """Pass up the trees. Returns the deviance, the smoother and its factors."""
        K = self.covariances(profile)
        smoother = self.smoother(profile, K)
        messages, noise = np.zeros((self.forest.messages, smoother.up_width)), smoother.noise
        layout = FramedPanel(self.forest, self._rows.leaf, rows.once.counts, rows.once.sums)
        factors = smoother.up(layout, messages)
        deviance = self.lanes @ np.linalg.slogdet(K)[1] + factor_deviance(factors, len(noise))
        deviance += self.rows_by_year @ np.log(noise) - rows.log_weights
        return float(deviance + (rows.once.squares / noise).sum()), smoother, factors

    def _sweep(self, profile: Profile) -> Slopes:
        forest, rows = self.forest, self._weighted(profile)
        deviance, smoother, factors = self._filter(profile, rows)
        table, noise, size = smoother.precision, smoother.noise, len(smoother.noise)
        parent_means, spread = np.zeros((forest.messages, size)), np.zeros_like(table)
        means = means_down(forest, table, factors, parent_means)
        messages = np.zeros((forest.messages, smoother.up_width - size))
        variances = variances_down(forest, table, factors, messages, spread)
        sensitivity = self._pull(table, spread) / self.nodes[:, None, None]
        add_offset_squares(forest, means, parent_means, spread)
        by_level = np.tensordot(self.covers, self._pull(table, spread), 1)
        counts, sums, squares = rows.twice
        misfit = squares + np.einsum("ij,ij->j", counts, variances)
        misfit += np.einsum("ij,ij->j", counts * means - 2 * sums, means)
        weight = rows.once.counts.sum(axis=0) if self._has_own_errors else self.rows_by_year
        return Slopes(deviance, by_level, weight - misfit / noise, sensitivity)

    def _pull(self, table: Floats, spread: Floats) -> Floats:
        """Give n P - P S P for each link, with P its precision and S its second moments."""
        P, lower = table[self.first, self.last], spread[self.first, self.last]
        S = lower + np.tril(lower, -1).transpose(0, 2, 1)
        return np.asarray(self.lanes[:, None, None] * P - P @ S @ P)

    def information(self, profile: Profile, nudged: list[Profile], step: float) -> Floats:
        """Approximate the deviance's Hessian along some nudges, as if nodes were independent."""
        at_leaf, every = (self.last == profile.depth)[:, None, None], [profile, *nudged]
        offsets = np.array([offset_covariances(each, self.columns) for each in every])
        noise = np.array([np.diag(noise_variances(each, self.columns)) for each in every])
        of_levels = (offsets[1:] - offsets[0]).reshape(len(nudged), len(self.covers), -1)
        changes = (self.covers.T @ of_levels).reshape(len(nudged), -1, *noise.shape[1:])
        changes = (changes + at_leaf * (noise[1:] - noise[0])[:, None]) / step
        seen = self.slopes(profile).sensitivity @ changes * np.sqrt(self.nodes)[:, None, None]
        flat = seen.reshape(len(nudged), -1)
        return np.asarray(flat @ seen.swapaxes(-1, -2).reshape(flat.shape).T)
