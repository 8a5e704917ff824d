"""The reach: how far an id may move and still be the same site. The sites' spacing sets it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from haarcast.arrays import Floats

_NEIGHBOURS = 32
_SHARE_OF_REGION = 0.2
_SAMPLE = 2048
_LEAST_RANK = 4


@dataclass(frozen=True)
class IdSample:
    """The ids with the lowest hashes in one bucket, each at the place where it was first listed."""

    firsts: pd.DataFrame
    """`id`, `year`, and the planar `east` and `north`."""
    counts: Counter[int]
    """All the bucket's ids, by their first year."""

    @classmethod
    def of(cls, firsts: pd.DataFrame, buckets: int) -> "IdSample":
        """Take a sample from one row for each id. It keeps the rows' columns."""
        # Far more than a bucket's share is kept, so that the number of buckets changes nothing.
        lowest = firsts.sort_values("id").groupby("year").head(2 * _SAMPLE // buckets + 64)
        return cls(lowest, Counter(firsts["year"].value_counts().to_dict()))


def reach_in(year: float, samples: Sequence[IdSample]) -> float:
    """Give the reach among the ids that are known by a year, so that no later year changes it."""
    firsts = pd.concat([each.firsts for each in samples])
    lowest = firsts[firsts["year"] <= year].nsmallest(_SAMPLE, "id")
    ids = sum(count for each in samples for first, count in each.counts.items() if first <= year)
    places = lowest[["east", "north"]].drop_duplicates().to_numpy()
    return _reach(places[np.isfinite(places).all(axis=1)], len(lowest) / max(ids, 1))


def _reach(places: Floats, share: float) -> float:
    """Give the usual distance to the 32nd nearest site, from a share of the sites in random order.

    In a small network that would span the region, so a part of the usual distance between any two
    sites is the limit.
    """
    from scipy.spatial import KDTree

    if len(places) < 2:
        return 0.0
    between_any = np.median(np.hypot(*(places - np.roll(places, 1, axis=0)).T))
    rank = max(round(_NEIGHBOURS * share), _LEAST_RANK)
    # The area that holds some neighbours grows in step with their number.
    scale = np.sqrt(_NEIGHBOURS * share / rank)
    to_neighbour = scale * np.median(KDTree(places).query(places, [rank + 1])[0])
    return float(min(to_neighbour, _SHARE_OF_REGION * between_any))
