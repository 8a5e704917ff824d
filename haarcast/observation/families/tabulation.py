"""Solving for a quantile only at the corners of a fixed lattice, and interpolating between them.

The lattice does not depend on the rows, so neither does any row's result.
"""

from collections.abc import Callable

import numpy as np

from haarcast.arrays import Floats, Ints

_MEAN_STEP, _SD_STEP, _SMALL_SD = 0.2, 0.15, 0.02
"""Above `_SMALL_SD` the steps of the sd are even in its log."""
_SIZES_PER_DOUBLING = 4
"""They are evenly spaced, which makes a corner of every whole size up to twice this."""
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1)
_TOLERANCE, _MOST_STEPS = 2e-3, 60


def interpolated(
    exact: Callable[[Floats, Floats, Floats], Floats], log_mean: Floats, sd: Floats, size: Floats
) -> Floats:
    """Interpolate a smooth function of the last three arguments, which is dear to work out."""
    if not len(size):
        return np.empty(0)
    mantissa, exponent = np.frexp(size)
    of_size = _SIZES_PER_DOUBLING * (exponent + 2 * mantissa - 2)
    position = [log_mean / _MEAN_STEP, np.arcsinh(sd / _SMALL_SD) / _SD_STEP, of_size]
    cells, cell = _distinct(np.floor(position))
    low, high = _at(cells), _at(cells + 1)
    shares = [
        (own - start[cell]) / (end - start)[cell]
        for own, start, end in zip((log_mean, sd, np.log(size)), low, high, strict=True)
    ]
    # Sizes often lie on the lattice, as 1 does, and then half of the corners count for nothing.
    steps = np.ones(cells.shape)
    steps[2] = np.bincount(cell, of_size % 1) > 0
    corners, corner = _distinct(
        (cells[:, None] + _CORNERS[..., None] * steps[:, None]).reshape(3, -1)
    )
    corner_mean, corner_sd, _ = _at(corners)
    values = exact(corner_mean, corner_sd, _size_at(corners[2]))[corner].reshape(2, 2, 2, -1)
    values = values[..., cell]
    for share in shares:
        values = values[0] + share * (values[1] - values[0])
    return np.asarray(values)


def _at(points: Floats) -> tuple[Floats, Floats, Floats]:
    """Give the log mean, the sd and the log size at points of the lattice."""
    sd = _SMALL_SD * np.sinh(_SD_STEP * points[1])
    return _MEAN_STEP * points[0], sd, np.log(_size_at(points[2]))


def _size_at(position: Floats) -> Floats:
    doublings, rest = np.divmod(position, _SIZES_PER_DOUBLING)
    return np.asarray(2**doublings * (1 + rest / _SIZES_PER_DOUBLING))


def _distinct(points: Floats) -> tuple[Floats, Ints]:
    """Give the distinct columns of whole numbers, and each column's place among them."""
    offsets = (points - points.min(axis=1, keepdims=True)).astype(np.int64)
    keys = np.ravel_multi_index(tuple(offsets), tuple(offsets.max(axis=1) + 1))
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return points[:, first], place


def rising_root(excess: Callable[[Floats, Ints], Floats], low: Floats, high: Floats) -> Floats:
    """Find where each row's rising function is 0, or else the end that comes nearest to that.

    `excess` takes points and the rows that they are for. This is the Anderson-Bjorck method.
    """
    rows = np.arange(len(low))
    at_low, at_high = excess(low, rows), excess(high, rows)
    root, going = np.where(at_low >= 0, low, high), (at_low < 0) & (at_high > 0)
    state = np.array([low, at_low, high, at_high])
    for _ in range(_MOST_STEPS):
        if not len(rows := rows[going]):
            break
        old, at_old, last, at_last = state[:, going]
        root[rows] = new = last - at_last * (last - old) / (at_last - at_old)
        at_new = excess(new, rows)
        damping, crossed = 1 - at_new / at_last, at_new * at_last < 0
        at_old = np.where(crossed, at_last, at_old * np.where(damping > 0.01, damping, 0.5))
        state = np.array([np.where(crossed, last, old), at_old, new, at_new])
        going = np.abs(at_new) > _TOLERANCE
    return root
