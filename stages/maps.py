"""The map grid: regular in the source's coordinates, inside the boundary or near the data."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from haarcast.arrays import Floats, Ints
from haarcast.observations import as_places, distinct
from haarcast.remoteness import main_area
from stages.contract import Context, InputError
from stages.facts.maps import MapExtent, MapGrid
from stages.facts.source import SourceDescription, read_source
from stages.outlines import DEGREES
from stages.polygons.boundary import Boundary, read_boundary
from stages.polygons.cells import cells_inside
from stages.readers.boundary import BoundaryFile
from stages.storage import open_parquet
from stages.tiling.tiles import index_of, sample_places

_SAMPLE_SIZE = 100_000
_CELLS_PER_REACH = 2.0
_SAME_PLACE = 1e-3
"""Places closer than this share of the extent of the bulk of the sites count as one."""
_FINEST_CELL = 1e-11
"""A share of the coordinates' size, below which rounding would blur the cells."""
_BYTES_PER_CELL = 250
_ALWAYS_ROOM_FOR = 20_000


def sample_map_sites(context: Context, through: int | None) -> tuple[pa.Table, MapExtent]:
    """Sample the places that maps are laid around. Years after `through` do not move them."""
    points = context.inputs["screened"]
    index = index_of(f for f in points.files if through is None or (f.year or 0) <= through)
    stride = math.ceil(index.rows.sum() / _SAMPLE_SIZE)
    sites = _distinct(sample_places(context, [index], stride))
    main = main_area(sites)
    reach = _reach(main, read_source(context).domain.side)
    # Remote sites get cells of their own, up to as many again, and take none from the main area.
    area = max(_area(main, reach), _area(sites, reach) / 2)
    return pa.table(list(sites.T), ["east", "north"]), MapExtent(reach=reach, area=area)


