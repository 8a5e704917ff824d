"""Choosing the part of the map to show, so that remote islands do not shrink the rest to a dot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.delayed import delayed
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from haarcast.arrays import Ints
from stages.contract import Context, StoredFile
from stages.facts.maps import MapFacts, MapGrid
from stages.facts.source import read_source
from stages.report.reading import arrays
from stages.report.surface import merged_cells

_BLOCKS = 10_000
_FREE_GROWTH = 1.3
_GROWTH_PER_SHARE = 10.0
"""An outlying area a tenth as large as the main one may add the main one's box to the view."""


@dataclass(frozen=True)
class View:
    """In the source's coordinates. Across the antimeridian, longitudes run on past it."""

    west: float
    south: float
    east: float
    north: float
    degrees: bool
    rows_outside: int = 0


def main_view(context: Context) -> View:
    maps, points = context.inputs["maps"], context.inputs["screened"]
    [box] = context.compute("framing", [delayed(_main_box)(maps.of_year(maps.years[-1]))])
    view = _view(box, MapFacts.of(maps).grid, read_source(context).in_degrees)
    counts = [delayed(_count_outside)(file, view) for file in points.files]
    return replace(view, rows_outside=sum(context.compute("rows in view", counts)))


def patches_of(squares: Ints) -> Ints:
    """A number for each square, shared by those that touch."""
    tree = KDTree(squares)
    links = tree.sparse_distance_matrix(tree, 1.5)
    return np.asarray(connected_components(links, directed=False)[1])


def main_patch(squares: Ints) -> Ints:
    """The first and last row and column, shape (2, 2), of the largest patch and those near it."""
    patch = patches_of(squares)
    sizes = np.bincount(patch)
    patches = np.split(squares[np.argsort(patch, kind="stable")], np.cumsum(sizes)[:-1])
    main, *others = sorted(patches, key=len, reverse=True)
    box, added = _box(main), 0
    main_size = _area(box)
    for other in others:
        wider = _box(np.vstack([box, other]))
        growth = _FREE_GROWTH + _GROWTH_PER_SHARE * (added + len(other)) / len(main)
        if _area(wider) <= growth * main_size:
            box, added = wider, added + len(other)
    return box


def _box(squares: Ints) -> Ints:
    return np.array([squares.min(axis=0), squares.max(axis=0)])


def _area(box: Ints) -> int:
    return int(np.prod(box[1] - box[0] + 1))


def _main_box(files: Sequence[StoredFile]) -> Ints:
    """In cells, with a margin. Cells are merged into blocks, which bounds the memory."""
    blocks, side = merged_cells(files, _BLOCKS)
    first, last = main_patch(np.column_stack([blocks.imag, blocks.real]).astype(np.int64))
    return np.array([(first - 1) * side, (last + 2) * side - 1])


def _view(box: Ints, grid: MapGrid, degrees: bool) -> View:
    (top, left), (bottom, right) = box.tolist()
    west, east = (grid.x0 + col * grid.dx for col in (left - 0.5, right + 0.5))
    north, south = (grid.y0 - row * grid.dy for row in (top - 0.5, bottom + 0.5))
    return View(west, south, east, north, degrees)


def _count_outside(file: StoredFile, view: View) -> int:
    count = 0
    for x, y in arrays([file], ("x", "y")):
        across = (x - view.west) % 360 if view.degrees else x - view.west
        inside = (across >= 0) & (across <= view.east - view.west)
        count += int(np.count_nonzero(~inside | (y < view.south) | (y > view.north)))
    return count
