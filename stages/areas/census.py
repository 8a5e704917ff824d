"""Which sites lie in which area, found tile by tile."""

from pathlib import Path

import numpy as np
import shapely
from dask.delayed import delayed

from haarcast.arrays import Ints
from haarcast.observations import distinct
from haarcast.quadtree.domain import Domain
from haarcast.quadtree.tiles import Box, Tile
from stages.areas.nodes import node_table, write_nodes
from stages.contract import Context
from stages.facts.source import read_source
from stages.gaps import UNTIL
from stages.readers.shapes import Shapes
from stages.storage import SpatialIndex
from stages.tiling.points import as_complex
from stages.tiling.tiles import index_of, plan_tiles

_BYTES_PER_ROW = 200


def count_sites(shapes: Shapes, context: Context, *, as_nodes: bool) -> tuple[Ints, list[Path]]:
    """Each area's places in each year with data and then in any, and the files of those nodes."""
    points = context.inputs["screened"]
    index, domain = index_of(points.files), read_source(context).domain
    tiles = plan_tiles(context, [Tile.at(domain)], [index], context.task_bytes // _BYTES_PER_ROW)
    # A prepared polygon must not be shared between threads, so each task parses its own.
    (west, south, east, north), binary = shapely.bounds(shapes).T, shapely.to_wkb(shapes)
    paths = [context.scratch / f"sites-{tile.path}.parquet" for tile in tiles]
    tasks, touched = [], []
    for box, path in zip((tile.owned for tile in tiles), paths, strict=True):
        across = (east >= box.west) & (west < box.east)
        touched.append(own := np.flatnonzero(across & (north >= box.south) & (south < box.north)))
        given = index.within(box), box, np.array(points.years), own, binary[own], domain
        tasks.append(delayed(_count)(*given, path if as_nodes else None))
    counts = np.zeros((len(shapes), len(points.years) + 1), np.int64)
    for own, found in zip(touched, context.compute("count sites", tasks), strict=True):
        counts[own] += found
    return counts, [path for path in paths if path.exists()]


def _count(
    index: SpatialIndex,
    box: Box,
    years: Ints,
    areas: Ints,
    binary: Shapes,
    domain: Domain,
    path: Path | None,
) -> Ints:
    counts = np.zeros((len(areas), len(years) + 1), np.int64)
    columns = [*index.axes, *{UNTIL}.intersection(index.schema.names)]
    if not len(areas) or not len(rows := index.read(box, columns)):
        return counts
    place, x, y = distinct(as_complex(rows, index.axes))
    seen = np.zeros((len(x), len(years) + 1), np.bool_)
    # A share of a change across a gap is data of the year in which that change ends.
    ends = rows[UNTIL if UNTIL in columns else "year"].to_numpy()
    measured = ends == rows["year"].to_numpy()
    seen[place[measured], np.searchsorted(years, ends[measured])] = seen[:, -1] = True
    order, members = np.argsort(x), []
    x, y, seen = x[order], y[order], seen[order]
    for number, shape in enumerate(shapely.from_wkb(binary)):
        west, south, east, north = shape.bounds
        first, last = np.searchsorted(x, west), np.searchsorted(x, east, side="right")
        near = first + np.flatnonzero((y[first:last] >= south) & (y[first:last] <= north))
        members.append(inside := near[shapely.intersects_xy(shape, x[near], y[near])])
        counts[number] = seen[inside].sum(axis=0)
    if path and len(own := np.concatenate(members)):
        nodes = np.column_stack([x[own], y[own], np.ones(len(own)), np.zeros((len(own), 2))])
        write_nodes(node_table(areas.repeat(counts[:, -1]), nodes), domain, path)
    return counts