def map_cells(
    context: Context, cells: int, boundary: BoundaryFile | None = None
) -> tuple[pa.Table, MapGrid]:
    """Lay out a map of about that many cells, for a stage that reads `map_sites`."""
    if cells > max(context.task_bytes // _BYTES_PER_CELL, _ALWAYS_ROOM_FOR):
        raise InputError(
            f"A map of {cells:,} cells takes about {cells * _BYTES_PER_CELL / 1e6:,.0f} MB. "
            "Lower map_cells, or raise --memory-limit."
        )
    if boundary:
        return cells_within(read_boundary(boundary, context), cells, read_source(context))
    stored = context.inputs["map_sites"]
    sites = open_parquet(stored.files[0].path).read()
    return cells_around(sites, MapExtent.of(stored), cells, read_source(context))


def _area(sites: Floats, reach: float) -> float:
    return len(_squares_near(sites / (reach / 2), 1)) * (reach / 2) ** 2


def _reach(sites: Floats, side: float) -> float:
    """How far a map extends from the sites. Quantiles keep a few remote sites from setting it."""
    if len(sites) < 2:
        return side
    bulk = np.ptp(np.quantile(sites, [0.1, 0.9], axis=0), axis=0).max()
    return float(max(4 * _spacing(sites, _SAME_PLACE * bulk), 0.06 * bulk))


def _spacing(sites: Floats, tolerance: float) -> float:
    """Give a long distance to the nearest other site. Places within `tolerance` count as one."""
    if (spacing := np.quantile(_tree(sites).query(sites, k=2)[0][:, 1], 0.9)) > tolerance:
        return float(spacing)
    squares = np.floor(sites / tolerance)
    thinned = sites[np.unique(as_places(*squares.T), return_index=True)[1]]
    distances = _tree(thinned).query(sites, k=5)[0]  # One site may straddle four squares.
    nearest = np.where(distances > tolerance, distances, np.inf).min(axis=1)
    return float(np.quantile(np.where(np.isfinite(nearest), nearest, tolerance), 0.9))


def _tree(sites: Floats) -> KDTree:
    """For one query, which would not repay the time to balance it."""
    return KDTree(sites, balanced_tree=False, compact_nodes=False)


def _squares_near(positions: Floats, radius: int) -> Ints:
    """The unit squares within `radius` squares of one that holds a position."""
    squares = np.floor(positions).astype(np.int64)
    steps = np.arange(-radius, radius + 1)
    for direction in np.eye(2, dtype=np.int64):
        squares = (_distinct(squares)[:, None] + np.outer(steps, direction)).reshape(-1, 2)
    return _distinct(squares)


def _distinct(pairs: np.ndarray) -> np.ndarray:
    """In order. Sorting complex numbers is slow, so repeats go first."""
    _, x, y = distinct(as_places(*pairs.T))
    return np.column_stack([x, y])[np.argsort(as_places(x, y))].astype(pairs.dtype)


def cells_around(
    map_sites: pa.Table, extent: MapExtent, cells: int, described: SourceDescription
) -> tuple[pa.Table, MapGrid]:
    """Give about that many cells near some sites, as a table of targets, and their grid."""
    sites = np.column_stack([map_sites[axis].to_numpy() for axis in ("east", "north")])
    step, reach = math.sqrt(extent.area / cells), extent.reach
    projection, degrees = described.to_plane, described.in_degrees
    source = np.column_stack(projection.inverse(*sites.T))
    if degrees:  # One unbroken range, even across the antimeridian.
        source[:, 0] = source[0, 0] + (source[:, 0] - source[0, 0] + 180) % 360 - 180
    scale = projection.scale_at(np.median(source, axis=0), np.ptp(source, axis=0).max())
    step = max(step, _FINEST_CELL * np.abs(source).max() * scale.max())
    size, reach = step / scale, max(reach, _CELLS_PER_REACH * step)
    squares = _squares_near(source / size, math.ceil(1.5 * reach / step))
    planar = np.column_stack(projection.forward(*((squares + 0.5) * size).T))
    near = np.flatnonzero(np.isfinite(planar).all(axis=1))
    near = near[_tree(sites).query(planar[near], distance_upper_bound=reach)[0] < np.inf]
    return _as_targets(squares[near], planar[near], size, described)


def cells_within(
    boundary: Boundary, cells: int, described: SourceDescription
) -> tuple[pa.Table, MapGrid]:
    """Give about that many cells that fill a boundary, as a table of targets, and their grid."""
    shape, projection = boundary.shape, described.to_plane
    if described.in_degrees:  # One unbroken range, even across the antimeridian.
        middle, _ = projection.inverse(*boundary.planar.representative_point().coords[0])
        shape = replace(DEGREES, west=float(middle) - 180).cut(shape)
    corners = np.reshape(shape.bounds, (2, 2))
    scale = projection.scale_at(np.array(shape.centroid.coords[0]), np.ptp(corners, axis=0).max())
    size = math.sqrt(shape.area * scale.prod() / cells) / scale
    squares = cells_inside(shape, size)
    if not len(squares):
        raise InputError("source.boundary is too thin to hold a cell of the map. Raise map_cells.")
    planar = np.column_stack(projection.forward(*((squares + 0.5) * size).T))
    return _as_targets(squares, planar, size, described)


def _as_targets(
    squares: Ints, planar: Floats, size: Floats, described: SourceDescription
) -> tuple[pa.Table, MapGrid]:
    """Number some cells from the north-west, and give their centres in both systems."""
    (col, up), (east, north) = squares.T, planar.T
    x, y = (col + 0.5) * size[0], (up + 0.5) * size[1]
    grid = MapGrid(x0=x.min(), y0=y.max(), dx=size[0], dy=size[1])
    if described.in_degrees:
        lowest = described.to_plane.lowest_longitude
        x = np.where((x < lowest) | (x >= lowest + 360), (x - lowest) % 360 + lowest, x)
    columns = {"row": up.max() - up, "col": col - col.min(), "x": x, "y": y}
    return pa.table(columns | {"_east": east, "_north": north}), grid
