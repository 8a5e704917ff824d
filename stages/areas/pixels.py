"""Pixels: the fine places within each node's cell, at which covariates and weights are read.

The surface is smooth within a cell, so one node stands for it. A covariate or a weight may not be.
"""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import shapely

from haarcast.arrays import Floats, Ints
from haarcast.sampling import uniform_hash
from stages.readers.shapes import Shapes

_PIXELS = 1_000_000
_FEWEST_ACROSS, _MOST_ACROSS = 2, 10
_GOLDEN = (math.sqrt(5) - 1) / 2


class Pixels(NamedTuple):
    """Weighted places. Each node's weights add up to its own."""

    node: Ints
    east: Floats
    north: Floats
    weight: Floats
    half: Floats
    """1 or -1 by turns, so that two halves of a sample show its error. 0 if a pixel is exact."""


def pixels_across(nodes: int) -> int:
    """Choose how many pixels lie along a cell's side, so that their number is bounded."""
    return min(max(math.isqrt(_PIXELS // nodes), _FEWEST_ACROSS), _MOST_ACROSS)


def even_pixels(nodes: pa.Table, shapes: Shapes) -> Pixels:
    """Spread pixels evenly over the part of each node's cell that lies in its polygon.

    Each cell has its own slanted lattice, which cannot fall in step with a raster's rows.
    """
    count, area = pixels_across(len(nodes)) ** 2, nodes["area"].to_numpy()
    west, south, width, height, weight = (
        nodes[name].to_numpy()[:, None] for name in ("west", "south", "width", "height", "weight")
    )
    step, start = np.arange(count), uniform_hash(np.arange(2 * len(nodes))).reshape(2, -1, 1)
    east = west + width * (step + start[0]) / count
    north = south + height * ((step * _GOLDEN + start[1]) % 1)
    shapely.prepare(shapes)
    inside = shapely.contains_xy(shapes[area, None], east, north)
    missed = ~inside.any(axis=1)
    east[missed, 0], north[missed, 0] = (nodes[a].to_numpy()[missed] for a in ("_east", "_north"))
    inside[missed, 0] = True
    node, step = np.nonzero(inside)
    shares = weight[:, 0] / inside.sum(axis=1)
    return Pixels(node, east[inside], north[inside], shares[node], np.where(step % 2, -1.0, 1.0))
