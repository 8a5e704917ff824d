"""Frames place a quadtree on the plane; Morton codes name its cells.

A code interleaves the bits of a point's column and row at the finest level, so sorting by code
puts every cell's points side by side. A key names a cell of any level: its share of the code
behind a leading 1. A cell's quadrants are 0 south-west, 1 south-east, 2 north-west, 3 north-east.
"""

import math
from dataclasses import dataclass

import numpy as np

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Bools, Floats, Ints
from haarcast.quadtree.domain import DEPTH, Domain, deinterleave, interleave

_FIRST_KEYS = 4 ** np.arange(DEPTH + 1)


@dataclass(frozen=True)
class Frame:
    """A rectangle turned anticlockwise by `angle` about its first corner (`x`, `y`)."""

    x: float
    y: float
    width: float
    height: float
    angle: float = 0.0

    @classmethod
    def of(cls, domain: Domain) -> "Frame":
        """The unshifted frame: the domain itself."""
        return cls(domain.west, domain.south, domain.side, domain.side)

    def to_unit(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Coordinates in which the frame is the unit square."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        dx, dy = x - self.x, y - self.y
        return (cos * dx + sin * dy) / self.width, (cos * dy - sin * dx) / self.height

    def holds(self, x: Floats, y: Floats) -> Bools:
        u, v = self.to_unit(x, y)
        return (np.minimum(u, v) >= 0) & (np.maximum(u, v) <= 1)

    def codes(self, x: Floats, y: Floats) -> Ints:
        """Morton codes. A point outside gets the code of the nearest point inside.

        >>> Frame(0, 0, 1, 1).codes(np.array([0.1, 0.9]), np.array([0.9, 0.1])) >> 58
        array([2, 1])
        """
        return unit_codes(*self.to_unit(x, y))


_interleave = subkernel(interleave)


@kernel
def unit_codes(u: Floats, v: Floats) -> Ints:
    """Morton codes of points in the unit square."""
    size = float(1 << DEPTH)
    codes = np.empty(len(u), np.int64)
    for i in range(len(u)):
        col = int(min(max(u[i] * size, 0.0), size - 1))
        row = int(min(max(v[i] * size, 0.0), size - 1))
        codes[i] = _interleave(col, row)
    return codes


def cell_keys(codes: Ints, level: int | Ints) -> Ints:
    """The keys of the cells of a level that hold some codes."""
    return (codes | (1 << 2 * DEPTH)) >> (2 * (DEPTH - level))


def cell_levels(keys: Ints) -> Ints:
    return np.searchsorted(_FIRST_KEYS, keys, side="right") - 1


def cell_centres(keys: Ints) -> tuple[Floats, Floats]:
    """The centres of cells in the unit square."""
    levels = cell_levels(keys)
    col, row = deinterleave(keys ^ _FIRST_KEYS[levels])
    return (col + 0.5) / (1 << levels), (row + 0.5) / (1 << levels)
