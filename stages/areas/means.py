"""Each area's weighted sums of the predictions at its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from haarcast.arrays import Floats, Ints
from haarcast.observation.transforms import Transform
from haarcast.observations import distinct
from haarcast.quadtree.tiles import Box, Tile
from haarcast.trend.covariates import Effects
from stages.areas.covariates import Strata
from stages.areas.nodes import NODE_COLUMNS, sloped_column
from stages.contract import Context
from stages.models.kriging import WindowKriging
from stages.storage import SpatialIndex, write_scratch_table
from stages.tasks import run_largest_first
from stages.tiling.points import as_complex

_SLOPES = 1e-100, 1e100
"""Within these, sums of the weights' squares stay finite and above zero."""
_EXPECTED, _SAMPLING, _SUMS = 4, 5, 6
"""An area's sums are those of the first four `Averages`, of these two, and then of the terms."""


class Averages(NamedTuple):
    """Over each area's nodes, with one choice of weights. Shape (areas, years)."""

    weight: Floats
    """The sum of those weights."""
    mean: Floats
    sd: Floats
    joint_factor: Floats
    loadings: Floats
    """The error that covariates add, as multiples of independent standard normal errors which all
    years share. Those lie along a third axis."""


class AreaSums(NamedTuple):
    """The averages on the model's scale, and what gives the mean in the source's units."""

    plain: Averages
    sloped: Averages | None
    """With each weight times the slope of the node's expected value. To first order, the mean in
    the source's units errs as this average does. None if the transform has no such mean."""
    expected: Floats
    """The weighted sum of the expected values."""
    nodes: list[SpatialIndex]
    """For each window, the nodes with their `sloped_column` for each of its years."""


@dataclass(frozen=True)
class Averaging:
    """How to average the predictions at some nodes."""

    transform: Transform
    effects: Effects
    terms_at_sites: Floats
    """Shape (areas, terms), with no terms where the means are for average covariates."""

    def run(
        self, windows: Sequence[WindowKriging], nodes: SpatialIndex, context: Context
    ) -> AreaSums:
        years, (areas, terms) = [y for w in windows for y in w.years], self.terms_at_sites.shape
        jobs = [(each, *part) for each in windows for part in each.parts([nodes], context)]
        paths = [context.scratch / f"sloped-{number}.parquet" for number in range(len(jobs))]
        calls = [
            partial(_sum, each, box, tile, nodes.within(box), self.transform, self.effects, path)
            for (each, box, tile), path in zip(jobs, paths, strict=True)
        ]
        sizes = [each.tiling.rows_near(box) for each, box, _ in jobs]
        sums = np.zeros((1 + self.transform.has_expected_values, areas, len(years), _SUMS + terms))
        files: dict[int, list[tuple[Path, None]]] = {each.years[0]: [] for each in windows}
        results = run_largest_first(context, "krige", calls, sizes)
        for (kriging, *_), path, (own, found) in zip(jobs, paths, results, strict=True):
            if len(own):
                first = years.index(kriging.years[0])
                sums[:, own, first : first + len(kriging.years)] += found
                files[kriging.years[0]].append((path, None))
        plain, *sloped = map(self._averages, sums)
        indexes = [SpatialIndex.of(each) for each in files.values()]
        return AreaSums(plain, sloped[0] if sloped else None, sums[0, ..., _EXPECTED], indexes)

    def _averages(self, sums: Floats) -> Averages:
        weight, count = sums[..., 0], self.terms_at_sites.shape[1]
        means = sums / weight[..., None]
        values, vectors = np.linalg.eigh(np.reshape(self.effects.covariance[:count], (count,) * 2))
        apart = means[..., _SUMS:] - self.terms_at_sites[:, None]
        of_pixels = np.sqrt(sums[..., _SAMPLING, None]) / weight[..., None]
        loadings = np.concatenate([apart @ vectors * np.sqrt(values.clip(0)), of_pixels], axis=2)
        return Averages(weight, means[..., 1], means[..., 2], means[..., 3], loadings)


def _sum(
    kriging: WindowKriging,
    box: Box,
    tile: Tile,
    index: SpatialIndex,
    transform: Transform,
    effects: Effects,
    path: Path,
) -> tuple[Ints, Floats]:
    """Give the areas in a box and their sums, shape (weightings, areas, years, sums).

    The nodes are written to `path`, with their weights for the joint law.
    """
    if not len(rows := index.read(box)):
        return np.empty(0, np.int64), np.empty(0)
    areas, area = np.unique(rows["area"].to_numpy(), return_inverse=True)
    place, east, north = distinct(as_complex(rows, index.axes))
    _, first, node = np.unique(place * len(areas) + area, return_index=True, return_inverse=True)
    prediction, weight = kriging.predict(tile, east, north), rows["weight"].to_numpy()
    nodes = {name: rows[name].take(first) for name in NODE_COLUMNS}
    nodes["weight"], method, sums = np.bincount(node, weight), kriging.method, []
    for column, year in enumerate(kriging.years):
        own = prediction.select(place, slice(column, column + 1))
        terms, sampling_error = np.empty((len(rows), 0)), np.zeros(len(rows))
        if strata := Strata.of(rows, kriging.tiling.covariates, year):
            own = method.with_covariates(own, strata.design)
            noise = own.noise_variance + strata.spread[:, None]
            own = replace(own, mean=own.mean + strata.shift[:, None], noise_variance=noise)
            terms, sampling_error = effects.terms(strata.design), strata.sampling_error
        own, weights, expected = own.select(slice(None), 0), [weight], np.zeros(len(rows))
        if transform.has_expected_values:
            expected, slope = transform.expected_value(own, method.error_law)
            weights.append(weight * slope.clip(*_SLOPES))
            nodes[sloped_column(year)] = np.bincount(node, weights[1])
        ones = np.ones(len(rows))
        joint_factor = ones if own.joint_factor is None else own.joint_factor
        averaged = [ones, own.mean, np.sqrt(own.surface_variance), joint_factor, expected, ones]
        values = np.column_stack([*averaged, terms])
        for each in weights:
            found = csr_array((each, (area, np.arange(len(rows))))) @ values
            of_nodes = np.bincount(node, each * sampling_error)
            found[:, _SAMPLING] = np.bincount(area[first], of_nodes**2)
            sums.append(found)
    write_scratch_table(pa.table(nodes), path)
    return areas, np.reshape(sums, (len(kriging.years), -1, *sums[0].shape)).transpose(1, 2, 0, 3)
