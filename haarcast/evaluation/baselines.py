"""The obvious guesses that a model has to beat. Each learns from its training rows alone."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from haarcast.arrays import Bools, Floats, Ints
from haarcast.evaluation.scores import root_mean_square
from haarcast.haar.basis import (
    haar_transform,
    hard_threshold,
    inverse_transform,
    universal_threshold,
)
from haarcast.haar.sample import choose_depth
from haarcast.matsuda.whittle import fit_year
from haarcast.observations import Observations, as_places
from haarcast.quadtree.domain import DEPTH
from haarcast.quadtree.frames import Frame, cell_levels

_NEIGHBOURS = 12
_POWERS = (1, 2, 3)
_RECENT_STEPS = 10
"""Forecasters learn from this many yearly steps at most, as older ones may be another regime."""


class RowPrediction(NamedTuple):
    """For each target. `sd` is that of a new observation, or NaN where a method has none."""

    mean: Floats
    sd: Floats


class Targets(NamedTuple):
    """All that a method may know of hidden rows."""

    site: Ints
    x: Floats
    y: Floats
    year: Ints


def yearly_mean(known: Observations, x: Floats, y: Floats) -> RowPrediction:
    sd = known.value.std(ddof=1) * (1 + 1 / len(known)) ** 0.5
    return RowPrediction(np.full(len(x), known.value.mean()), np.full(len(x), sd))


def inverse_distance(known: Observations, x: Floats, y: Floats) -> RowPrediction:
    """Weighs the nearest places. Leaving each place out in turn sets the power and the `sd`."""
    places, place = np.unique(as_places(known.x, known.y), return_inverse=True)
    means = np.bincount(place, known.value) / np.bincount(place)
    if len(places) == 1:
        return RowPrediction(np.full(len(x), means[0]), np.full(len(x), np.nan))
    tree, count = KDTree(np.c_[places.real, places.imag]), min(_NEIGHBOURS, len(places) - 1)
    distance, other = tree.query(tree.data, range(2, count + 2))
    sd, power = min(
        (root_mean_square(known.value - _weighted(means[other], distance, power)[place]), power)
        for power in _POWERS
    )
    distance, near = tree.query(np.c_[x, y], range(1, min(_NEIGHBOURS, len(places)) + 1))
    return RowPrediction(_weighted(means[near], distance, power), np.full(len(x), sd))


def _weighted(values: Floats, distance: Floats, power: int) -> Floats:
    """Relative to the nearest distance, so that a target on a known place takes its value."""
    closeness = np.divide(distance[:, :1], distance, out=np.ones_like(values), where=distance > 0)
    return np.asarray(np.average(values, axis=1, weights=closeness**power))


def thresholding(known: Observations, x: Floats, y: Floats) -> RowPrediction:
    """Hard thresholding at Matsuda's level. Its residuals are in-sample, so it has no `sd`."""
    frame = Frame.of(known.domain())
    cells = haar_transform(frame.codes(known.x, known.y), known.value)
    depth = choose_depth(np.bincount(cell_levels(cells.key), minlength=DEPTH))
    threshold = universal_threshold(len(known), fit_year(cells, depth).model.noise)
    pattern = inverse_transform(hard_threshold(cells, threshold), frame.codes(x, y))
    return RowPrediction(known.value.mean() + pattern, np.full(len(x), np.nan))


Interpolator = Callable[[Observations, Floats, Floats], RowPrediction]

_INTERPOLATORS: dict[str, Interpolator] = {
    "yearly_mean": yearly_mean,
    "inverse_distance": inverse_distance,
    "thresholding": thresholding,
}


def interpolate(train: Observations, targets: Targets) -> dict[str, RowPrediction]:
    """Each method's guess from the target's own year, which must have two distinct places."""
    return {name: by_year(method, train, targets) for name, method in _INTERPOLATORS.items()}


def by_year(method: Interpolator, train: Observations, targets: Targets) -> RowPrediction:
    """Apply one method to each year's targets, with that year's training rows."""
    mean, sd = np.empty((2, len(targets.x)))
    for year in np.unique(targets.year):
        known, own = train.select(train.year == year), targets.year == year
        mean[own], sd[own] = method(known, targets.x[own], targets.y[own])
    return RowPrediction(mean, sd)


class _Before(NamedTuple):
    """What the previous year says of some rows."""

    last_mean: Floats
    """That year's mean."""
    departure: Floats
    """The site's value less that mean; interpolated for a site that had none."""
    repeats: Bools


def forecast(train: Observations, site: Ints, targets: Targets) -> dict[str, RowPrediction]:
    """Each method's guess for the year after the training rows, which must span two years.

    All three add a share of the site's last departure to the last yearly mean: none of it, all
    of it, or the share that fits the training years best.
    """
    past, value, anomaly = _history(train, site)
    now = _before(train, site, int(train.year.max()), targets)
    guesses = {
        name: RowPrediction(*np.empty((2, len(targets.x))))
        for name in ("last_yearly_mean", "last_value", "site_ar1")
    }
    # An interpolated value persists less than a site's own, so each kind learns from its like.
    for repeats in np.unique(now.repeats):
        own, like = now.repeats == repeats, past.repeats == repeats
        like |= not like.any()
        last_mean, departure = past.last_mean[like], past.departure[like]
        slope = departure @ anomaly[like] / (departure @ departure or 1.0)
        for (mean, sd), share in zip(guesses.values(), (0.0, 1.0, slope), strict=True):
            mean[own] = now.last_mean[own] + share * now.departure[own]
            sd[own] = root_mean_square(value[like] - last_mean - share * departure)
    return guesses


def _history(train: Observations, site: Ints) -> tuple[_Before, Floats, Floats]:
    """For recent rows: what came before, the value, and its departure from its year's mean."""
    steps = []
    for earlier, later in list(pairwise(np.unique(train.year)))[-_RECENT_STEPS:]:
        rows = train.select(own := train.year == later)
        before = _before(train, site, earlier, Targets(site[own], rows.x, rows.y, rows.year))
        steps.append((*before, rows.value, rows.value - rows.value.mean()))
    last_mean, departure, repeats, value, anomaly = map(np.concatenate, zip(*steps, strict=True))
    return _Before(last_mean, departure, repeats), value, anomaly


def _before(train: Observations, site: Ints, year: int, targets: Targets) -> _Before:
    known = train.select(own := train.year == year)
    value = pd.Series(known.value).groupby(site[own]).mean().reindex(targets.site).to_numpy().copy()
    if (new := np.isnan(value)).any():
        value[new] = inverse_distance(known, targets.x[new], targets.y[new]).mean
    last_mean = np.full(len(value), known.value.mean())
    return _Before(last_mean, value - last_mean, ~new)
