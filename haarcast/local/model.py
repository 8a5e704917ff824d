"""Local kriging of departures from the yearly mean, from all the data or from one tile."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Floats, Ints
from haarcast.local.covariance import Covariance, Neighbours, krige, stretch_matrix
from haarcast.local.neighbourhoods import (
    MOST_NEAREST,
    OF_THE_YEAR,
    THINNED,
    THINNING,
    USUAL_NEAREST,
    Neighbourhoods,
    Series,
    Sites,
    fill,
)
from haarcast.observations import Observations, as_places, distinct
from haarcast.optimisation import Estimate
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.neighbours import NeighbourTree
from haarcast.sampling import uniform_hash

_CHUNK = 512
"""Few enough for the targets' neighbours to stay in the cache."""
_OTHER_NEIGHBOURS = len(THINNING) * THINNED + 4


class Kriged(NamedTuple):
    mean: Floats
    variance: Floats
    """Of the surface. Both are (targets, years)."""
    reach: Floats
    """For each target, the stretched distance beyond which no place could change its prediction."""


@dataclass(frozen=True)
class Plane:
    """Coordinates in which the field has no direction and the domain's side is about 1."""

    domain: Domain
    a: float = 0.0
    b: float = 0.0
    merge_distance: float = 0.0
    """If not 0, places about this close count as one."""

    def places(self, x: Floats, y: Floats) -> tuple[Ints, Floats, Floats]:
        """Give each row's place, and the places. Of merged ones, the westernmost stands for all."""
        place, x, y = distinct(as_places(x, y))
        # Four staggered grids, so that no edge keeps a close pair apart.
        for east, north in product((0.0, 0.5), repeat=2) if (side := self.merge_distance) else ():
            order = np.lexsort((y, x))
            cell = distinct(np.floor(x / side + east) + 1j * np.floor(y / side + north))
            first = order[np.unique(cell[0][order], return_index=True)[1]]
            place, x, y = cell[0][place], x[first], y[first]
        return place, x, y

    def stretched(self, x: Floats, y: Floats) -> Floats:
        """Turn planar coordinates into stretched ones, shape (n, 2)."""
        (p, q), (r, s) = stretch_matrix(self.a, self.b) / self.domain.side
        x, y = x - self.domain.west, y - self.domain.south
        return np.column_stack([p * x + q * y, r * x + s * y])

    @property
    def ratio(self) -> float:
        """The longest range over the shortest."""
        return math.exp(2 * math.hypot(self.a, self.b))

    @property
    def longest(self) -> float:
        """The greatest planar length of a stretched distance of 1."""
        return self.domain.side * math.sqrt(self.ratio)

    @property
    def azimuth(self) -> float:
        """The direction of the longest range, in degrees clockwise from north."""
        return -math.degrees(math.atan2(self.b, self.a) / 2) % 180

    def thinning_draws(self, x: Floats, y: Floats) -> Floats:
        return uniform_hash(self.domain.codes(x, y))

    def may_be_neighbours(self, rows: Observations, precise: Bools, x: Floats, y: Floats) -> Bools:
        """Say which of one year's rows are among the nearest to any target, in any of the sets."""
        place, *places = self.places(rows.x, rows.y)
        sites, at = self.stretched(*places), self.stretched(x, y)
        draws, wanted = self.thinning_draws(*places), np.zeros(len(sites), np.bool_)
        sets = [(np.arange(len(sites)), MOST_NEAREST)]
        sets += [(np.flatnonzero(draws < share), THINNED) for share in THINNING]
        sets += [] if precise.all() else [(np.unique(place[precise]), MOST_NEAREST)]
        for own, k in sets:
            found = NeighbourTree.of(*sites[own].T).nearest(at[:, 0], at[:, 1], k + 1)[0]
            wanted[own[found[found >= 0]]] = True
        return wanted[place]


class SiteMeanShares(NamedTuple):
    """The share of each variance that is left in a site's mean over the years."""

    surface: float
    nugget: float
    own_error: float


class Apart(NamedTuple):
    """What it takes to krige the sites' means over the years apart from the changes about them."""

    in_means: SiteMeanShares
    changes: Covariance


class _Part(NamedTuple):
    """A part of the field that is kriged on its own."""

    share: float
    """Multiplies its kriging variance."""
    covariance: Covariance
    own_error_factor: float


