"""The nodes whose weighted sum stands for the mean over a polygon.

They are the centres of mass of the polygon's parts in a grid, which is finer where sites are dense.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from scipy.spatial import KDTree

from haarcast.arrays import Bools, Floats, Ints
from haarcast.quadtree.domain import Domain
from stages.areas.ground import ground_scale
from stages.contract import Context
from stages.facts.source import read_source
from stages.projection import Projection
from stages.readers.shapes import Shapes
from stages.storage import write_scratch_table
from stages.tasks import run_tasks
from stages.tiling.tiles import index_of, sample_places

NODE_COLUMNS = ("_east", "_north", "area", "weight", "size", "spacing")
"""In the order of the fields of `haarcast.joint_law.Nodes`."""
_CELL_COLUMNS = ("west", "south", "width", "height")

_NODES = 60_000
"""About how many the sites in all the areas call for, however many those are."""
_MOST_PER_SITE = 8.0
_SAMPLE_SIZE = 50_000
_TASKS = 16
_POLYGONS_AT_ONCE, _BOXES_AT_ONCE = 16, 100_000
_NEIGHBOURS = 8
_LEAST_CELLS = 48
_QUARTERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_PROBES = (np.c_[np.arange(21), np.arange(21) * 13 % 21] + 0.5) / 21
"""A Fibonacci lattice, which measures the part of a cell that lies inside an outline."""
_MOST_BOXES = 200_000
"""Beyond these an outline is a sliver, and its cells are left as large as they are."""


@dataclass(frozen=True)
class Density:
    """Of the sites, from a sample of their places."""

    places: Floats
    sampled_share: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    def around(self, points: Floats) -> tuple[Floats, float]:
        """The radius that holds a few sampled places, and the spacing of the sites over it."""
        k = min(_NEIGHBOURS, len(self.places))
        return self._tree.query(points, [k])[0][:, 0], (np.pi * self.sampled_share / k) ** 0.5


def polygon_nodes(shapes: Shapes, density: Density, per_site: float) -> tuple[Ints, Floats]:
    """Each node's polygon, and its east, north, weight, side, the sites' spacing and its cell.

    The polygons are refined together, a level at a time.
    """
    shapely.prepare(shapes)
    corner, largest = shapely.bounds(shapes)[:, :2], shapely.area(shapes) / _LEAST_CELLS
    sizes, grids = zip(*map(_first_grid, shapes), strict=True)
    owner = np.arange(len(shapes)).repeat([len(each) for each in grids])
    size, cells, owners, found = np.array(sizes), np.concatenate(grids), [], []
    inside = np.zeros(len(cells), np.bool_)
    while len(cells):
        low = corner[owner] + cells * size[owner]
        meets, inside = _overlaps(shapes[owner], low, size[owner], inside)
        cells, owner, low, inside = cells[meets], owner[meets], low[meets], inside[meets]
        side = size.prod(axis=1)[owner] ** 0.5
        radius, ratio = density.around(low + size[owner] / 2)
        split = (side**2 > largest[owner]) | _holds_several_nodes(side, radius, ratio, per_site)
        split &= ((np.bincount(owner, inside) > 0) | (np.bincount(owner) < _MOST_BOXES / 4))[owner]
        done, own = ~split, owner[~split]
        centre, share = _parts(shapes[own], low[done], size[own], inside[done])
        columns = [centre, share * side[done] ** 2, side[done], ratio * radius[done]]
        columns += [low[done], size[own]]
        found.append(np.column_stack(columns)[share > 0])
        owners.append(own[share > 0])
        cells = (2 * cells[split, None] + _QUARTERS).reshape(-1, 2)
        owner, inside, size = owner[split].repeat(4), inside[split].repeat(4), size / 2
    owners.append(missed := np.setdiff1d(np.arange(len(shapes)), np.concatenate(owners)))
    points = shapely.get_coordinates(shapely.point_on_surface(shapes[missed]))
    found.append(np.column_stack([points, np.tile(np.eye(1, 7), (len(missed), 1))]))
    return np.concatenate(owners), np.concatenate(found)


def _overlaps(shapes: Shapes, low: Floats, size: Floats, known: Bools) -> tuple[Bools, Bools]:
    """Which cells meet their polygon, and which lie inside it, as some are `known` to."""
    meets, inside = known.copy(), known.copy()
    for own in np.array_split(np.flatnonzero(~known), len(known) // _BOXES_AT_ONCE + 1):
        boxes = shapely.box(*low[own].T, *(low[own] + size[own]).T)
        meets[own] = shapely.intersects(shapes[own], boxes)
        inside[own] = shapely.covers(shapes[own], boxes)
    return meets, inside


def _holds_several_nodes(side: Floats, radius: Floats, ratio: float, per_site: float) -> Bools:
    """The sites may be denser in a cell's corner, though by no more than the distance allows."""
    least_spacing = ratio * np.maximum(radius - side / 2, radius / 2)
    return side**2 * per_site > 2 * least_spacing**2


