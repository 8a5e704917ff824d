"""Log returns: 100 times the change in a site's log value since the step before.

Where a site has several rows in a step, each gets a return, and the next step is measured from the
mean of their logs. Logs are summed as integers, so that the order of rows cannot matter. A price
that is only a limit makes its own return a bound on the same side, and the next one a bound on the
other.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.transforms import LogReturn

# Two int64 hold a log to 2^-52, and leave room to sum two billion of them.
_COARSE, _FINE = 2.0**20, 2.0**32

Sides = NDArray[np.int8]
"""-1 where the true value is below the given one, 1 where it is above, and otherwise 0."""


class BaseSums(NamedTuple):
    """For each site, sums over the rows that its returns start from: logs, rows and limits."""

    coarse: Ints
    fine: Ints
    rows: Ints
    below: Ints
    above: Ints

    @classmethod
    def empty(cls, sites: int) -> "BaseSums":
        return cls(*np.zeros((len(cls._fields), sites), np.int64))

    def add(self, site: Ints, price: Floats, censored: Sides) -> None:
        """Add a batch of rows to their sites' sums, in place."""
        limits = ((censored == side).astype(np.int64) for side in (-1, 1))
        terms = [*_fixed_logs(price), np.ones(len(site), np.int64), *limits]
        for sums, term in zip(self, terms, strict=True):
            np.add.at(sums, site, term)

    def of_sites(self, site: Ints) -> "BaseSums":
        return BaseSums(*(sums[site] for sums in self))


def log_returns(price: Floats, base: BaseSums) -> Floats:
    """Give each row's return over its base, or NaN where the base has no row."""
    (coarse, fine), count = _fixed_logs(price), np.maximum(base.rows, 1)
    change = (coarse * count - base.coarse) + (fine * count - base.fine) / _FINE
    return np.where(base.rows > 0, LogReturn.scale * change / (_COARSE * count), np.nan)


def return_bounds(censored: Sides, base: BaseSums) -> tuple[Sides, Bools]:
    """Give the side on which each true return lies, and which returns rest on several limits."""
    below, above = base.below > 0, base.above > 0
    return (censored + below - above).astype(np.int8), np.abs(censored) + below + above > 1


def base_variances(site: Ints, level_error: Floats, sites: int) -> Floats:
    """Give the error variance of each site's mean level, from the errors of its rows' levels.

    >>> base_variances(np.array([0, 0, 1]), np.array([3.0, 4.0, 2.0]), 3)
    array([6.25, 4.  , 0.  ])
    """
    order = np.argsort(level_error)  # Rounding would otherwise depend on the order of the rows.
    sums = np.bincount(site[order], level_error[order] ** 2, sites)
    return np.asarray(sums / np.maximum(np.bincount(site, minlength=sites), 1) ** 2)


def return_errors(level_error: Floats, base_variance: Floats) -> Floats:
    """Give each return's standard error. The errors of its price and its base are independent."""
    return np.sqrt(level_error**2 + base_variance)


def total_sd(surface_variance: Floats, noise_variance: Floats) -> Floats:
    """Give the sd of the sum of some steps' returns, from arrays of shape (places, steps).

    The surface's errors are added as if they always went the same way, which they largely do, so
    this is an upper bound.
    """
    surface = np.sqrt(surface_variance).sum(axis=1)
    return np.asarray(np.sqrt(surface**2 + noise_variance.sum(axis=1)))


def _fixed_logs(price: Floats) -> tuple[Ints, Ints]:
    scaled = np.log(price) * _COARSE
    coarse = np.rint(scaled)
    return coarse.astype(np.int64), np.rint((scaled - coarse) * _FINE).astype(np.int64)
