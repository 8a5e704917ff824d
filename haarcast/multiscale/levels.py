"""How deep the trees go, from the spacing of the sites."""

import numpy as np

from haarcast.arrays import Ints
from haarcast.multiscale.layout import OUTER_LEVELS, Panel, lay_out
from haarcast.observations import Observations
from haarcast.quadtree.domain import DEPTH, Domain
from haarcast.quadtree.frames import Frame, cell_keys

_MEAN_SIDE = 2 ** (OUTER_LEVELS - 0.5)
_BELOW_SPACING = 4
CLOSEST_SHARE = 0.1
"""The trees go deep enough to part all but this share of the sites, which may be a dense town's."""
GROUP_GAP = 7
"""Places this many levels closer than their groups are to each other count as one site."""
_LARGEST_GROUP = 4
_FEWEST_GROUPS = 10


def choose_levels(sample: Observations, domain: Domain) -> tuple[int, int]:
    """Choose the spacing level, and a depth at which nearly all sites are apart.

    One year sets the depth, since a site whose coordinates shift would pass for several close
    ones. All years set the spacing, since sites that never repeat fill each other's gaps.
    """
    years, counts = np.unique(sample.year, return_counts=True)
    frame = Frame(domain.west, domain.south, _MEAN_SIDE * domain.side, _MEAN_SIDE * domain.side)
    fullest = sample.select(sample.year == years[np.argmax(counts)])
    in_one_year = _alone_at(fullest, frame, _finest_level(fullest, frame))
    close = np.quantile(in_one_year, 1 - CLOSEST_SHARE, method="lower")
    depth = int(max(_median(in_one_year) + _BELOW_SPACING, close + 2))
    spacing = _median(_alone_at(sample, frame, depth))
    return spacing, min(max(depth, spacing + 3), DEPTH)


def _finest_level(rows: Observations, frame: Frame) -> int:
    """Choose where to stop telling places apart: early, if most are in tight little groups.

    Such groups would set the spacing, and every held-out site would then have a twin to copy.
    """
    of_places = _median(_alone_at(rows, frame, DEPTH))
    merging = max(of_places - _BELOW_SPACING, OUTER_LEVELS)
    of_groups = _median(_alone_at(rows, frame, merging))
    places = np.unique(frame.codes(rows.x, rows.y))
    sizes = np.unique(cell_keys(places, merging), return_counts=True)[1]
    small = len(sizes) >= _FEWEST_GROUPS and _median(sizes.repeat(sizes)) <= _LARGEST_GROUP
    if small and of_places - of_groups >= GROUP_GAP:
        return of_groups + 2
    return DEPTH - _BELOW_SPACING


def _alone_at(rows: Observations, frame: Frame, depth: int) -> Ints:
    """Find, for each row, the first level at which its leaf has a cell to itself."""
    once = np.ones((len(rows), 1))
    layout = lay_out(Panel(rows.x, rows.y, once, once, np.zeros(len(rows), np.bool_)), frame, depth)
    return np.maximum(layout.forest.first[layout.leaf], OUTER_LEVELS)


def _median(numbers: Ints) -> int:
    return int(np.quantile(numbers, 0.5, method="lower"))
