"""Each node's covariates, summarised from all its pixels.

A node's pixels are sorted by their effect and cut into a few strata. Each stratum becomes a row
with the covariates of one of its pixels, so the method treats it just as it would a point. The row
also keeps what that pixel misses: the stratum's mean effect, and the variance about it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from haarcast.arrays import Floats, Ints
from haarcast.observations import as_places, distinct
from haarcast.quadtree.tiles import EVERYWHERE
from haarcast.sampling import uniform_hash
from haarcast.trend.covariates import Covariate, design_matrix
from stages.areas.pixels import Pixels
from stages.contract import Context, InputError
from stages.covariates.lookup import PlaceCovariates, covariates_at
from stages.facts.source import read_source
from stages.models.stored import StoredModel
from stages.polygons.reading import some_of
from stages.readers.map_covariates import CovariateFiles
from stages.tiling.points import as_observations, observation_columns
from stages.tiling.tiles import index_of

_ROWS, _MOST_STRATA = 30_000, 8
_NUMBERS_AT_ONCE = 2_000_000
_NEARLY_ALL = 0.98
_SAMPLE_SIZE, _NEIGHBOURS = 20_000, 4


class Strata(NamedTuple):
    """What the rows of a table of nodes know of their covariates in one year."""

    design: Floats
    shift: Floats
    """The stratum's mean effect, less that of the row's own covariates."""
    spread: Floats
    """The variance of the effect within the stratum."""
    sampling_error: Floats
    """Of the node's mean effect, from having only so many pixels. Its sign means nothing."""

    @classmethod
    def of(cls, nodes: pa.Table, covariates: Sequence[Covariate], year: int) -> "Strata | None":
        """Read them from the table. Gives None where the means are for average covariates."""
        for key in (year, None):
            if _column("shift", key) in nodes.column_names:
                given = {each.name: nodes[_column(f"_{each.name}", key)] for each in covariates}
                rest = (nodes[_column(name, key)].to_numpy() for name in cls._fields[1:])
                return cls(design_matrix(covariates, given, len(nodes)), *rest)
        return None


def _column(name: str, year: int | None) -> str:
    """A column that is the same in all years has no year."""
    return f"{year}:{name}"


