"""Gross errors among counts, shares and amounts with zeros, judged by their family's tails.

A row is compared with its site's other rows, or else with its neighbours in its year. Its latent
value is taken to be normal about their pooled rate. That law's spread and the family's dispersion
are fitted to the rows that are not in doubt, so the more the data clumps, the more a row may stray.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.evidence import Normal
from haarcast.observation.families.rows import FamilyRows
from haarcast.quadtree.neighbours import NeighbourTree
from haarcast.screening.gross_errors import NO_OUTLIERS, Outliers
from haarcast.screening.rows import SiteRows

NEIGHBOURS = 12
LEAST_GAP = math.log(5)
"""On the link scale. A row nearer than this to its peers is never an error."""
TAIL_SHARE = 0.75
"""The share of the threshold that applies. The rest allows Gaussian values their heavy tails, which
a family has already."""
_SHORTEST_RECORD = 3
"""A site with this many other rows is judged by them."""
_FEWEST_TO_FIT, _ROWS_TO_FIT = 30, 600
_MOST_FITS, _CLEARED = 4, 2 / 3
"""A row under that share of the limit is no longer in doubt."""
_LONGEST_PATH, _PATH = 15.0, np.linspace(0, 1, 41)[:, None] ** 2
"""The latent values that are tried, as shares of the way from the expected one to a row's own."""


def find_beyond_tails(rows: SiteRows, evidence: FamilyRows, threshold: float) -> Outliers:
    """Find the values that lie too far into their family's tails.

    The rows must hold no copies. A zero is never listed, and nor is a share of 1.
    """
    evidence = replace(evidence, family=evidence.family.starting_for(evidence.value))
    peers, found = _Peers(rows, evidence), NO_OUTLIERS
    if not len(doubted := peers.standing_out()):
        return found
    limit = TAIL_SHARE * threshold
    for by_record in (True, False):
        own = doubted[peers.has_record(doubted) == by_record]
        found = found.joined(_confirmed(peers, own, doubted, limit, by_record=by_record))
    return found.select(~_explained(rows, peers, found)) if len(found.rows) else found


class _Pooled(NamedTuple):
    """Some rows, each with its peers and the link of the rate that they lead one to expect."""

    rows: Ints
    near: Ints
    """Shape (rows, NEIGHBOURS), with -1 for no peer."""
    level: Floats

    def select(self, which: Bools) -> "_Pooled":
        return _Pooled(self.rows[which], self.near[which], self.level[which])


@dataclass(frozen=True)
class _Peers:
    """Finds the rows that each row is compared with."""

    rows: SiteRows
    evidence: FamilyRows

    @cached_property
    def rough(self) -> Floats:
        """The link of each row's own rate, less the mean of that over its year."""
        return self._linear - self.yearly

    @cached_property
    def yearly(self) -> Floats:
        return np.asarray(
            np.bincount(self._period, self._linear) / np.bincount(self._period), np.float64
        )[self._period]

    def standing_out(self) -> Ints:
        """Find the rows that are far from most neighbours, and whose gap no others share."""
        rough, close = self.rough, np.zeros(len(self.rows), np.int8)
        for step in (1, 2):  # The rows stored beside each rule most out, with no search.
            agree = np.abs(rough[step:] - rough[:-step]) < LEAST_GAP
            close[step:] += agree
            close[:-step] += agree
        is_judged = np.bincount(self._period)[self._period] > NEIGHBOURS
        rows = np.flatnonzero((close < 2) & is_judged & (self.evidence.sides == 0))
        if not len(rows):
            return NO_OUTLIERS.rows
        theirs = rough[self._in_years.around(rows, NEIGHBOURS)[0]]
        gap = rough[rows] - np.median(theirs, axis=1)
        kept = (np.abs(gap) > LEAST_GAP) & (_share(theirs, rough[rows], gap).sum(axis=1) < 2)
        if not len(rows := rows[kept]):
            return NO_OUTLIERS.rows
        near = self._in_all_years.around(rows, NEIGHBOURS)[0]
        echoes = _share(rough[near], rough[rows], gap[kept])
        # One other row is enough where it is all the record that there is.
        is_echoed = (echoes.sum(axis=1) >= 2) | (echoes[:, 0] & ~self.has_record(rows))
        return np.asarray(rows[~is_echoed])

    def has_record(self, rows: Ints) -> Bools:
        return np.asarray(np.bincount(self.rows.site)[self.rows.site[rows]] > _SHORTEST_RECORD)

    def pooled(self, rows: Ints, doubted: Ints, *, by_record: bool) -> _Pooled:
        """Pool the peers of some rows, but for any in doubt. Rows with too few are dropped."""
        near = (self._in_all_years if by_record else self._in_years).around(rows, NEIGHBOURS)[0]
        is_peer = (near >= 0) & ~np.isin(near, doubted)
        if by_record:
            is_peer &= self.rows.site[near] == self.rows.site[rows, None]
        enough = is_peer.sum(axis=1) >= 2
        rows, near, is_peer = rows[enough], near[enough], is_peer[enough]
        value, size, yearly = (
            (each[near] * is_peer).sum(axis=1)
            for each in (self.evidence.value, self.evidence.size, self.yearly)
        )
        level = self.evidence.family.rough_linear(value, size) - yearly / is_peer.sum(axis=1)
        return _Pooled(rows, np.where(is_peer, near, -1), level + self.yearly[rows])

    @cached_property
    def _linear(self) -> Floats:
        return self.evidence.family.rough_linear(self.evidence.value, self.evidence.size)

    @cached_property
    def _period(self) -> Ints:
        return np.cumsum(np.diff(self.rows.year, prepend=self.rows.year[0]) > 0)

    @cached_property
    def _in_years(self) -> NeighbourTree:
        starts = np.flatnonzero(np.diff(self._period, prepend=-1))
        return NeighbourTree.of(self.rows.x, self.rows.y, starts)

    @cached_property
    def _in_all_years(self) -> NeighbourTree:
        return NeighbourTree.of(self.rows.x, self.rows.y)


