"""Ways to hide rows from a fit. They look at sites, places and years, and never at values."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from haarcast.arrays import Bools, Ints
from haarcast.observations import Observations, as_places
from haarcast.sampling import uniform_hash

FOLDS = 5
_BLOCK_SPACINGS = 6
_FEWEST_BLOCKS = 25
_SPACING_NEIGHBOURS = 8


class Split(NamedTuple):
    """The rows to learn from and those to score. A row may be in neither."""

    train: Bools
    test: Bools


def site_keys(ids: NDArray[Any]) -> Ints:
    """A number for each site id, which does not depend on the other ids."""
    return np.asarray(pd.util.hash_array(np.asarray(ids, object))).view(np.int64)


def site_folds(site: Ints, seed: int) -> Ints:
    """Each row's fold, which its site keeps as other sites come and go."""
    return (FOLDS * uniform_hash(site, seed)).astype(np.int64)


def block_side(data: Observations) -> float:
    """Several typical site spacings, or fewer where that would leave too few blocks.

    One year sets it, since a site whose coordinates shift would pass for several close ones.
    """
    years = (data.select(data.year == year) for year in np.unique(data.year))
    places = max((np.unique(as_places(each.x, each.y)) for each in years), key=len)
    tree, rank = KDTree(np.c_[places.real, places.imag]), min(_SPACING_NEIGHBOURS, len(places) - 1)
    spacing = np.median(tree.query(tree.data, [rank + 1])[0]) * math.sqrt(math.pi / rank)
    return float(spacing * min(_BLOCK_SPACINGS, math.sqrt(len(places) / _FEWEST_BLOCKS)))


def block_folds(data: Observations, site: Ints, side: float, seed: int) -> Ints:
    """Each row's fold: whole square blocks in random order, cut into equal shares of the rows."""
    # A site that moves stays with one block, or its other years would give it away.
    home = pd.DataFrame({"x": data.x, "y": data.y}).groupby(site).transform("min")
    col, row = ((home - home.min()) // side).to_numpy().T
    block = np.unique(as_places(col, row), return_inverse=True)[1]
    rows = np.bincount(block)
    order = np.argsort(uniform_hash(np.arange(len(rows)), seed))
    middle = np.empty(len(rows))
    middle[order] = np.cumsum(rows[order]) - rows[order] / 2
    return (FOLDS * middle[block] / len(data)).astype(np.int64)


def hide_folds(data: Observations, fold: Ints) -> Iterator[Split]:
    """Hide each fold in turn. A year is scored only if it keeps two places to learn from."""
    for hidden in (fold == each for each in range(FOLDS)):
        known = pd.DataFrame({"x": data.x, "y": data.y})[~hidden].groupby(data.year[~hidden])
        spread = (known.max() > known.min()).any(axis=1)
        if (test := hidden & np.isin(data.year, spread.index[spread])).any():
            yield Split(~hidden, test)


def hide_year(data: Observations, year: int) -> Split | None:
    """Forecast a year from the earlier ones, across any gap. None without two of those."""
    earlier = data.select(train := data.year < year)
    enough = len(np.unique(earlier.year)) > 1
    return Split(train, data.year == year) if enough and earlier.has_two_places() else None
