"""Years and places that lie apart from the rest because of a slip."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from haarcast.arrays import Bools, Floats
from haarcast.observations import as_places, distinct
from haarcast.quadtree.neighbours import NeighbourTree
from haarcast.remoteness import main_area
from haarcast.screening.faults import REASONS, Fault

_THIN = 0.05
"""A year is thin below this share of the rows of the year that a typical row is in."""
_MOST_STRAY = 0.05
_LATE_STEPS = 3
_EARLY_YEARS = 30
_FAR = 4
"""In radii of the main area."""
_COMPANY = 0.1
"""A remote place has company within this share of its distance from the main area."""


def distant_years(counts: Mapping[int, int]) -> tuple[list[int], list[int]]:
    """Given the rows in each year: the stray years, and the full years that follow a long gap.

    A stray year is thin and lies beyond a gap. Records often begin sparsely, so before the
    record the gap must be long.

    >>> distant_years({202: 1, 2001: 2, 2018: 90, 2019: 90, 2020: 90, 2202: 1})
    ([202, 2202], [])
    """
    years = np.array(sorted(counts))
    rows = np.array([counts[year] for year in years])
    is_full = rows > _THIN * np.median(
        np.repeat(rows, np.ceil(100 * rows / rows.sum()).astype(int))
    )
    full = years[is_full]
    step = np.sort(np.diff(full))[(len(full) - 2) // 2] if len(full) > 1 else 1
    first, last = full[0], full[-1]
    for year in years[years > last]:
        last = year if year - last <= _LATE_STEPS * step else last
    for year in years[years < first][::-1]:
        first = year if first - year <= max(_EARLY_YEARS, last - first) else first
    stray = (years < first) | (years > last)
    if rows[stray].sum() > _MOST_STRAY * rows.sum():
        stray[:] = False
    kept = years[~stray]
    return years[stray].tolist(), kept[1:][np.diff(kept) > max(_EARLY_YEARS, 3 * step)].tolist()


@dataclass(frozen=True)
class MainArea:
    """Where the bulk of the places are, from an even sample of them."""

    sample: pd.DataFrame
    """Distinct places: `x` and `y` as the user gave them, and planar `east` and `north`."""
    centre: Floats
    radius: float
    bounds: Floats
    """Shape (2, 2): the least x and y, and the greatest."""

    @classmethod
    def of(cls, sample: pd.DataFrame) -> "MainArea":
        position = distinct(as_places(sample["east"].to_numpy(), sample["north"].to_numpy()))[0]
        sample = sample.iloc[np.unique(position, return_index=True)[1]]
        planar = sample[["east", "north"]].to_numpy()
        centre = np.median(planar, axis=0)
        radius = np.abs(main_area(planar) - centre).max()
        inside = sample[["x", "y"]].to_numpy()[np.abs(planar - centre).max(axis=1) <= radius]
        low, high = inside.min(axis=0), inside.max(axis=0)
        slack = 0.1 * (high - low)
        return cls(sample, centre, float(radius), np.array([low - slack, high + slack]))

    def is_far(self, east: Floats, north: Floats) -> Bools:
        return self._distance(east, north) > (_FAR * self.radius or np.inf)

    def slips(self, far: pd.DataFrame, homes: pd.DataFrame) -> "pd.Series[str]":
        """The reasons for those far rows that are out of place. The others are islands.

        `far` has the sample's columns and `site`. `homes` has `site`, `east` and `north` of those
        sites' rows that are not far.
        """
        causes = self._causes(far)
        causes[(causes == "") & self._has_home(far, homes)] = "the site is elsewhere in other years"
        # Among other remote places, one that happens to fit a slip is as real as they are.
        others = self.sample[self._causes(self.sample) == ""]
        accused = as_places(*far.loc[causes != "", ["east", "north"]].to_numpy().T)
        others = others[~np.isin(as_places(*others[["east", "north"]].to_numpy().T), accused)]
        east, north = far["east"].to_numpy(), far["north"].to_numpy()
        tree = NeighbourTree.of(others["east"].to_numpy(), others["north"].to_numpy())
        alone = tree.nearest(east, north, 2)[1][:, 1] > _COMPANY * self._distance(east, north)
        at_origin = (far["x"] == 0) & (far["y"] == 0)
        return f"{REASONS[Fault.STRAY_PLACE]}, " + causes[(causes != "") & (alone | at_origin)]

    def _distance(self, east: Floats, north: Floats) -> Floats:
        return np.asarray(np.maximum(abs(east - self.centre[0]), abs(north - self.centre[1])))

    def _holds(self, x: Floats, y: Floats) -> Bools:
        (west, south), (east, north) = self.bounds
        return np.asarray((x >= west) & (x <= east) & (y >= south) & (y <= north))

    def _causes(self, rows: pd.DataFrame) -> "pd.Series[str]":
        x, y = rows["x"].to_numpy(), rows["y"].to_numpy()
        slips = {
            "a coordinate is zero": (x == 0) | (y == 0),
            "x and y look swapped": self._holds(y, x),
            "a sign looks wrong": self._holds(-x, y) | self._holds(x, -y) | self._holds(-x, -y),
        }
        return pd.Series(np.select(list(slips.values()), list(slips), ""), rows.index, object)

    def _has_home(self, far: pd.DataFrame, homes: pd.DataFrame) -> Bools:
        """Tell which far rows belong to a site that mostly lies at one spot in the main area.

        Ids that are only row numbers recur too, but not at one spot.
        """
        by_site = homes.groupby("site")[["east", "north"]]
        spread = (by_site.max() - by_site.min()).max(axis=1)
        at_home = by_site.size()[spread <= 0.01 * self.radius]
        away = far.groupby("site")["site"].transform("size")
        return np.asarray(at_home.reindex(far["site"], fill_value=0).to_numpy() >= away)