def _share(theirs: Floats, own: Floats, gap: Floats) -> Bools:
    """Tell which of each row's peers have at least half of its gap."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((own[:, None] - theirs) / gap[:, None] <= 0.5)


def _confirmed(
    peers: _Peers, rows: Ints, doubted: Ints, threshold: float, *, by_record: bool
) -> Outliers:
    """Score some doubted rows. Those that are cleared join the fit, and may so clear others."""
    if not len(rows):
        return NO_OUTLIERS
    evidence, alike = peers.evidence, np.arange(len(peers.rows))
    alike = alike[peers.has_record(alike)] if by_record else alike
    sample = alike[:: len(alike) // _ROWS_TO_FIT + 1]
    for _ in range(_MOST_FITS):
        own = peers.pooled(rows, doubted, by_record=by_record)
        # Peers that are nearly all zeros show nothing of how large a catch can be.
        own = own.select(((evidence.sides[own.near] == 0) & (own.near >= 0)).sum(axis=1) >= 2)
        trusted = peers.pooled(np.setdiff1d(sample, doubted), doubted, by_record=by_record)
        if not len(own.rows) or len(trusted.rows) < _FEWEST_TO_FIT:
            return NO_OUTLIERS
        scores = _Scatter.fit(evidence, trusted).scores(own, peers.yearly)
        excess = (
            evidence.family.link(evidence.value[own.rows] / evidence.size[own.rows]) - own.level
        )
        found = Outliers(own.rows, excess, scores)
        found = found.select((scores > threshold) & (np.abs(excess) > LEAST_GAP))
        # A milder error stays out of the fit, or it would widen the tails and hide the others.
        cleared = own.rows[scores < _CLEARED * threshold]
        if not len(found.rows) or not len(cleared):
            break
        rows, doubted = np.setdiff1d(rows, cleared), np.setdiff1d(doubted, cleared)
    return found


@dataclass(frozen=True)
class _Scatter:
    """How values scatter about their peers' rates: the family, and the latent value's law."""

    evidence: FamilyRows
    shift: float
    variance: float

    @classmethod
    def fit(cls, evidence: FamilyRows, trusted: _Pooled) -> "_Scatter":
        def scatter(point: Floats) -> _Scatter:
            rows = replace(evidence, family=evidence.family.with_free(point[2:]))
            return cls(rows, point[0], math.exp(point[1]))

        def loss(point: Floats) -> float:
            law = scatter(point)
            prior = Normal(trusted.level + law.shift, np.full(len(trusted.rows), law.variance))
            return -float(law.evidence.select(trusted.rows).log_densities(prior).mean())

        start = np.array([0.0, -1.0, *evidence.family.free])
        bounds = [(each - 4, each + 4) for each in start]
        options = {"gtol": 3e-3, "eps": 1e-4, "ftol": 1e-4}
        return scatter(minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options).x)

    def scores(self, own: _Pooled, yearly: Floats) -> Floats:
        """Score some rows. Where their peers scatter more than most do, the scale is wider."""
        family, is_peer = self.evidence.family, own.near >= 0
        peers, owner = own.near[is_peer], np.nonzero(is_peer)[0]
        level, size = (own.level - yearly[own.rows])[owner] + yearly[peers], self.evidence.size
        curvature = family.derivatives(size[peers] * family.rate(level), level, size[peers])[1]
        of_level = 1 / np.bincount(owner, curvature)
        theirs = self._squared_distances(peers, level, np.full(len(peers), self.variance))
        scale = np.maximum(np.bincount(owner, theirs) / np.bincount(owner), 1.0)
        squares = self._squared_distances(own.rows, own.level, of_level.clip(self.variance))
        return np.asarray(np.sqrt(squares / scale))

    def _squared_distances(self, rows: Ints, level: Floats, variance: Floats) -> Floats:
        """Give the least sum of a row's deviance and its latent value's squared standard score."""
        own, level = self.evidence.select(rows), level + self.shift
        with np.errstate(divide="ignore"):
            gap = own.family.link(own.value / own.size) - level
        steps = _PATH * gap.clip(-_LONGEST_PATH, _LONGEST_PATH)
        kernels = own.family.log_kernel(own.value, level + steps, own.size)
        return np.asarray((2 * (kernels[-1] - kernels) + steps**2 / variance).min(axis=0).clip(0))


def _explained(rows: SiteRows, peers: _Peers, found: Outliers) -> Bools:
    """Tell which outliers make up half of a category, or owe half their gap to covariates."""
    if not rows.categorical:
        return np.zeros(len(found.rows), bool)
    trusted = np.delete(np.arange(len(rows)), found.rows)
    effects = rows.covariate_effects(peers.rough, trusted)
    owed = (effects[found.rows] - np.median(effects)) / found.excess
    return np.asarray((owed >= 0.5) | rows.mark_their_categories(found.rows))
