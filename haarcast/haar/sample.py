"""A bounded sample of the wavelet coefficients, to fit a model on."""

from typing import NamedTuple

import numpy as np

from haarcast.arrays import Bools, Ints
from haarcast.haar.basis import Cells
from haarcast.quadtree.frames import cell_levels
from haarcast.sampling import uniform_hash

_ROWS_PER_LEVEL = 30_000


class CellSample(NamedTuple):
    """A bounded sample of the wavelet coefficients of all years."""

    cells: Cells
    year: Ints
    depth: int
    """The finest level with signal."""


def choose_depth(cells_by_level: Ints) -> int:
    """Choose the level above that with the most cells, below which most points are alone."""
    return max(int(np.argmax(cells_by_level)) - 1, 0)


def in_sample(keys: Ints, cells_by_level: Ints) -> Bools:
    """Say which cells are in the sample. It goes by key, so a cell comes with all its years."""
    return np.asarray(uniform_hash(keys) * cells_by_level[cell_levels(keys)] < _ROWS_PER_LEVEL)
