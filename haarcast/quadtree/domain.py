"""The square that holds the sites, and the Morton order through it.

This needs no Numba, so that reading a file does not wait for it to load.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from haarcast.arrays import Floats, Ints

DEPTH = 30
"""The finest level of any quadtree."""

_SNAP_STEPS = 8
_SPREADS = (
    (16, 0x0000FFFF0000FFFF),
    (8, 0x00FF00FF00FF00FF),
    (4, 0x0F0F0F0F0F0F0F0F),
    (2, 0x3333333333333333),
    (1, 0x5555555555555555),
)

Bits = TypeVar("Bits", int, Ints)


def interleave(col: Bits, row: Bits) -> Bits:
    """The Morton code of a column and a row: their bits in turn, the column's lowest.

    >>> bin(interleave(0b11, 0b10))
    '0b1101'
    """
    for shift, mask in _SPREADS:
        col, row = (col | col << shift) & mask, (row | row << shift) & mask
    return col | row << 1


def deinterleave(codes: Ints) -> Ints:
    """The columns and the rows of some Morton codes.

    >>> deinterleave(np.array([0b1101])).tolist()
    [[3], [2]]
    """
    bits = np.array([codes, codes >> 1])
    for shift, mask in reversed(_SPREADS):
        bits &= mask
        bits |= bits >> shift
    return np.asarray(bits & 0xFFFFFFFF)


@dataclass(frozen=True)
class Domain:
    """A square in planar coordinates, given by its south-west corner and its side."""

    west: float
    south: float
    side: float

    @classmethod
    def around(cls, west: float, south: float, east: float, north: float) -> "Domain":
        """The square around a box, snapped outwards so that new sites nearby rarely move it.

        >>> Domain.around(3.0, 1.0, 97.0, 60.0)
        Domain(west=0.0, south=0.0, side=112.0)
        """
        extent = max(east - west, north - south) or max(abs(west), abs(south), 1.0) * 2.0**-10
        step = 2.0 ** math.ceil(math.log2(extent)) / _SNAP_STEPS
        left, bottom = math.floor(west / step), math.floor(south / step)
        steps = max(math.floor(east / step) - left, math.floor(north / step) - bottom) + 1
        return cls(left * step, bottom * step, steps * step)

    def codes(self, x: Floats, y: Floats) -> Ints:
        """Morton codes in the domain's own quadtree. A place outside counts as on the edge."""
        col, row = (
            np.clip(offset / self.side * 2**DEPTH, 0, 2**DEPTH - 1).astype(np.int64)
            for offset in (x - self.west, y - self.south)
        )
        return np.asarray(interleave(col, row))
