"""Where the bulk of the rows are, and which few lie too far from it to share its projection.

Rows are counted in coarse blocks. Counts add up in any order, so a file's blocks can be kept for
the next run, and whether a row is stray depends on its block alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stages.contract import InputError
from stages.projection import (
    EARTH_RADIUS_KM,
    MAX_RADIUS_KM,
    Extent,
    Floats,
    Projection,
    System,
    choose_projection,
    directions,
    enclosing,
)

_BLOCK_DEGREES, _BLOCK_METRES = 2.0, 200_000.0
_BLOCKS = 256
"""On each side of an axis's zero. The last one takes all that lies beyond."""

_CENTRAL_SHARE = 0.95
"""The share of the rows, nearest to their middle, that is always in the bulk."""
_MOST_RADII, _NEAR_KM = 3.0, 500.0
_GAP = 1.5
"""The bulk ends where the distance from the middle grows by this factor with no row between."""
_MOST_OUTPOSTS = 0.1
"""The share of the rows that may be set aside so that the rest fit one projection."""
_SURE_RADIUS_KM = 2500
_SPACINGS = 3.0
"""An outpost is further from the main part than `_NEAR_KM`, and than so many usual spacings."""


@dataclass(frozen=True)
class Block:
    rows: int
    extent: Extent

    def __add__(self, other: "Block") -> "Block":
        return Block(self.rows + other.rows, enclosing([self.extent, other.extent]))


def block_keys(x: Floats, y: Floats, system: System) -> NDArray[np.int64]:
    side = _BLOCK_METRES / system.metres if system.metres else _BLOCK_DEGREES
    column, row = (np.floor(axis / side).clip(-_BLOCKS, _BLOCKS - 1) + _BLOCKS for axis in (x, y))
    return np.asarray(2 * _BLOCKS * column + row, np.int64)


def count_blocks(x: Floats, y: Floats, system: System) -> dict[int, Block]:
    """Nothing where there is no system, and so no projection to choose."""
    if system.crs is None or not len(x):
        return {}
    keys = block_keys(x, y, system)
    sizes = np.bincount(keys)
    present = np.flatnonzero(sizes)
    block = (np.cumsum(sizes > 0) - 1)[keys]
    low, high = np.full((2, len(present)), np.inf), np.full((2, len(present)), -np.inf)
    for axis, values in enumerate((x, y)):
        np.minimum.at(low[axis], block, values)
        np.maximum.at(high[axis], block, values)
    extents = np.vstack([low, high]).T.tolist()
    return {
        int(key): Block(int(sizes[key]), tuple(extent))
        for key, extent in zip(present, extents, strict=True)
    }


@dataclass(frozen=True)
class Bulk:
    """The projection that suits most rows, and the blocks beyond its reach."""

    system: System
    projection: Projection
    stray_blocks: frozenset[int] = frozenset()

    @classmethod
    def of(cls, blocks: Mapping[int, Block], system: System) -> "Bulk":
        if not blocks:
            return cls(system, Projection())
        keys = np.array(sorted(blocks))
        extents = np.array([blocks[key].extent for key in keys])
        rows = np.array([blocks[key].rows for key in keys])
        distance = _distances(extents, rows, system)
        inside = distance <= _reach(distance, rows)
        strays = ~inside & (distance > MAX_RADIUS_KM)
        try:
            projection = choose_projection(system, _by_side(extents[inside]))
        except InputError as error:
            if np.isinf(distance).all():
                raise
            strays = _outposts(extents, distance, system)
            main = _main_projection(extents[~strays], rows[~strays], rows.sum(), system)
            if main is None:
                raise InputError(f"{error} {_bounds_remedy(extents, distance, system)}") from None
            projection = main
        return cls(system, projection, frozenset(keys[strays].tolist()))

    def is_stray(self, x: Floats, y: Floats) -> NDArray[np.bool_]:
        if not self.stray_blocks:
            return np.zeros(len(x), bool)
        return np.isin(block_keys(x, y, self.system), list(self.stray_blocks))


def _outposts(extents: Floats, distance: Floats, system: System) -> NDArray[np.bool_]:
    """The blocks beyond the limit, and all that a chain of short steps joins to them."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    outposts, known = distance > MAX_RADIUS_KM, np.isfinite(distance)
    centres = (extents[known, :2] + extents[known, 2:]).T / 2
    tree = KDTree(EARTH_RADIUS_KM * directions(*system.to_degrees.forward(*centres)).T)
    spacing = float(np.median(tree.query(tree.data, [2])[0]))
    pairs = tree.query_pairs(max(_NEAR_KM, _SPACINGS * spacing), output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(tree.n, tree.n))
    groups = connected_components(links, directed=False)[1]
    outposts[known] = np.isin(groups, groups[outposts[known]])
    return outposts


def _main_projection(
    extents: Floats, rows: NDArray[np.int64], all_rows: int, system: System
) -> Projection | None:
    """The projection for the blocks that are no outposts, if they hold enough rows and fit one."""
    if rows.sum() < (1 - _MOST_OUTPOSTS) * all_rows:
        return None
    try:
        # The corners of one box around a continent may lie beyond the limit where no site does.
        return choose_projection(system, extents.tolist())
    except InputError:
        return None


def _bounds_remedy(extents: Floats, distance: Floats, system: System) -> str:
    """Bounds around the blocks nearest to the middle, which one projection is sure to hold."""
    near = extents[distance <= max(_SURE_RADIUS_KM, distance.min())]
    if system.units == "degrees" and np.ptp(near[:, 0]) > 180:  # They lie across a seam.
        return "To keep one region, set source.bounds to its west, south, east and north."
    corners = [*np.floor(near[:, :2].min(axis=0)), *(np.floor(near[:, 2:].max(axis=0)) + 1)]
    shown = ", ".join(f"{corner:.0f}" for corner in corners)
    return f"To keep one region, set source.bounds, as in `bounds: [{shown}]`."


def _distances(extents: Floats, rows: NDArray[np.int64], system: System) -> Floats:
    """In km, from the rows' middle to each block's furthest corner. Infinite off the globe."""
    lon, lat = system.to_degrees.forward(extents[:, [0, 0, 2, 2]], extents[:, [1, 3, 1, 3]])
    known, distance = np.isfinite(lon + lat).all(axis=1), np.full(len(rows), np.inf)
    if known.any():
        corners = directions(lon[known], lat[known])
        middle = np.array([_quantile(axis, rows[known], 0.5) for axis in corners.mean(axis=2)])
        cosines = np.tensordot(middle / (np.linalg.norm(middle) or 1.0), corners, 1)
        distance[known] = EARTH_RADIUS_KM * np.arccos(cosines.min(axis=1).clip(-1, 1))
    return distance


def _reach(distance: Floats, rows: NDArray[np.int64]) -> float:
    """The bulk runs on from its central rows to the first wide gap, but for a few radii at most."""
    reach = radius = _quantile(distance, rows, _CENTRAL_SHARE)
    for further in np.sort(distance[distance > radius]):
        if further > max(min(_GAP * reach, _MOST_RADII * radius), _NEAR_KM):
            break
        reach = further
    return reach


def _quantile(values: Floats, rows: NDArray[np.int64], share: float) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(rows[order]), share * rows.sum())]])


def _by_side(extents: Floats) -> list[Extent]:
    """Extents kept apart at 0 and 180, so that data on both sides of a seam stays compact."""
    side = np.digitize(extents[:, 0], [0, 180])
    return [enclosing(extents[side == each].tolist()) for each in np.unique(side)]
