"""How much of each area's return in a year is a share of a longer change."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from haarcast.arrays import Floats, Ints
from haarcast.quadtree.tiles import EVERYWHERE
from stages.contract import Context
from stages.gaps import SINCE, UNTIL
from stages.sites.listings import place_keys
from stages.storage import SpatialIndex
from stages.tasks import run_tasks
from stages.tiling.tiles import index_of

_SAMPLED_ROWS = 2**15
"""At most about so many in a year."""


class _Returns(NamedTuple):
    """A sample of one year's returns: their places, and the years that their changes run over."""

    places: Floats
    since: Ints
    until: Ints


def blur_of_gaps(nodes: SpatialIndex, areas: int, context: Context) -> Floats | None:
    """Give the weights with which each year's figure averages an area's true returns.

    The shape is (areas, years, years), over all the years from the record's first to its last. Each
    node follows the nearest return of the year. There is no result if no gap was bridged.
    """
    points = context.inputs["screened"]
    index = index_of(points.files)
    if SINCE not in index.schema.names:
        return None
    calls = (partial(_sample, index.for_years([year])) for year in points.years)
    samples = zip(points.years, run_tasks(context, "look for gaps", calls), strict=True)
    if not (bridged := {year: each for year, each in samples if each}):
        return None
    years = np.arange(points.years[0], points.years[-1] + 1)
    blur = np.tile(np.eye(len(years)), (areas, 1, 1))
    averages = (partial(_average, each, nodes, areas, years) for each in bridged.values())
    for year, row in zip(bridged, run_tasks(context, "weigh gaps", averages), strict=True):
        blur[:, np.searchsorted(years, year)] = row
    return blur


def _sample(index: SpatialIndex) -> _Returns | None:
    """Sample a year's returns by their places, if any of those crosses a gap."""
    stride, parts = 1 << (int(index.rows.sum()) // _SAMPLED_ROWS).bit_length(), []
    for rows in index.batches(EVERYWHERE, [*index.axes, SINCE, UNTIL]):
        x, y, since, until = (rows[name].to_numpy() for name in (*index.axes, SINCE, UNTIL))
        parts.append(np.c_[x, y, since, until][place_keys(x, y) % stride == 0])
    sample = np.concatenate(parts)
    if (sample[:, 3] - sample[:, 2] == 1).all():
        return None
    sample = np.unique(sample, axis=0)
    return _Returns(sample[:, :2], *sample[:, 2:].astype(np.int64).T)


def _average(returns: _Returns, nodes: SpatialIndex, areas: int, years: Ints) -> Floats:
    """Average, over each area, the weights that the nearest return gives to the years."""
    tree, sums = KDTree(returns.places), np.zeros((areas, len(years)))
    for batch in nodes.batches(EVERYWHERE, [*nodes.axes, "area", "weight"]):
        x, y, area, weight = (batch[name].to_numpy() for name in (*nodes.axes, "area", "weight"))
        nearest = tree.query(np.c_[x, y])[1]
        since, until = returns.since[nearest], returns.until[nearest]
        for column, year in enumerate(years):
            shares = ((since < year) & (year <= until)) / (until - since)
            sums[:, column] += np.bincount(area, weight * shares, areas)
    return np.asarray(sums / sums.sum(axis=1, keepdims=True))
