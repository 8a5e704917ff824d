"""Finding the cells of a regular grid that fill a shape."""

import math

import numpy as np
import shapely

from haarcast.arrays import Floats, Ints

_SMALLEST_BLOCK = 4
"""In cells. Below this it is quicker to test each cell's centre than to test blocks."""


def cells_inside(shape: shapely.Geometry, size: Floats) -> Ints:
    """Give the cells (i, j) whose centres, at (i + 0.5, j + 0.5) times `size`, lie in a shape.

    Only blocks that touch the shape are divided, so the sea between far islands costs nothing.

    >>> cells_inside(shapely.box(0, 0, 4, 1), np.array([2.0, 1.0])).tolist()
    [[0, 0], [1, 0]]
    """
    shape = shapely.transform(shape, lambda corners: corners / size)
    shapely.prepare(shape)
    low, high = np.floor(np.reshape(shape.bounds, (2, 2))).astype(np.int64)
    corners, side = low[None], 2 ** math.ceil(math.log2((high - low).max() + 1))
    while side > 1:
        side //= 2
        corners = (corners[:, None] + side * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])).reshape(
            -1, 2
        )
        if side >= _SMALLEST_BLOCK:
            corners = corners[
                shapely.intersects(shape, shapely.box(*corners.T, *(corners + side).T))
            ]
    return np.asarray(corners[shapely.intersects_xy(shape, corners + 0.5)])