def _first_grid(shape: Any) -> tuple[Floats, Ints]:
    """The size of a cell, and each one's column and row."""
    extent = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0)
    counts = np.round(extent / extent.min()).clip(max=_LEAST_CELLS).astype(np.int64)
    while (
        extent / counts
    ).prod() > shape.area / _LEAST_CELLS and counts.prod() <= 2 * _LEAST_CELLS:
        counts *= 2  # All these cells would be split anyway.
    return extent / counts, np.argwhere(np.ones(counts, np.bool_))


def _parts(shapes: Shapes, low: Floats, size: Floats, inside: Bools) -> tuple[Floats, Floats]:
    """The centre of mass of each cell's part in its polygon, and its share of the cell."""
    probes = low[~inside, None] + _PROBES * size[~inside, None]
    hit = shapely.contains_xy(shapes[~inside, None], probes[..., 0], probes[..., 1])
    centre, share = np.full((len(low), 2), 0.5), np.ones(len(low))
    centre[~inside], share[~inside] = hit @ _PROBES / hit.sum(1, keepdims=True).clip(1), hit.mean(1)
    return low + centre * size, share


def node_table(area: Any, nodes: Floats) -> pa.Table:
    """Name the columns of some nodes. One that stands for itself has no cell."""
    names = ("_east", "_north", "weight", "size", "spacing", *_CELL_COLUMNS)[: nodes.shape[1]]
    return pa.table({"area": np.asarray(area, np.int64), **dict(zip(names, nodes.T, strict=True))})


def sloped_column(year: int) -> str:
    """Name the column with each node's weight times the slope of its expected value in a year."""
    return f"sloped {year}"


def write_nodes(table: pa.Table, domain: Domain, path: Path) -> None:
    table = table.select([name for name in table.column_names if name not in _CELL_COLUMNS])
    codes = domain.codes(table["_east"].to_numpy(), table["_north"].to_numpy())
    write_scratch_table(table.take(np.argsort(codes, kind="stable")), path)


def nodes_of_polygons(shapes: Shapes, areas: Ints, sites: int, context: Context) -> pa.Table:
    """Lay nodes over some of the shapes, which hold that many sites. Their number is bounded.

    Each one's weight is the true ground that it stands for.
    """
    points = context.inputs["screened"]
    index = index_of(points.files)
    fullest = max(sum(file.rows for file in points.of_year(year)) for year in points.years)
    stride = math.ceil(index.rows.sum() / _SAMPLE_SIZE)
    places = np.unique(sample_places(context, [index], stride), axis=0)
    density = Density(places, min(len(places) / fullest, 1.0))
    per_site = min(_NODES / max(sites, 1), _MOST_PER_SITE)
    groups = np.array_split(areas, min(len(areas), _TASKS))
    given = density, per_site, read_source(context).to_plane
    calls = [partial(_nodes, own, shapely.to_wkb(shapes[own]), *given) for own in groups]
    return pa.concat_tables(run_tasks(context, "nodes", calls))


def _nodes(
    areas: Ints, binary: Shapes, density: Density, per_site: float, projection: Projection
) -> pa.Table:
    tables = []
    for start in range(0, len(areas), _POLYGONS_AT_ONCE):
        some = slice(start, start + _POLYGONS_AT_ONCE)
        owner, nodes = polygon_nodes(shapes := shapely.from_wkb(binary[some]), density, per_site)
        # The probes only estimate each cell's part, so the weights are scaled to the exact area.
        nodes[:, 2] *= (shapely.area(shapes) / np.bincount(owner, nodes[:, 2]))[owner]
        nodes[:, 2] *= ground_scale(projection, nodes[:, 0], nodes[:, 1])
        tables.append(node_table(areas[some][owner], nodes))
    return pa.concat_tables(tables)