@dataclass(frozen=True)
class LocalModel:
    """A covariance in a stretched plane, which kriges each target from its nearest places."""

    plane: Plane
    covariance: Covariance
    precise_variance: float | None = None
    """A value with an error variance of its own above this is rough, and cannot fill a year's set
    of neighbours. Otherwise many rough values would crowd out the few that say more."""
    apart: Apart | None = None
    """If set, each site's mean over the years is kriged apart from the changes about it. Noise
    averages out of that mean and a site's own effect out of the changes, so each is smoothed as
    far as it needs."""
    nearest: int = USUAL_NEAREST

    def sites(self, data: Observations, weights: Floats, years: Sequence[int]) -> Sites:
        """Gather standardised departures by place and year, where they are averaged by weight."""
        place, x, y = self.plane.places(data.x, data.y)
        series = Series.of(place, data, weights, np.array(years))
        draws = self.plane.thinning_draws(x, y)
        return Sites(
            self.plane.stretched(x, y), series, series.is_precise(self.precise_variance), draws
        )

    def predict(
        self, sites: Sites, x: Floats, y: Floats, columns: Ints, *, all_sets: bool = False
    ) -> Kriged:
        """Krige in some of the sites' years. Years with the same neighbours share their weights."""
        at, order = self.plane.stretched(x, y), np.argsort(self.plane.domain.codes(x, y))
        means, variances = np.empty((2, len(x), len(columns)))
        reach, parts = np.empty(len(x)), self._parts()
        # Where the nearest places may be mostly rough, the precise ones must do their whole job.
        of_the_year = OF_THE_YEAR if self.precise_variance is None else self.nearest
        most = self.nearest + of_the_year + _OTHER_NEIGHBOURS
        for start in range(0, len(x), _CHUNK):
            own = order[start : start + _CHUNK]
            hoods = Neighbourhoods(sites, at[own], self.nearest, of_the_year, all_sets=all_sets)
            near = Neighbours.empty(len(own), most)
            solved = np.empty((len(parts), len(own), most + 1))
            for i, column in enumerate(columns.tolist()):
                changed = fill(near, hoods.members(column), sites.series, np.full(len(own), column))
                changed = changed[np.argsort(near.size[changed], kind="stable")]
                for (_, covariance, factor), out in zip(parts, solved, strict=True):
                    krige(covariance, factor, near, changed, hoods.at, sites.places, out)
                weights, variance = solved[..., :-1], solved[..., -1]
                means[own, i] = np.einsum("ij,ij->i", weights[0], near.value)
                if self.apart and len(sites.places):  # A tile may have no rows.
                    extra = weights[1] - weights[0]
                    means[own, i] += np.einsum("ij,ij->i", extra, sites.means[near.place])
                variances[own, i] = [part.share for part in parts] @ variance
            reach[own] = hoods.reach
        return Kriged(means, variances, reach)

    def _parts(self) -> list[_Part]:
        """List the whole field, or else the changes about a site's mean and then that mean."""
        if not self.apart:
            return [_Part(1.0, self.covariance, 1.0)]
        c, ((surface, nugget, own_error), changes) = self.covariance, self.apart
        # Where the map lasts, a site must keep its weight in a year that it misses. Otherwise the
        # map's error would shift in that year, and pass for a change.
        lasting = surface + (1 - surface) * changes.lasting
        means = c._replace(
            nugget=c.nugget * nugget / surface, lasting=lasting, fading=changes.fading
        )
        return [_Part(1.0, changes, 1 - own_error), _Part(surface, means, own_error / surface)]

    def predict_rows(self, sites: Sites, x: Floats, y: Floats, column: Ints) -> Kriged:
        """Krige each target in its own year alone."""
        order = np.argsort(column, kind="stable")
        years = np.split(order, np.flatnonzero(np.diff(column[order])) + 1)
        parts = [self.predict(sites, x[own], y[own], column[own[:1]]) for own in years]
        back = np.argsort(order)
        return Kriged._make(np.concatenate(each)[back] for each in zip(*parts, strict=True))

    def estimates(self, unit: float) -> list[Estimate]:
        """List the parameters. A range is the geometric mean of the longest and the shortest."""
        c, side = self.covariance, self.plane.domain.side
        values = {
            "rough_variance": c.rough * unit**2,
            "rough_range": c.rough_range * side,
            "smooth_variance": c.smooth * unit**2,
            "smooth_range": c.smooth_range * side,
            "smoothness": 1.5 + c.blend,
            "nugget": c.nugget * unit**2,
            "anisotropy_ratio": self.plane.ratio,
            "anisotropy_azimuth": self.plane.azimuth,
        }
        return [Estimate(name, value, np.nan) for name, value in values.items()]
