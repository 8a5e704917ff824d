"""The obvious guesses under a family: yearly rates, smoothed local rates, and a GLM.

Each learns from its training rows alone. No rate is exactly 0 or 1, as one hidden row could then
have an infinite deviance.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.evaluation.hedonic import centred_designs
from haarcast.evaluation.scores import deviances
from haarcast.observation.families.rows import FamilyRows
from haarcast.observations import Observations, as_places, distinct
from haarcast.quadtree.neighbours import NeighbourTree

_NEIGHBOURS = 48
_WEIGHTS = np.exp(-np.arange(_NEIGHBOURS)[:, None] / np.array([0.5, 1, 2, 4, 8, 16, 32]))
"""By a place's rank in nearness, with a column for each amount of smoothing."""
_PRIOR_PLACES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
"""A local rate is shrunk as if by this many places that have just the rate expected."""
_ROWS_TO_TUNE = 4_000
_COEFFICIENT_SD, _LONGEST_STEP, _MOST_STEPS = 3.0, 2.0, 40
_ROOM = 0.01
"""A smoothed share stays this much of the way from 1 that the share expected is."""


class _Rates(NamedTuple):
    """A rate for each training row and for each target."""

    known: Floats
    wanted: Floats


def guess_rates(
    train: Observations, evidence: FamilyRows, targets: Observations
) -> dict[str, Floats]:
    """Give each baseline's rates at some targets. Only `evidence` says what was observed.

    The targets lie in the training years, or all after them. They then take the last year's level.
    """
    years, period = np.unique(train.year, return_inverse=True)
    at = np.searchsorted(years, targets.year).clip(max=len(years) - 1)
    overall = evidence.family.rate(_pooled_link(evidence))
    # Each year gets one more row, with the rate of all the years.
    size = evidence.size.mean()
    rates = (np.bincount(period, evidence.value) + size * overall) / (
        np.bincount(period, evidence.size) + size
    )
    yearly, smoother = (
        _Rates(rates[period], rates[at]),
        _Smoother(train, evidence, targets, period, at),
    )
    last = "last_" * smoother.is_forecast
    guesses = {
        f"{last}yearly_mean": yearly.wanted,
        f"{last}local_rate": smoother.smoothed(yearly, by_year=True),
    }
    if len(years) > 1:
        guesses["lasting_local_rate"] = smoother.smoothed(yearly, by_year=False)
    if train.covariates.shape[1]:
        glm = _glm(evidence, *_designs(train, targets, period, at))
        guesses |= {"glm": glm.wanted, "glm_local_rate": smoother.smoothed(glm, by_year=False)}
    return guesses


def _pooled_link(rows: FamilyRows) -> Floats:
    return rows.family.rough_linear(rows.value.sum(keepdims=True), rows.size.sum(keepdims=True))


def _designs(
    train: Observations, targets: Observations, period: Ints, at: Ints
) -> tuple[Floats, Floats]:
    """Give both sets of rows an intercept for each year, the covariates, and their squares."""
    known, wanted = centred_designs(train.covariates, targets.covariates)
    curved = np.array([len(np.unique(column)) > 2 for column in known.T])
    scale, intercepts = known.std(axis=0), np.eye(period.max() + 1)
    known, wanted = (each / np.where(scale > 0, scale, 1.0) for each in (known, wanted))
    return (
        np.c_[intercepts[period], known, known[:, curved] ** 2],
        np.c_[intercepts[at], wanted, wanted[:, curved] ** 2],
    )


def _glm(rows: FamilyRows, known: Floats, wanted: Floats) -> _Rates:
    """Fit by Newton's method. A weak prior keeps a year or a category of zeros finite."""
    family, offset, coefficients = rows.family, _pooled_link(rows), np.zeros(known.shape[1])
    prior = np.eye(len(coefficients)) / _COEFFICIENT_SD**2
    for _ in range(_MOST_STEPS):
        slope, curvature = family.derivatives(rows.value, offset + known @ coefficients, rows.size)
        step = np.linalg.solve(
            (known.T * curvature) @ known + prior, known.T @ slope - prior @ coefficients
        )
        change = np.abs(known @ step).max()
        coefficients += step / max(change / _LONGEST_STEP, 1.0)
        if change < 1e-4:
            break
    fitted = known @ coefficients
    linear = (each.clip(fitted.min(), fitted.max()) for each in (fitted, wanted @ coefficients))
    return _Rates(*(family.rate(offset + each.clip(-20, 20)) for each in linear))


