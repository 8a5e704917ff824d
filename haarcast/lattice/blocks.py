"""Replicates of a lattice tiled from its own blocks."""

from dataclasses import dataclass

import numpy as np

from haarcast.arrays import Floats
from haarcast.lattice.field import Field, UnsuitableLatticeError
from haarcast.lattice.statistics import standardised


def default_side(shape: tuple[int, ...]) -> int:
    """The side grows at the rate that is best for estimating a variance.

    >>> default_side((35, 35)), default_side((1, 1000))
    (6, 10)
    """
    return round(float(np.prod(shape) ** (1 / (2 + sum(n > 1 for n in shape)))))


@dataclass(frozen=True)
class Blocks:
    """The moving block bootstrap. A block takes its empty cells with it."""

    lattice: Floats
    side: int

    @classmethod
    def of(cls, field: Field, side: int | None = None) -> "Blocks":
        if side is not None and side < 1:
            raise ValueError(f"a block's side is at least 1, not {side}")
        side = side or default_side(field.values.shape)
        if 2 * side > max(field.values.shape):
            raise UnsuitableLatticeError(f"blocks of side {side} need {2 * side} rows or columns")
        return cls(standardised(field), side)

    @property
    def canvas(self) -> tuple[int, ...]:
        return self.lattice.shape

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        sides = np.minimum(self.side, self.canvas)
        tiles, offsets = np.divmod(np.indices(self.canvas).T, sides)
        layout = -(-np.array(self.canvas) // sides)
        corners = [
            random.integers(n - side + 1, size=(count, *layout))
            for n, side in zip(self.canvas, sides, strict=True)
        ]
        starts = np.ravel_multi_index(corners, self.canvas)
        cells = starts[:, *tiles.T] + np.ravel_multi_index(tuple(offsets.T), self.canvas)
        return np.asarray(self.lattice.take(cells))
