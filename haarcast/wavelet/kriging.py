"""Evaluating the coefficients' posterior at any points."""

from typing import NamedTuple

import numpy as np

from haarcast.arrays import Floats, Ints
from haarcast.compiled import kernel
from haarcast.wavelet.basis import basis_values, covering_cells, quadrant_at
from haarcast.wavelet.kalman import Moments
from haarcast.wavelet.small import apply, dot, unpack, vector
from haarcast.wavelet.tree import NONE


class YearState(NamedTuple):
    """One year's coefficients with the basis that they multiply. Keys are sorted."""

    key: Ints
    kept: Ints
    counts: Ints
    moments: Moments


def krige(state: YearState, codes: Ints) -> tuple[Floats, Floats]:
    """The mean and variance of the sum of the wavelets; noise and yearly mean are left out."""
    return _evaluate(state, covering_cells(state.key, codes), codes)


@kernel
def _evaluate(state: YearState, rows: Ints, codes: Ints) -> tuple[Floats, Floats]:
    mean, variance = np.zeros(len(codes)), np.zeros(len(codes))
    for point, code in enumerate(codes):
        for level, row in enumerate(rows[point]):
            if row != NONE:
                h = basis_values(state.counts[row], state.kept[row])[quadrant_at(code, level)]
                mean[point] += dot(h, vector(state.moments.mean[row]))
                variance[point] += dot(h, apply(unpack(state.moments.covariance[row]), h))
    return mean, variance
