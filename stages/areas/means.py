"""Each area's weighted sums of the predictions at its nodes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from haarcast.arrays import Floats, Ints
from haarcast.observations import distinct
from haarcast.quadtree.tiles import Box, Tile
from haarcast.trend.covariates import design_matrix
from stages.contract import Context
from stages.models.kriging import WindowKriging
from stages.storage import SpatialIndex
from stages.tasks import run_largest_first
from stages.tiling.points import as_complex


class Averages(NamedTuple):
    """Over each area's nodes, shape (areas, years)."""

    mean: Floats
    sd: Floats
    joint_factor: Floats


def covariate_column(name: str, year: int | None) -> str:
    """Among the nodes' columns. One that is the same in all years has no year."""
    return f"{year}:{name}"


def average_predictions(
    windows: Sequence[WindowKriging], nodes: SpatialIndex, areas: int, context: Context
) -> tuple[Averages, Floats]:
    """Average the predictions over each area's nodes. Also give the sum of each area's weights."""
    years = [year for kriging in windows for year in kriging.years]
    jobs = [(each, *part) for each in windows for part in each.parts([nodes], context)]
    calls = [partial(_sum, each, box, tile, nodes.within(box)) for each, box, tile in jobs]
    sizes = [each.tiling.rows_near(box) for each, box, _ in jobs]
    results = run_largest_first(context, "krige", calls, sizes)
    sums = np.zeros((areas, 1 + len(Averages._fields), len(years)))
    for (kriging, *_), (own, found) in zip(jobs, results, strict=True):
        first = years.index(kriging.years[0])
        sums[own, :, first : first + len(kriging.years)] += found
    return Averages(*(sums[:, 1:] / sums[:, :1]).swapaxes(0, 1)), sums[:, 0, 0]


def _sum(kriging: WindowKriging, box: Box, tile: Tile, index: SpatialIndex) -> tuple[Ints, Floats]:
    nodes = index.read(box)
    areas, area = np.unique(nodes["area"].to_numpy(), return_inverse=True)
    sums = np.zeros((len(areas), 1 + len(Averages._fields), len(kriging.years)))
    if not len(nodes):
        return areas, sums
    place, east, north = distinct(as_complex(nodes, index.axes))
    prediction, weight = kriging.predict(tile, east, north), nodes["weight"].to_numpy()
    for column, year in enumerate(kriging.years):
        own = prediction.select(place, slice(column, column + 1))
        if (design := _design(kriging, nodes, year)) is not None:
            own = kriging.method.with_covariates(own, design)
        joint_factor = 1.0 if own.joint_factor is None else own.joint_factor[:, 0]
        values = 1.0, own.mean[:, 0], np.sqrt(own.surface_variance[:, 0]), joint_factor
        sums[:, :, column] = np.transpose([np.bincount(area, weight * each) for each in values])
    return areas, sums


def _design(kriging: WindowKriging, nodes: pa.Table, year: int) -> Floats | None:
    covariates = kriging.tiling.covariates
    for key in (year, None):
        names = {each.name: covariate_column(each.name, key) for each in covariates}
        if names and set(names.values()) <= set(nodes.column_names):
            given = pa.table({name: nodes[column] for name, column in names.items()})
            return design_matrix(covariates, given, len(nodes))
    return None
