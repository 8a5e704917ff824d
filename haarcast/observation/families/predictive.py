"""The law of a new value in the source's units: a family, mixed over a normal latent value."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import hermite_e, legendre, polynomial
from scipy.special import factorial, ndtri

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.evidence import Normal
from haarcast.observation.families.base import Family
from haarcast.observation.families.tabulation import interpolated, rising_root

_ROWS_AT_ONCE = 2048
"""The nodes of this many rows stay in the processor's cache."""
_NODES, _WEIGHTS = hermite_e.hermegauss(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_ORDERS = np.arange(1, len(_NODES))
_HERMITE = hermite_e.hermevander(_NODES, _ORDERS[-1])[:, 1:] / np.sqrt(factorial(_ORDERS))
_PANEL_NODES, _PANEL_WEIGHTS = legendre.leggauss(4)
_LATENT_EDGES, _FAMILY_EDGES = np.array([-5.5, -2.4, 0, 2.4, 5.5]), np.array([-4.5, -1.4, 1, 4])
"""The panels' edges, in the latent law's standard deviations and in the family's own."""
_SETTLED = 25.0
"""This many of the family's standard deviations from a value, its cdf has stopped changing."""
_LARGEST_LOG, _LEAST_SD, _LEAST_CHANCE, _LEAST_CURVATURE = 300.0, 1e-4, 1e-12, 1e-3


@dataclass(frozen=True)
class NewValues:
    """A new value for each row, whose latent value is normal. All arrays have the shape (rows,).

    A row's figures do not depend on the other rows. A size of 0 gives a value of 0.

    >>> from haarcast.observation.families.counts import Poisson
    >>> law = NewValues(Poisson(), Normal(np.log([2.0]), np.array([0.25])), np.array([10.0]))
    >>> law.mean.round(1), law.interval(0.9)
    (array([22.7]), (array([7.]), array([47.])))
    """

    family: Family
    latent: Normal
    size: Floats

    @property
    def mean(self) -> Floats:
        return self.size * self.family.mean_rate(Normal(self.latent.mean, self._latent_sd**2))[0]

    def sds(self, surface_variance: Floats) -> tuple[Floats, Floats]:
        """Give the sd of a new value, and that of its mean given the surface.

        `surface_variance` is the surface's part of the latent variance. The second sd comes from
        the rate's Hermite series, by Mehler's formula.
        """
        share, variances = surface_variance / self._latent_sd**2, np.zeros((2, len(self.size)))
        for rows, part in self._parts():
            linear, size = part._linear_at(_NODES), part.size[:, None]
            terms = (size * self.family.rate(linear) * _WEIGHTS @ _HERMITE) ** 2
            variances[0, rows] = terms.sum(axis=1) + self.family.variance(linear, size) @ _WEIGHTS
            variances[1, rows] = share[rows] * polynomial.polyval(share[rows], terms.T, False)
        return np.sqrt(variances[0]), np.sqrt(variances[1])

    @property
    def chance_of_zero(self) -> Floats:
        def of_zero(zero: Floats, linear: Floats, size: Floats) -> Floats:
            return np.exp(self.family.log_kernel(zero, linear, size))  # The constant is 0 there.

        return self._mixed(of_zero, np.zeros(len(self.size)))

    def cdf(self, value: Floats) -> Floats:
        """Give the chance of at most each value."""
        whole = np.floor(value) if self.family.is_count else value
        return np.where(value < 0, 0.0, self._mixed(self.family.cdf, whole.clip(0, self._most)))

    def chance_below(self, value: Floats) -> Floats:
        """Give the chance of less than each value. It differs from `cdf` at counts and at 0."""
        return (
            self.cdf(np.ceil(value) - 1) if self.family.is_count else self.cdf(value) * (value > 0)
        )

    def interval(self, coverage: float, zero: Floats | None = None) -> tuple[Floats, Floats]:
        """Give the central interval's ends. `zero` is `chance_of_zero`, if that is at hand."""
        zero = self.chance_of_zero if zero is None else zero
        chances = np.array([1 - coverage, 1 + coverage]) / 2
        bounds = np.zeros((2, len(zero)))
        bounds[:, np.isnan(zero)] = np.nan
        for bound, chance in zip(bounds, chances, strict=True):
            bound[zero < chance] = self._select(zero < chance)._positive_quantile(chance)
        return bounds.min(axis=0), bounds[1]

    def _positive_quantile(self, chance: float) -> Floats:
        """Interpolate a quantile that is known to lie above 0, between exact ones on a lattice."""

        def exact(log_mean: Floats, sd: Floats, size: Floats) -> Floats:
            latent = Normal(log_mean - np.log(size), sd**2)
            return NewValues(self.family, latent, size)._stretched_quantile(chance)

        log_mean = self.latent.mean + np.log(self.size)
        value = self._unstretched(interpolated(exact, log_mean, self._latent_sd, self.size))
        return np.ceil(value).clip(1, self._most) if self.family.is_count else value.clip(0)

    def _stretched_quantile(self, chance: float) -> Floats:
        """Solve for a quantile of the smooth cdf. A count's own quantile is the ceiling of that."""

        def excess(stretched: Floats, rows: Ints) -> Floats:
            own = self._select(rows)
            found = own._mixed(self.family.cdf, own._unstretched(stretched).clip(least))
            return np.asarray(ndtri(found.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)) - ndtri(chance))

        # Markov's inequality, at a high latent value, bounds the quantile from above.
        least, tail = -0.5 * self.family.is_count, (1 - chance) / 2
        mean = self.size * self.family.rate(self._linear_at(ndtri(np.array([1 - tail])))[:, 0])
        ends = np.full(len(mean), least), np.minimum(mean / tail, self._most - 0.5)
        return rising_root(excess, *map(self._stretched, ends))

    def _stretched(self, value: Floats) -> Floats:
        """Put values on a scale that has no ends, and on which quantiles are nearly linear."""
        return np.asarray(-np.log(1 / (value + self._offset) - 1 / (self._most + 1)))

    def _unstretched(self, stretched: Floats) -> Floats:
        return np.asarray(1 / (np.exp(-stretched) + 1 / (self._most + 1)) - self._offset)

    @property
    def _offset(self) -> float:
        """A value that is small for the family."""
        if self.family.is_count:
            return 1.0
        return float(self.family.rate(self.family.rough_linear(np.zeros(1), np.ones(1)))[0])

    @property
    def _most(self) -> Floats:
        """The largest possible values."""
        return np.where(self.size > 0, self.family.rate(np.array(np.inf)), 0.0) * self.size

    @property
    def _latent_sd(self) -> Floats:
        return np.maximum(np.sqrt(self.latent.variance), _LEAST_SD)

    def _mixed(self, chance: Callable[[Floats, Floats, Floats], Floats], value: Floats) -> Floats:
        """Average a chance, as a function of value, link and size, over the latent law.

        The chance falls from 1 to 0 as the mean passes the value. That step may be much narrower
        than the latent law or much wider, so the panels of the quadrature follow both.
        """
        family, mixed = self.family, np.ones(len(value))
        for rows, part in self._parts():
            own, size = value[rows, None], part.size[:, None]
            centre = np.maximum(*(family.rough_linear(v, size) for v in (own.clip(0), 0 * own)))
            curvature = family.derivatives(size * family.rate(centre), centre, size)[1]
            width = np.maximum(curvature, _LEAST_CURVATURE) ** -0.5
            with np.errstate(over="ignore"):
                steps = family.latent(centre + width * _FAMILY_EDGES) - part.latent.mean[:, None]
                steps = (steps / part._latent_sd[:, None]).clip(*_LATENT_EDGES[[0, -1]])
            edges = np.sort(np.hstack([steps, np.tile(_LATENT_EDGES, (len(rows), 1))]))[..., None]
            half = np.diff(edges, axis=1) / 2
            nodes = (edges[:, :-1] + half * (1 + _PANEL_NODES)).reshape(len(rows), -1)
            weights = (half * _PANEL_WEIGHTS).reshape(nodes.shape) * np.exp(-(nodes**2) / 2)
            linear = part._linear_at(nodes).clip(
                centre - _SETTLED * width, centre + _SETTLED * width
            )
            mixed[rows] = (weights * chance(own, linear, size)).sum(axis=1) / weights.sum(axis=1)
        return mixed

    def _linear_at(self, nodes: Floats) -> Floats:
        """Give the links of the rates at some standard normal nodes; shape (rows, nodes)."""
        latent = self.latent.mean[:, None] + self._latent_sd[:, None] * nodes
        return self.family.linear(latent).clip(-_LARGEST_LOG, _LARGEST_LOG)

    def _parts(self) -> Iterator[tuple[Ints, Self]]:
        """Yield the rows that have a size, a few at a time."""
        sized = np.flatnonzero(self.size != 0)
        for start in range(0, len(sized), _ROWS_AT_ONCE):
            yield (rows := sized[start : start + _ROWS_AT_ONCE]), self._select(rows)

    def _select(self, rows: Ints | Bools) -> Self:
        latent = Normal(self.latent.mean[rows], self.latent.variance[rows])
        return replace(self, latent=latent, size=self.size[rows])
