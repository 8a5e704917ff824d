"""The cosine bell, and the periodogram under any weights."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft

from haarcast.arrays import Floats


def cosine_bell(shape: Sequence[int]) -> Floats:
    """The product of 1 - cos(2 pi t / n) over the axes, with t from 1. An axis of 1 is flat."""
    bells = [
        1 - np.cos(2 * np.pi * np.arange(1, n + 1) / n) if n > 1 else np.ones(1) for n in shape
    ]
    return reduce(np.multiply.outer, bells)


def taper_factor(weights: Floats) -> float:
    """How much the weights inflate the variance of averages of the periodogram.

    >>> round(taper_factor(cosine_bell((32, 48))), 5)
    3.78086
    """
    return float(weights.size * (weights**4).sum() / (weights**2).sum() ** 2)


def periodogram(values: Floats, weights: Floats) -> Floats:
    """On the grid of `rfftn`, scaled so that white noise has its variance at each frequency.

    Axes of `values` before those of `weights` are a batch.
    """
    transform = fft.rfftn(values * weights, axes=range(-weights.ndim, 0))
    return np.asarray((transform.real**2 + transform.imag**2) / (weights**2).sum())
