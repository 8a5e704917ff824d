"""The rules that tell a site with revised coordinates from an id that names several places.

They work on distinct listings that also have `east` and `north`, their planar place, and `reach`.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats, Ints

MOST_SITES = 3
"""Only so many sites of one id take in new places. A vessel is always near one of its old hauls."""

SCATTER = 1 / 30
"""The share of the reach within which an id's places in one year agree, as GPS fixes do.

Hardly any two sites are so close by chance, so that is also the reach where ids are in doubt.
"""
_LEAST_SCATTERED = 3
_LONG_STEP = 1 / 2
"""The share of the reach beyond which a move casts doubt on the other ids of its year."""
_MOST_DOUBTFUL, _LEAST_DOUBTFUL = 0.2, 2


@dataclass
class Tally:
    """For each year, how many ids were put to a test and how many failed it."""

    tested: Counter[int] = field(default_factory=Counter)
    failed: Counter[int] = field(default_factory=Counter)

    @classmethod
    def of(cls, tested: pd.DataFrame, failed: pd.DataFrame) -> "Tally":
        def ids(listings: pd.DataFrame) -> Counter[int]:
            years = listings[["id", "year"]].drop_duplicates()["year"]
            return Counter(years.value_counts().to_dict())

        return cls(ids(tested), ids(failed))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.tested + other.tested, self.failed + other.failed)

    @property
    def failed_years(self) -> list[int]:
        """The years in which so many fail that the others probably pass by chance."""
        return sorted(
            year
            for year, failed in self.failed.items()
            if failed >= _LEAST_DOUBTFUL and failed > _MOST_DOUBTFUL * self.tested[year]
        )


def distances(listings: pd.DataFrame, others: pd.DataFrame) -> Floats:
    """Give the planar distance from each listing to the other in the same row. It may be NaN."""
    with np.errstate(invalid="ignore"):  # A stray place may have no planar image.
        offsets = (
            listings[axis].to_numpy() - others[axis].to_numpy() for axis in ("east", "north")
        )
        return np.asarray(np.hypot(*offsets))


def is_scattered(listings: pd.DataFrame) -> Bools:
    """Tell which listings lie apart from the middle of their id's places in their year."""
    middles = listings.groupby(["id", "year"])[["east", "north"]].transform("median")
    return np.asarray(distances(listings, middles) > SCATTER * listings["reach"].to_numpy())


def names_an_area(listings: pd.DataFrame) -> Bools:
    """Tell which listings have an id that is scattered over several places in their year."""
    by_id = listings.assign(apart=is_scattered(listings)).groupby(["id", "year"])["apart"]
    return np.asarray(by_id.transform("sum") >= _LEAST_SCATTERED)


def is_long(steps: Floats, listings: pd.DataFrame) -> Bools:
    return np.asarray(steps > _LONG_STEP * listings["reach"].to_numpy())


def yearly_steps(listings: pd.DataFrame) -> Floats:
    """Give how far each listing is from its id's first place or last year's, whichever is nearer.

    The listings are in order of id and year. In an id's first year the step is NaN.
    """
    first, opener = _firsts(listings, ["id"]), _firsts(listings, ["id", "year"])
    earlier = (listings.iloc[each] for each in (first, np.maximum(opener - 1, first)))
    steps = np.fmin(*(distances(listings, each) for each in earlier))
    return np.where(opener > first, steps, np.nan)


def sites_of(places: pd.DataFrame, may_join: Bools, may_be_joined: Bools) -> Ints:
    """Give, for each of the ids' places, the row of the place where its site was first listed.

    The places are distinct, and in order of id and first year. One joins the nearest of its id's
    earlier sites within reach, or else starts a site. So no place depends on a later one.
    """
    rows = np.arange(len(places))
    site, nearest = rows.copy(), np.where(may_join, places["reach"].to_numpy(), -1.0)
    is_open, first = np.ones(len(places), bool), _firsts(places, ["id"])
    for _ in range(MOST_SITES):
        founder = np.full(len(places), len(places) - 1)
        np.minimum.at(founder, first[is_open], rows[is_open])
        founder = founder[first]
        distance = distances(places, places.iloc[founder])
        joins = (rows > founder) & may_be_joined[founder] & (distance <= nearest)
        site[joins], nearest[joins] = founder[joins], distance[joins]
        is_open &= ~joins & (rows != founder)
    return site


def _firsts(listings: pd.DataFrame, columns: list[str]) -> Ints:
    """Give the first row of each row's run of equal cells."""
    cells = listings[columns].to_numpy()
    opens = np.ones(len(listings), bool)
    opens[1:] = (cells[1:] != cells[:-1]).any(axis=1)
    return np.asarray(np.flatnonzero(opens)[np.cumsum(opens) - 1])