def with_covariates(
    nodes: pa.Table,
    pixels: Pixels,
    names: Sequence[str],
    years: Sequence[int],
    files: CovariateFiles,
    fitted: StoredModel,
    context: Context,
) -> pa.Table:
    """Give a row for each stratum of each node. Pixels with no covariates, as at sea, drop out."""
    x, y = read_source(context).to_plane.inverse(pixels.east, pixels.north)
    places = pa.table({"x": x, "y": y, "_east": pixels.east, "_north": pixels.north})
    found = covariates_at(places, years, files, fitted, context)
    area = nodes["area"].to_numpy()[pixels.node]
    covered = np.bincount(area, pixels.weight * found.covered) / np.bincount(area, pixels.weight)
    _require_covered(covered, names, context)
    pixels = Pixels._make(each[found.covered] for each in pixels)
    most = min(max(_ROWS // len(nodes), 1), _MOST_STRATA)
    stratum, chosen = _stratify(pixels, _effects(found, years[-1], fitted), most)
    weight, node = np.bincount(stratum, pixels.weight), pixels.node[chosen]
    columns = {name: nodes[name].take(node) for name in nodes.column_names} | {"weight": weight}
    for year in years if found.vary_by_year else years[:1]:
        effect = _effects(found, year, fitted)
        mean = np.bincount(stratum, pixels.weight * effect) / weight
        spread = np.bincount(stratum, pixels.weight * (effect - mean[stratum]) ** 2) / weight
        own = {f"_{name}": values.take(chosen) for name, values in found.in_year(year).items()}
        own |= {"shift": mean - effect[chosen], "spread": spread}
        own["sampling_error"] = _sampling_errors(pixels, effect)[node]
        key = year if found.vary_by_year else None
        columns |= {_column(name, key): values for name, values in own.items()}
    return pa.table(columns)


def _require_covered(covered: Floats, names: Sequence[str], context: Context) -> None:
    if not covered.all():
        raise InputError(
            f"source.map_covariates has no value in {some_of(names, covered == 0)}. "
            "Extend it, or remove each such area."
        )
    if (partly := covered < _NEARLY_ALL).any():
        context.notice(
            f"Averaged only where source.map_covariates has values: {some_of(names, partly)}. "
            "Their totals leave out the rest too."
        )


def _effects(found: PlaceCovariates, year: int, fitted: StoredModel) -> Floats:
    """Give the covariates' effect at each covered pixel, without the boosted correction."""
    effects, table = fitted.method.effects, pa.table(found.in_year(year))
    if not effects.slopes:
        return np.zeros(len(table))
    batches = table.to_batches(max(_NUMBERS_AT_ONCE // len(effects.slopes), 1))
    designs = (design_matrix(fitted.covariates, each, len(each)) for each in batches)
    return np.concatenate([effects.terms(design) @ effects.slopes for design in designs])


def _stratify(pixels: Pixels, effect: Floats, most: int) -> tuple[Ints, Ints]:
    """Give each pixel's stratum, and draw one pixel from each in proportion to their weights."""
    order = np.lexsort((effect, pixels.node))
    node = pixels.node[order]
    share = pixels.weight[order] / np.bincount(pixels.node, pixels.weight)[node]
    # Shares add up to 1 in each node, so the whole part of their running sum numbers the nodes.
    keys = ((np.cumsum(share) - share / 2) % 1 * most).astype(np.int64) + most * node
    stratum = np.empty(len(order), np.int64)
    stratum[order] = np.unique(keys, return_inverse=True)[1]
    waits = -np.log1p(-uniform_hash(np.arange(len(order)))) / pixels.weight
    order = np.lexsort((waits, stratum))
    return stratum, order[np.diff(stratum[order], prepend=-1) > 0]


def _sampling_errors(pixels: Pixels, effect: Floats) -> Floats:
    """Give half the difference between the mean effects of the two halves of each node."""
    share = pixels.weight / np.bincount(pixels.node, pixels.weight)[pixels.node]
    centred = effect - np.bincount(pixels.node, share * effect)[pixels.node]
    return np.asarray(np.bincount(pixels.node, share * pixels.half * centred), np.float64)


def terms_at_sites(nodes: pa.Table, areas: int, fitted: StoredModel, context: Context) -> Floats:
    """Average the terms of the sites nearest to each area's nodes. Shape (areas, terms).

    The surface is fitted to the values less the effects, so it makes up for an error in the
    effects as far as an area's covariates are those of its sites.
    """
    index, covariates = index_of(context.inputs["screened"].files), fitted.covariates
    names = observation_columns(covariates, index.schema.names)
    share, tables, first = _SAMPLE_SIZE / index.rows.sum(), [], 0
    for table in index.batches(EVERYWHERE, names):
        tables.append(table.filter(uniform_hash(first + np.arange(len(table))) < share))
        first += len(table)
    sample = as_observations(pa.concat_tables(tables), covariates)
    place, x, y = distinct(as_places(sample.x, sample.y))
    of_places = _means(place, np.ones(len(place)), np.arange(len(place)), len(x), len(place))
    at = np.column_stack([nodes[axis].to_numpy() for axis in ("_east", "_north")])
    count = min(_NEIGHBOURS, len(x))
    nearest = KDTree(np.column_stack([x, y])).query(at, count)[1].ravel()
    area, weight = (nodes[name].to_numpy().repeat(count) for name in ("area", "weight"))
    of_areas = _means(area, weight, nearest, areas, len(x))
    return np.asarray(of_areas @ (of_places @ fitted.method.effects.terms(sample.covariates)))


def _means(group: Ints, weight: Floats, member: Ints, *shape: int) -> csr_array:
    """Make the matrix that takes each group's weighted mean of its members."""
    return csr_array((weight / np.bincount(group, weight)[group], (group, member)), shape)
