"""Changes across gaps in a site's record, and what they leave unknown about an area's returns.

A change across k steps is an observation of the sum of k returns. It is bridged: each of those
steps gets an equal share of it. That is exact for the sum and blurs the steps within it, so a gap
is bridged only where the sites around have no return of their own to offer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtrit

from haarcast.arrays import Bools, Floats, Ints

LONGEST_GAP = 10
"""The most steps that one change is shared among, as from one census to the next."""
NEIGHBOURS = 8
"""So many neighbours seldom all lack a return by chance."""
_REACH = 2.0
"""A hole reaches this many times as far as those neighbours, which takes in its edge."""


class Changes(NamedTuple):
    """Pairs of a site's successive values: their steps, and the site's planar place."""

    since: Ints
    until: Ints
    x: Floats
    y: Floats

    def select(self, rows: Bools) -> "Changes":
        return Changes(self.since[rows], self.until[rows], self.x[rows], self.y[rows])

    def covering(self, step: int) -> Bools:
        """Tell which changes include a step's return."""
        return (self.since < step) & (step <= self.until)


@dataclass(frozen=True)
class Holes:
    """Where and when a network has no returns of one step, though it has changes across them."""

    discs: dict[int, Floats]
    """For each step that has holes, rows of x, y and radius."""
    gaps: frozenset[tuple[int, int]]
    """The first and last steps of the changes in those holes."""

    @classmethod
    def among(cls, changes: Changes) -> "Holes":
        """Find the holes from the changes of all the sites, or of an even sample of them."""
        count = min(NEIGHBOURS, len(np.unique(changes.x + 1j * changes.y)))
        changes = changes.select(changes.until - changes.since <= LONGEST_GAP)
        long = changes.select(changes.until - changes.since > 1)
        steps = {step for since, until in _pairs(long) for step in range(since + 1, until + 1)}
        found = {s: _discs(changes.select(changes.covering(s)), count) for s in sorted(steps)}
        discs = {step: each for step, each in found.items() if len(each)}
        return cls(discs, _pairs(long.select(cls(discs, _pairs(long)).bridged(long))))

    def gaps_over(self, step: int) -> list[tuple[int, int]]:
        """List the gaps that include a step's return."""
        return sorted(gap for gap in self.gaps if gap[0] < step <= gap[1])

    def bridged(self, changes: Changes) -> Bools:
        """Tell which changes cross a hole."""
        listed, inside = np.zeros((2, len(changes.x)), np.bool_)
        for since, until in self.gaps:
            listed |= (changes.since == since) & (changes.until == until)
        for step, discs in self.discs.items():
            if (own := listed & ~inside & changes.covering(step)).any():
                distance, disc = KDTree(discs[:, :2]).query(np.c_[changes.x[own], changes.y[own]])
                inside[own] = distance <= discs[disc, 2]
        return np.asarray(inside)


def _pairs(changes: Changes) -> frozenset[tuple[int, int]]:
    return frozenset(zip(changes.since.tolist(), changes.until.tolist(), strict=True))


def _discs(changes: Changes, count: int) -> Floats:
    """Find the sites whose nearest few, in one step, all have a gap."""
    places, has_gap = np.c_[changes.x, changes.y], changes.until - changes.since > 1
    if has_gap.sum() < count:
        return np.empty((0, 3))
    if has_gap.all():
        return np.array([[0.0, 0.0, np.inf]])
    distance, near = KDTree(places).query(places[has_gap], np.arange(1, count + 1))
    return np.asarray(np.c_[places[has_gap], _REACH * distance[:, -1]][has_gap[near].all(axis=1)])


def with_bridges(covariances: Floats, means: Floats, blur: Floats) -> Floats:
    """Give the covariance of areas' errors, when some of their returns are bridged.

    `covariances`, shape (areas, steps, steps), are those of a model that takes every return as
    measured. The areas' `means` estimate `blur` times their true returns, where the rows of `blur`
    sum to 1. `blur` has only the first steps, which are those of the record.
    """
    past = slice(blur.shape[1])
    own, whole = covariances[:, past, past], covariances.copy()
    # The equal shares of one change all have the same error.
    alike = np.minimum(blur, blur.mT) / _geometric_means(blur)
    whole[:, past, past] += alike * (_geometric_means(own) - own)
    lost, variance = np.eye(blur.shape[1]) - blur, _variance_of_returns(means[:, past], blur)
    whole[:, past, past] += variance[:, None, None] * (lost @ lost.mT)
    return whole


def _geometric_means(matrices: Floats) -> Floats:
    """Give the geometric mean of each pair of diagonal entries."""
    roots = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    return np.asarray(roots[:, :, None] * roots[:, None])


def _variance_of_returns(means: Floats, blur: Floats) -> Floats:
    """Estimate how far each area's returns vary from step to step, from their blurred series.

    A record of one gap shows no variation, so its returns are taken to vary by their own size.
    """
    centred = blur - blur.mean(axis=1, keepdims=True)
    products = centred @ centred.mT
    expected = np.trace(products, axis1=1, axis2=2)
    varies = expected > 1e-9
    variance = means.var(axis=1) * means.shape[1] / np.where(varies, expected, 1.0)
    # Few returns give a rough variance, so it is widened to hold as Student's t would.
    freedom = (expected**2 / (products**2).sum(axis=(1, 2)).clip(1e-300)).clip(1.0)
    widened = variance * (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2
    return np.asarray(np.where(varies, widened, (means**2).mean(axis=1) * means.shape[1]))
