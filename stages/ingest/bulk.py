"""Where the bulk of the rows are, and which few lie too far from it to share its projection.

Rows are counted in coarse blocks. Counts add up in any order, so a file's blocks can be kept for
the next run, and whether a row is stray depends on its block alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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

_CORE = 0.95
"""The share of the rows, nearest to their middle, that is always in the bulk."""
_CORE_RADII, _NEAR_KM = 3.0, 500.0
_GAP = 1.5
"""The bulk ends where the distance from the middle grows by this factor with no row between."""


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
        projection = choose_projection(system, _by_side(extents[inside]))
        return cls(
            system, projection, frozenset(keys[~inside & (distance > MAX_RADIUS_KM)].tolist())
        )

    def is_stray(self, x: Floats, y: Floats) -> NDArray[np.bool_]:
        if not self.stray_blocks:
            return np.zeros(len(x), bool)
        return np.isin(block_keys(x, y, self.system), list(self.stray_blocks))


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
    """The bulk runs on from its core to the first wide gap, but for a few radii at most."""
    reach = core = _quantile(distance, rows, _CORE)
    for further in np.sort(distance[distance > core]):
        if further > max(min(_GAP * reach, _CORE_RADII * core), _NEAR_KM):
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
