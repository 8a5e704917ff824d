"""Random numbers in bulk, looked up by 16 random bits each. That is several times faster.

They are in single precision, which halves an FFT's time and errs far less than the draws vary.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from haarcast.arrays import Floats

Singles = NDArray[np.floating[Any]]
_ENTRIES = 2**16


def table_of(pool: Floats) -> Singles:
    """Evenly spread quantiles of some numbers, with exactly their mean and variance."""
    table = np.sort(pool)[(2 * np.arange(_ENTRIES) + 1) * len(pool) // (2 * _ENTRIES)]
    return np.asarray(pool.mean() + (table - table.mean()) * pool.std() / table.std(), np.float32)


def resample(table: Singles, shape: Sequence[int], rng: np.random.Generator) -> Singles:
    size = math.prod(shape)
    picks = rng.bit_generator.random_raw(size // 4 + 1).view(np.uint16)[:size]
    return table.take(picks, mode="wrap").reshape(shape)


def normals(shape: Sequence[int], rng: np.random.Generator) -> Singles:
    """Standard normal, but for the tails beyond 4.3."""
    return resample(_normal_table(), shape, rng)


@cache
def _normal_table() -> Singles:
    return np.asarray(ndtri((np.arange(_ENTRIES) + 0.5) / _ENTRIES), np.float32)
