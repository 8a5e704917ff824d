"""Fitting local kriging by Vecchia's (1988) likelihood, on a bounded sample of its terms.

Places come in a random order, and each term is a row given its nearest among earlier places.
The early terms have far neighbours, and let the fit see long ranges.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from haarcast.arrays import Floats, Ints
from haarcast.local.covariance import (
    Covariance,
    Neighbours,
    Values,
    conditional_terms,
    stretch_matrix,
)
from haarcast.local.model import LocalModel, Plane
from haarcast.local.neighbourhoods import Members, Series, fill
from haarcast.observations import Observations, as_places, distinct
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.neighbours import NeighbourTree
from haarcast.sampling import uniform_hash

_GROWTH = 1.6
"""The places are cut into stages that grow by this factor. A term sees the earlier stages."""
_FIRST_STAGE = 3
PRECISE_SHARE = 0.25
"""A row is precise if it is worth this share of a typical one."""
_MANY_PAIRS = 0.05
_SHARES = [4, 6]
"""The parameters that lie between 0 and 1. The other six are logs, and then comes the stretch."""
_PRIOR_SD = np.array([6.0, 2.0, 4.0, 2.0, 2.5, 8.0, 2.5, 2.0, 1.0, 1.0])
_MOST_STEPS = 40
_LONGEST_STEP = 2.0
_SETTLED = 0.3
_GREATEST_RATIO = 50.0
"""Stripes have no finite ratio, and tiles would read all the data for their neighbours."""


class Effort(NamedTuple):
    terms: int
    neighbours: int


ROUGH, THOROUGH = Effort(1000, 10), Effort(4000, 16)


class LocalFit:
    """A search for the covariance of standardised departures, which can be taken further."""

    def __init__(
        self, data: Observations, weights: Floats, domain: Domain, merge_distance: float = 0.0
    ) -> None:
        merges = merge_distance and _has_close_pairs(data, merge_distance)
        self.plane = Plane(domain, merge_distance=merge_distance if merges else 0.0)
        place, x, y = self.plane.places(data.x, data.y)
        order = np.lexsort((y, x, uniform_hash(domain.codes(x, y), seed=1)))
        self.x, self.y = x[order], y[order]
        self.series = Series.of(np.argsort(order)[place], data, weights, np.unique(data.year))
        self.precise_variance = _precise_variance(data, weights)
        spread = math.log(max(np.ptp(x), np.ptp(y), domain.side / 100) / domain.side)
        size = math.log(np.average(data.value**2, weights=data.weights(1.0)) + 1e-12)
        self.prior = np.array([size - 2, spread - 2, size - 1, spread - 3, 0, size - 4, 0, 0, 0, 0])
        self.point = self.prior.copy()

    def refine(self, effort: Effort, plane: Plane | None = None) -> LocalModel:
        """Improve the fit by damped Fisher scoring, with the neighbours that it starts with.

        If a `plane` is given, its stretch is kept.
        """
        if plane:
            self.plane, self.point[-2:] = plane, (plane.a, plane.b)
        terms, free = self._terms(effort), slice(-2 if plane else None)
        deviance, gradient, information = self._score(self.point, *terms)
        damping = 1.0
        for _ in range(_MOST_STEPS):
            step, damped = np.zeros(len(gradient)), information + damping * np.eye(len(gradient))
            step[free] = -np.linalg.solve(damped[free, free], gradient[free])
            if -step @ gradient < _SETTLED:
                break
            trial = _moved(self.point, np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
            found = self._score(trial, *terms)
            if found[0] < deviance:
                self.point, (deviance, gradient, information) = trial, found
                damping /= 4
            else:
                damping = 8 * damping + 1
        model = self._model(self.point)
        self.plane = model.plane
        return model

    def _model(self, point: Floats) -> LocalModel:
        values = np.exp(point[:-2])
        values[_SHARES] = expit(point[_SHARES])
        plane = replace(self.plane, a=float(point[-2]), b=float(point[-1]))
        return LocalModel(plane, Covariance(*values.tolist()), self.precise_variance)

    def _score(
        self, point: Floats, near: Neighbours, used: Ints, target: Ints, own: Values
    ) -> tuple[float, Floats, Floats]:
        """Give the deviance with the prior's, half its gradient, and the expected information."""
        model = self._model(point)
        places = model.plane.stretched(self.x[used], self.y[used])
        terms = conditional_terms(model.covariance, near, places[target], places, own)
        terms[:, :, 1:][:, :, _SHARES] *= expit(point[_SHARES]) * expit(-point[_SHARES])
        variance = terms[:, 1, :1]
        error, by_error = np.hsplit(terms[:, 0] / np.sqrt(variance), [1])
        by_log_variance, pull = terms[:, 1, 1:] / variance, (point - self.prior) / _PRIOR_SD
        deviance = np.log(variance).sum() + (error**2).sum() + pull @ pull
        gradient = error[:, 0] @ by_error + (1 - error[:, 0] ** 2) @ by_log_variance / 2
        information = by_error.T @ by_error + by_log_variance.T @ by_log_variance / 2
        return deviance, gradient + pull / _PRIOR_SD, information + np.diag(_PRIOR_SD**-2.0)

    def _terms(self, effort: Effort) -> tuple[Neighbours, Ints, Ints, Values]:
        """Choose the terms. Returns their neighbours, all places used, their places and values."""
        place, column = np.nonzero(self.series.lag == 0)
        stages = math.ceil(math.log(max(len(self.x) / _FIRST_STAGE, 1.5), _GROWTH))
        edges = np.unique((len(self.x) / _GROWTH ** np.arange(stages + 1)).astype(np.int64).clip(1))
        stage = np.searchsorted(edges, place, side="right") - 1
        chosen = _choose(stage, effort.terms)
        target, year, stage = place[chosen], column[chosen], stage[chosen]
        at = self.plane.stretched(self.x, self.y)
        sets = [_nearest(at, [np.arange(n) for n in edges[:-1]], target, stage, effort.neighbours)]
        if not (is_precise := self.series.is_precise(self.precise_variance)).all():
            years, of_year = is_precise.shape[1], list(map(np.flatnonzero, is_precise.T))
            groups = [own[own < n] for n in edges[:-1] for own in of_year]
            sets.append(_nearest(at, groups, target, stage * years + year, effort.neighbours - 4))
        found = np.hstack(sets)
        near = Neighbours.empty(len(target), found.shape[1])
        fill(near, Members(found, np.where(found < 0, 0.0, 1.0)), self.series, year)
        used, renumbered = np.unique(np.append(target, near.place), return_inverse=True)
        near = near._replace(place=renumbered[len(target) :].reshape(near.place.shape))
        own = Values(*(getattr(self.series, name)[target, year] for name in Values._fields))
        return near, used, renumbered[: len(target)], own


