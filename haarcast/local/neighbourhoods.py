"""Which values a target is kriged from.

It takes the nearest places of any year, each with the value of its own nearest year. Where few
of those have a precise value in the target's year, it adds the nearest that do. In a hole, whose
nearest places all lie on one side, it adds the nearest of two thinned sets. Each set's weight
tapers to nothing at the first place left out, so that a prediction does not jump when its
neighbours change.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from haarcast._kernels.compiling import kernel
from haarcast.arrays import Bools, Floats, Ints
from haarcast.local.covariance import Neighbours
from haarcast.observations import Observations, group_means
from haarcast.quadtree.neighbours import NeighbourTree

USUAL_NEAREST, MOST_NEAREST = 30, 50
"""On a very smooth field with no noise, the nearer places do not screen the further ones."""
OF_THE_YEAR, THINNED = 16, 9
THINNING = (1 / 12, 1 / 144)
_HOLE = (0.3, 0.6)
"""Where a hole begins and is complete, by the nearest place's distance over the last's."""
_TAPER = 0.2
"""The share of a set's depth over which it tapers."""
_FURTHEST_OF_THE_YEAR = 6.0
"""In multiples of the nearest places' reach."""


class Series(NamedTuple):
    """Each place's value in each year, shape (places, years), from its nearest year with data."""

    value: Floats
    rows: Floats
    own_variance: Floats
    lag: Floats

    @classmethod
    def of(cls, place: Ints, data: Observations, weights: Floats, years: Ints) -> "Series":
        """Average the rows of each place and year, with some weights."""
        shape = (place.max(initial=-1) + 1, len(years))
        entry = place * len(years) + np.searchsorted(years, data.year)
        has_data = np.bincount(entry, minlength=shape[0] * shape[1]) > 0
        group = np.cumsum(has_data) - 1
        means = group_means(data, group[entry], weights)
        column = _nearest_columns(_usable(has_data, means, len(years)), years)
        nearest = np.take_along_axis(group.reshape(shape), column, axis=1)
        lag = (years[column] - years).astype(np.float64)
        return cls(means.value[nearest], means.count[nearest], 1 / means.precision[nearest], lag)

    def is_precise(self, limit: float | None) -> Bools:
        """Say which places have a value in each year whose own variance is within any limit."""
        is_within = True if limit is None else self.own_variance <= limit
        return np.asarray((self.lag == 0) & is_within)


def _usable(has_data: Bools, means: Observations, years: int) -> Bools:
    """Pass over a value whose own error is larger than the field, if its place has a better one.

    A stand-in is rough because its value is low or high, so to pass over it would bias the rest.
    """
    is_sound = has_data.copy()
    is_sound[has_data] = (means.precision >= 1) | means.is_stand_in
    is_sound, has_data = is_sound.reshape(-1, years), has_data.reshape(-1, years)
    return np.where(is_sound.any(axis=1, keepdims=True), is_sound, has_data)


@kernel
def _nearest_columns(has_data: Bools, years: Ints) -> Ints:
    columns = np.empty(has_data.shape, np.int64)
    for place in range(len(has_data)):
        for t, year in enumerate(years):
            best = t
            for other in range(0 if has_data[place, t] else len(years)):
                nearer = abs(years[other] - year) < abs(years[best] - year)
                if has_data[place, other] and (nearer or not has_data[place, best]):
                    best = other
            columns[place, t] = best
    return columns


class Members(NamedTuple):
    """One set of neighbours for each target, shape (targets, n). A taper of 0 means none."""

    place: Ints
    taper: Floats


@kernel
def fill(near: Neighbours, members: Members, series: Series, column: Ints) -> Ints:
    """Set each target's neighbours for its year. Returns the targets whose weights must change.

    A place in several sets counts once, with its largest taper.
    """
    changed, count, most = np.empty(len(column), np.int64), 0, near.place.shape[1]
    position = np.full(len(series.value), -1)
    places, tapers = np.empty(most, np.int64), np.empty(most)
    for target, t in enumerate(column):
        size = 0
        for i in range(members.place.shape[1]):
            place, taper = members.place[target, i], members.taper[target, i]
            if taper > 0 and position[place] < 0:
                position[place], places[size], tapers[size] = size, place, taper
                size += 1
            elif taper > 0:
                tapers[position[place]] = max(tapers[position[place]], taper)
        same, near.size[target] = size == near.size[target], size
        for i in range(size):
            place = places[i]
            position[place], lag, rows = -1, series.lag[place, t], series.rows[place, t]
            same &= near.place[target, i] == place and near.taper[target, i] == tapers[i]
            same &= near.lag[target, i] == lag and near.rows[target, i] == rows
            same &= near.own_variance[target, i] == series.own_variance[place, t]
            near.place[target, i], near.taper[target, i] = place, tapers[i]
            near.lag[target, i], near.rows[target, i] = lag, rows
            near.own_variance[target, i] = series.own_variance[place, t]
            near.value[target, i] = series.value[place, t]
        changed[count] = target
        count += not same
    return changed[:count]


