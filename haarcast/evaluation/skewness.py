"""Telling whether values are skewed about the surface, in a way that heavy tails cannot mimic.

The rows are put in small groups of neighbours, and each group says only on which side of its median
its most extreme value lies. Under any symmetric law both sides are as likely, however heavy its
tails, whereas the usual moment of skewness can hang on one row.
"""

import numpy as np

from haarcast.arrays import Ints
from haarcast.evaluation.hedonic import regression_effects
from haarcast.observations import Observations, as_places, distinct

GROUP_SIZE = 11
_LOPSIDED = 0.75
"""Values are skewed if this share of the groups point the same way."""
_CLEAR = 2.8
"""The standard errors by which the groups must also differ from an even split."""


def skewed_share(data: Observations) -> float | None:
    """Give the share of groups whose most extreme value is high, or None if there is no skew.

    >>> rng = np.random.default_rng(0)
    >>> x, y, value = *rng.random((2, 500)), rng.standard_t(5, 500)
    >>> rows = Observations(x, y, np.zeros(500, int), value, np.empty((500, 0)))
    >>> skewed_share(rows), skewed_share(rows.with_values(np.exp(value))) > 0.9
    (None, True)
    """
    groups, value = _groups_of_neighbours(data), data.value
    if data.covariates.size:
        value = value - regression_effects(data, data.covariates[:0])[0]
    ranked = np.take_along_axis(groups, np.argsort(value[groups], axis=1), axis=1)
    lowest, middle, highest = ranked[:, [0, GROUP_SIZE // 2, -1]].T
    above, below = value[highest] - value[middle], value[middle] - value[lowest]
    # Rounded values often tie, and the last bits of their differences must not decide.
    signs = np.sign(above - below) * ~np.isclose(above, below, atol=0)
    # One place may be the extreme year after year, so places are the independent units.
    place = distinct(as_places(data.x, data.y))[0]
    by_place = np.bincount(place[np.where(signs > 0, highest, lowest)], signs, 1)
    if abs(by_place.sum()) <= _CLEAR * np.linalg.norm(by_place):
        return None
    share = float((signs > 0).sum() / np.abs(signs).sum())
    return share if max(share, 1 - share) >= _LOPSIDED else None


def _groups_of_neighbours(data: Observations) -> Ints:
    """Cut each year's rows, in Morton order, into groups. Gives shape (groups, `GROUP_SIZE`)."""
    # Rows at one place may be stored in order of value, so they are shuffled.
    shuffle = np.random.default_rng(0).permutation(len(data))
    order = np.lexsort((shuffle, data.domain().codes(data.x, data.y), data.year))
    years = np.split(order, np.flatnonzero(np.diff(data.year[order])) + 1)
    whole = [rows[len(rows) % GROUP_SIZE :] for rows in years]
    return np.concatenate(whole).reshape(-1, GROUP_SIZE)