def _precise_variance(data: Observations, weights: Floats) -> float | None:
    """Find the largest own variance of a row that is worth a fair share of a typical one.

    The typical row is that which holds the median of the weight, and not of the rows. The result is
    None if all rows are, or if there are stand-ins, whose precisions go with their values.
    """
    if data.is_stand_in.any():
        return None
    rising = np.sort(weights)
    typical = rising[np.searchsorted(np.cumsum(rising), rising.sum() / 2)]
    precise = weights >= PRECISE_SHARE * typical
    return None if precise.all() else float(1.001 / data.precision[precise].min())


def _has_close_pairs(data: Observations, distance: float) -> bool:
    """Say whether many places have another within about that distance.

    What a pair shares says nothing of the distances to targets, yet it would set the nugget.
    """
    _, x, y = distinct(as_places(data.x, data.y))
    cells = distinct(as_places(x // distance, y // distance))[1]
    return len(cells) < (1 - _MANY_PAIRS) * len(x)


def _choose(stage: Ints, terms: int) -> Ints:
    """Choose half the terms in proportion to the stages' sizes, and half evenly among them."""
    usable = np.flatnonzero(stage >= 0)
    sizes = np.bincount(stage[usable])
    quota = terms / 2 * (sizes / max(len(usable), 1) + 1 / max(len(sizes), 1))
    share = (quota / np.maximum(sizes, 1))[stage[usable]] + (len(usable) <= terms)
    return usable[uniform_hash(usable) < share]


def _nearest(at: Floats, groups: list[Ints], target: Ints, group: Ints, k: int) -> Ints:
    members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])
    tree = NeighbourTree.of(at[members, 0], at[members, 1], starts)
    return np.append(members, -1)[tree.nearest(at[target, 0], at[target, 1], k, group)[0]]


def _moved(point: Floats, step: Floats) -> Floats:
    """Take a step. Its stretch follows the point's, and the product is made symmetric again."""
    M = stretch_matrix(*step[-2:]) @ stretch_matrix(*point[-2:])
    G = M.T @ M
    direction = np.array([(G[0, 0] - G[1, 1]) / 2, G[0, 1]])
    size = math.hypot(*direction)
    length = min(math.asinh(size), math.log(_GREATEST_RATIO)) / 2
    stretch = direction * length / size if size else direction
    return np.append(point[:-2] + step[:-2], stretch)