@kernel
def _tapers(distance: Floats, nearest: Floats, reach: Floats, weight: Floats) -> Floats:
    """Give each neighbour a taper, which is 1 near the target and falls to 0 at `reach`.

    The fall takes a share of the distance from the nearest place, so that it also fits a hole.
    """
    tapers = np.zeros(distance.shape)
    for target in range(len(distance)):
        depth = _TAPER * (reach[target] - nearest[target])
        for i in range(distance.shape[1]):
            gap = reach[target] - distance[target, i]
            if gap > 0:
                share = gap / depth if gap < depth else 1.0
                tapers[target, i] = weight[target] * share * (2 - share)
    return tapers


@dataclass(frozen=True)
class Sites:
    """Distinct places in the stretched plane, shape (places, 2), with their values."""

    places: Floats
    series: Series
    is_precise: Bools
    """Whether each place has a precise value in each year."""
    thinning_draw: Floats
    """A number in [0, 1) for each place, which decides whether thinned sets have it."""

    @cached_property
    def means(self) -> Floats:
        """The mean of each place over its years with data, of which a rough one counts for less."""
        value, _, own_variance, lag = self.series
        weights = (lag == 0) / (1 + own_variance)  # The values have about unit variance.
        return np.asarray(np.average(value, axis=1, weights=weights))

    @cached_property
    def _trees(self) -> dict[object, tuple[NeighbourTree, Ints]]:
        return {}

    def search(self, at: Floats, k: int, share: float = 1.0, year: int = -1) -> tuple[Ints, Floats]:
        """Find the nearest of a share of the places, or of those precise in a year's column."""
        if (share, year) not in self._trees:
            own = np.flatnonzero(
                self.thinning_draw < share if year < 0 else self.is_precise[:, year]
            )
            self._trees[share, year] = NeighbourTree.of(*self.places[own].T), np.append(own, -1)
        tree, own = self._trees[share, year]
        found, distance = tree.nearest(at[:, 0], at[:, 1], k)
        return own[found], distance


class Neighbourhoods:
    """The neighbours of some targets, year by year."""

    def __init__(
        self, sites: Sites, at: Floats, nearest: int, of_the_year: int, *, all_sets: bool = False
    ) -> None:
        """With `all_sets`, `reach` also covers what more data could make a target need."""
        self.sites, self.at, self._of_the_year = sites, at, of_the_year
        place, distance = sites.search(at, nearest + 1)
        self.nearest, self.radius = distance[:, 0].copy(), distance[:, -1].copy()
        self.reach = self.radius.copy()
        """How far each target's searches have looked."""
        share = np.divide(self.nearest, self.radius, np.zeros(len(at)), where=self.radius < np.inf)
        self.in_hole = np.interp(share, _HOLE, (0.0, 1.0))
        ones = np.ones(len(at))
        self._sets = [Members(place, _tapers(distance, self.nearest, self.radius, ones))]
        if len(some := np.flatnonzero((self.in_hole > 0) | all_sets)):
            for thinning in THINNING:
                place, distance = sites.search(at[some], THINNED + 1, share=thinning)
                ends = distance[:, 0].copy(), distance[:, -1].copy()
                self._sets.append(self._spread(some, place, distance, *ends, self.in_hole[some]))

    def members(self, column: int) -> Members:
        sets, place = self._sets, self._sets[0].place
        # Where the nearest places include enough of the year, its own set would add nothing.
        of_year = np.append(self.sites.is_precise[:, column], False)
        some = np.flatnonzero(of_year[place].sum(axis=1) <= self._of_the_year)
        if len(some):
            place, distance = self.sites.search(self.at[some], self._of_the_year + 1, year=column)
            reach = np.minimum(distance[:, -1], _FURTHEST_OF_THE_YEAR * self.radius[some])
            own = self._spread(some, place, distance, self.nearest[some], reach, np.ones(len(some)))
            sets = [*sets, own]
        return Members(*map(np.hstack, zip(*sets, strict=True)))

    def _spread(
        self,
        some: Ints,
        place: Ints,
        distance: Floats,
        nearest: Floats,
        reach: Floats,
        weight: Floats,
    ) -> Members:
        """Widen a set that only some targets have to all of them, with tapers of 0."""
        shape = (len(self.at), place.shape[1])
        members = Members(np.zeros(shape, np.int64), np.zeros(shape))
        members.place[some], members.taper[some] = place, _tapers(distance, nearest, reach, weight)
        self.reach[some] = np.maximum(self.reach[some], reach)
        return members
