"""Finding the places on which a geocoder has piled the addresses that it could not find.

A block of flats is a pile too. What marks a centroid is that its values are a sample of a whole
district: they differ more than neighbours do, and have the mean and spread of a circle around it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri

from haarcast.arrays import Floats, Ints
from haarcast.observations import as_places, distinct
from haarcast.quadtree.neighbours import NeighbourTree
from haarcast.screening.comparison import SD_PER_MEDIAN
from haarcast.screening.gross_errors import NO_OUTLIERS, logs_of
from haarcast.screening.rows import SiteRows

_FEWEST_SITES = 8
_TALLER = 5
"""A pile has this many times the sites of the usual place near it."""
_NEAR, _NOISE_PLACES = 16, 128
"""The nearest places that show how many sites are usual, and how much neighbours differ."""
_WIDER, _CHANCE = 1.25, 0.01
"""A centroid's spread is this many times that of neighbours, and as rarely so by chance."""
_SLACK = 0.12
"""The error, in standard deviations, of taking a district for a circle."""
_MISFIT, _MISFIT_IN_ONE_YEAR = 8.0, 2.0
"""The greatest chi-squared of a centroid's mean and spread. New flats are sold all at once."""
_CIRCLE_SAMPLE = 1_000
_FEW_BUILDINGS = 3
_OVERVIEW_ROWS = 5_000


class _Places(NamedTuple):
    """The places that are no piles, with the value of one row at each."""

    tree: NeighbourTree
    value: Floats

    def noise(self, x: float, y: float) -> float:
        """Estimate the spread of the values at one spot, from neighbours near it."""
        count = min(_NOISE_PLACES, len(self.value))
        near = self.tree.nearest(np.array([x]), np.array([y]), count)[0][0]
        steps = self.value[near] - self.value[self.tree.around(near, 1)[0][:, 0]]
        return _moments(np.append(steps, -steps))[1] / 2**0.5

    def misfit(self, x: float, y: float, pile: Floats) -> float:
        """Give the chi-squared of a pile's mean and spread, in the circle that fits them best."""
        order = np.argsort(np.hypot(self.tree.x - x, self.tree.y - y), kind="stable")
        (mean, sd), best = _moments(pile), np.inf
        for size in np.geomspace(_NEAR, len(order), int(np.log2(len(order)))).round().astype(int):
            circle = self.value[order[: size : size // _CIRCLE_SAMPLE + 1]]
            their_mean, their_sd = _moments(circle)
            if their_sd > 0:
                variance = 1 / len(pile) + 1 / len(circle) + _SLACK**2
                squares = ((mean - their_mean) / their_sd) ** 2 + 1.5 * np.log(sd / their_sd) ** 2
                best = min(best, squares / variance)
        return best


class Overview(NamedTuple):
    """A thin sample of all the places, which shows the districts that are larger than a tile."""

    x: Floats
    y: Floats
    year: Ints
    value: Floats

    @classmethod
    def of(cls, sample: pd.DataFrame) -> "Overview":
        """Thin an even sample of rows, which has `east`, `north`, `year` and `value`."""
        thin = sample[:: len(sample) // _OVERVIEW_ROWS + 1].drop_duplicates(["east", "north"])
        return cls._make(thin[name].to_numpy() for name in ("east", "north", "year", "value"))

    def misfit(self, pile: SiteRows, are_logs: bool) -> float:
        """Give the chi-squared of a pile in the best circle, without regard to covariates."""
        if len(self.value) < _NEAR:
            return np.inf
        value = _as_logs(np.append(self.value, pile.value), are_logs)
        theirs, own = np.split(value, [len(self.value)])
        medians = pd.Series(theirs).groupby(self.year).median()
        theirs = theirs - np.interp(self.year, medians.index, medians)
        own = own - np.interp(pile.year, medians.index, medians)
        return _Places(NeighbourTree.of(self.x, self.y), theirs).misfit(pile.x[0], pile.y[0], own)


def find_centroids(
    rows: SiteRows, are_logs: bool, has_ids: bool, overview: Overview | None
) -> Ints:
    """Find the rows that are piled on a centroid. The rows must hold no copies.

    With `has_ids`, the rows of one site count once, so a station with many readings is no pile.
    `overview` is None if the rows are all the data.
    """
    stacked = rows.repeats_place()
    if has_ids:
        stacked[1:] &= rows.site[1:] != rows.site[:-1]
    if not stacked.any():
        return NO_OUTLIERS.rows
    place, x, y = distinct(as_places(rows.x, rows.y))
    counted = np.arange(len(rows))
    if has_ids:
        counted = np.unique(place + (rows.site << 32), return_index=True)[1]
    sites = np.bincount(place[counted])
    piles = _piles(x, y, sites, np.unique(place[stacked]))
    if not len(piles) or len(x) - len(piles) < _NEAR:
        return NO_OUTLIERS.rows
    value, others = _comparable(rows, are_logs), np.delete(np.arange(len(x)), piles)
    first = np.unique(place, return_index=True)[1][others]
    places = _Places(NeighbourTree.of(x[others], y[others]), value[first])
    counted = counted[np.isin(place[counted], piles)]
    centroids, buildings = [], 0
    for pile in piles:
        own = counted[place[counted] == pile]
        by_chance = np.sqrt(chdtri(len(own) - 1, _CHANCE) / (len(own) - 1))
        if _moments(value[own])[1] <= max(_WIDER, by_chance) * places.noise(x[pile], y[pile]):
            continue
        is_sudden = np.ptp(rows.year[place == pile]) == 0 < np.ptp(rows.year)
        limit = _MISFIT_IN_ONE_YEAR if is_sudden else _MISFIT
        misfit = places.misfit(x[pile], y[pile], value[own])
        if misfit > limit and overview is not None:
            misfit = overview.misfit(rows.select(own), are_logs)
        if misfit <= limit:
            centroids.append(pile)
        else:
            buildings += 1
    # Where many buildings have varied flats, some of them resemble their district by chance.
    if buildings >= max(_FEW_BUILDINGS, len(centroids) / 2):
        return NO_OUTLIERS.rows
    return np.flatnonzero(np.isin(place, centroids))


def _piles(x: Floats, y: Floats, sites: Ints, stacked: Ints) -> Ints:
    """Choose the places with far more sites than those near them, which rounding does not give."""
    tall = stacked[sites[stacked] >= _FEWEST_SITES]
    if not len(tall) or len(x) <= _NEAR:
        return NO_OUTLIERS.rows
    usual = np.quantile(sites[NeighbourTree.of(x, y).around(tall, _NEAR)[0]], 0.75, axis=1)
    return np.asarray(tall[sites[tall] >= _TALLER * usual])


def _comparable(rows: SiteRows, are_logs: bool) -> Floats:
    """Give the values, as logs if possible, less their covariates' effects and yearly medians."""
    value = _as_logs(rows.value, are_logs)
    if rows.categorical:
        value = value - rows.covariate_effects(value, np.arange(len(rows)))
    years = np.split(value, np.flatnonzero(np.diff(rows.year)) + 1)
    return np.concatenate([each - np.median(each) for each in years])


def _as_logs(value: Floats, are_logs: bool) -> Floats:
    logs = None if are_logs else logs_of(value)
    return value if logs is None else logs


def _moments(values: Floats) -> tuple[float, float]:
    """Give the mean and standard deviation, after pulling in any penthouse or typo."""
    middle = np.median(values)
    reach = 3 * SD_PER_MEDIAN * np.median(np.abs(values - middle))
    pulled = (values - middle).clip(-reach, reach)
    return float(middle + pulled.mean()), float(pulled.std(ddof=1))
