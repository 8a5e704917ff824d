"""Telling a few remote places from the main area, so that they do not set its level of detail."""

import numpy as np

from haarcast.arrays import Floats

_MOST_REMOTE = 0.1
_GAP = 4


def main_area(places: Floats) -> Floats:
    """The places, of shape (n, 2), less up to a tenth that lie far beyond all the others.

    >>> len(main_area(np.c_[[*range(20), 500], np.zeros(21)]))
    20
    """
    distance = np.abs(places - np.median(places, axis=0)).max(axis=1)
    outer = np.sort(distance)[-1 - int(_MOST_REMOTE * len(places)) :]
    before_gap = outer[:-1][outer[1:] > _GAP * outer[:-1]]
    return places[distance <= before_gap[0]] if len(before_gap) else places