@dataclass(frozen=True)
class _Smoother:
    """Multiplies some rates by the ratio of observed to expected values at the nearest places."""

    train: Observations
    evidence: FamilyRows
    targets: Observations
    period: Ints
    """The position of each training row's year among those years."""
    at: Ints
    """That of each target's year, or of the last."""

    @property
    def is_forecast(self) -> bool:
        return bool(self.targets.year.min() > self.train.year.max())

    def smoothed(self, rates: _Rates, *, by_year: bool) -> Floats:
        """Smooth within each year, or over all. The setting that predicts best is used."""
        every, expected = np.ones(len(self.train), bool), rates.known * self.evidence.size
        places = _Places.of(self.train, every, self.period * by_year, self.evidence.value, expected)
        smoothing, prior = self._best_setting(places, rates, by_year=by_year)
        sums = places.sums(self.targets, self.at * by_year)
        return self._scaled(rates.wanted, sums[..., smoothing] + prior * places.usual)

    def _best_setting(
        self, places: "_Places", rates: _Rates, *, by_year: bool
    ) -> tuple[int, float]:
        """Predict each place from the others, or for a forecast the last year from those before."""
        is_last, group = self.period == self.period.max(), self.period * by_year
        probes = np.flatnonzero(is_last | (not self.is_forecast))
        probes = probes[:: len(probes) // _ROWS_TO_TUNE + 1]
        if self.is_forecast:
            expected = rates.known * self.evidence.size
            places = _Places.of(self.train, ~is_last, group, self.evidence.value, expected)
            group = group - by_year
        sums = places.sums(self.train.select(probes), group[probes], skip=int(not self.is_forecast))
        rows = self.evidence.select(probes)

        def loss(setting: tuple[int, float]) -> float:
            own = sums[..., setting[0]] + setting[1] * places.usual
            return float(deviances(rows, rows.size * self._scaled(rates.known[probes], own)).sum())

        return min(product(range(_WEIGHTS.shape[1]), _PRIOR_PLACES), key=loss)

    def _scaled(self, rate: Floats, sums: Floats) -> Floats:
        most = self.evidence.family.rate(np.array(np.inf))
        return np.asarray(np.minimum(rate * sums[0] / sums[1], (1 - _ROOM) * most + _ROOM * rate))


class _Places(NamedTuple):
    """The distinct places of each group of rows, with their observed and expected sums."""

    tree: NeighbourTree
    totals: Floats
    """Shape (2, places + 1). The last column is zero, for a neighbour that is lacking."""

    @classmethod
    def of(
        cls, rows: Observations, used: Bools, group: Ints, value: Floats, expected: Floats
    ) -> "_Places":
        place, x, y = distinct(as_places(rows.x[used], rows.y[used]))
        keys, own = np.unique(group[used] * len(x) + place, return_inverse=True)
        totals = [np.bincount(own, each[used], len(keys) + 1) for each in (value, expected)]
        starts = np.flatnonzero(np.diff(keys // len(x), prepend=-1))
        return cls(NeighbourTree.of(x[keys % len(x)], y[keys % len(x)], starts), np.array(totals))

    @property
    def usual(self) -> float:
        """The mean expected sum at a place."""
        return float(self.totals[1, :-1].mean())

    def sums(self, rows: Observations, group: Ints, skip: int = 0) -> Floats:
        """Weigh the totals near some rows, but for the nearest `skip`; shape (2, rows, weights)."""
        near = self.tree.nearest(rows.x, rows.y, _NEIGHBOURS + skip, group)[0][:, skip:]
        return np.asarray(self.totals[:, near] @ _WEIGHTS)
