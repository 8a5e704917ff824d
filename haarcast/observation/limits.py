"""Values that are known only to lie beyond a detection limit: a censored normal."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from haarcast.arrays import Bools, Floats, Ints
from haarcast.observation.evidence import Evidence, Normal

_FURTHEST = 30.0
"""Beyond this many standard deviations, a limit's moments would lose their digits."""
_LEAST_SHARE = 1e-4
"""Of the prior's variance, which a limit always leaves."""


@dataclass(frozen=True)
class Limits(Evidence):
    """Each value lies between two bounds, which are equal where it was measured.

    >>> below_zero = Limits(np.array([-np.inf]), np.array([0.0]))
    >>> np.ravel(below_zero.posterior(Normal(np.zeros(1), np.ones(1)))).round(3)
    array([-0.798,  0.363])
    """

    low: Floats
    high: Floats

    @classmethod
    def of(cls, value: Floats, censored: Ints, floor: float = -np.inf) -> Self:
        """`censored` is -1 for a value below the one given, and 1 above. None is under `floor`."""
        low = np.where(censored < 0, np.minimum(floor, value), value)
        return cls(low, np.where(censored > 0, np.inf, value))

    def select(self, rows: Ints | Bools) -> Self:
        return type(self)(self.low[rows], self.high[rows])

    @property
    def sides(self) -> Ints:
        return np.select([self.high == np.inf, self.low < self.high], [1, -1], 0)

    def first_guess(self) -> Normal:
        """Put a value at its limit, with an error as large as the spread of all the rows."""
        value, is_exact = np.where(self.high < np.inf, self.high, self.low), self.low == self.high
        spread = (value[is_exact].var() if is_exact.sum() > 1 else 0.0) or value.var() or 1.0
        return Normal(value, np.where(is_exact, 0.0, spread))

    def posterior(self, prior: Normal) -> Normal:
        sign, near, far = self._standardised(prior)
        with np.errstate(all="ignore"):
            log_mass = log_ndtr(near) + np.log1p(-np.exp(log_ndtr(far) - log_ndtr(near)))
            at_near, at_far = (
                np.exp(-(z**2 + np.log(2 * np.pi)) / 2 - log_mass) for z in (near, far)
            )
            shift = at_far - at_near
            share = 1 + far * at_far - near * at_near - shift**2
        mean = np.nan_to_num(prior.mean + sign * np.sqrt(prior.variance) * shift)
        share = np.nan_to_num(share, nan=0.0, posinf=0.0).clip(_LEAST_SHARE, 1.0)
        return Normal(
            mean.clip(self.low, self.high), share * prior.variance * (self.low < self.high)
        )

    def draw(self, prior: Normal, chance: Floats) -> Floats:
        sign, near, far = self._standardised(prior)
        level = np.logaddexp(log_ndtr(far) + np.log1p(-chance), log_ndtr(near) + np.log(chance))
        value = prior.mean + sign * np.sqrt(prior.variance) * ndtri_exp(level)
        return np.asarray(value.clip(self.low, self.high))

    def _standardised(self, prior: Normal) -> tuple[Floats, Floats, Floats]:
        """Mirror each range into the lower tail, where the normal's logs are accurate.

        Returns the sign that does so, and the upper and the lower end in standard deviations.
        """
        sign = np.where(self.low > prior.mean, -1.0, 1.0)
        ends = sign * (np.array([self.low, self.high]) - prior.mean) / np.sqrt(prior.variance)
        near = ends.max(axis=0).clip(-_FURTHEST, _FURTHEST)
        return sign, near, ends.min(axis=0).clip(-2 * _FURTHEST, near)
