"""The covariance of local kriging, and kernels that condition LANES targets on their neighbours.

At a distance d in the stretched plane and a lag of t years, it is

    (rough e^-u + smooth (1 + v + blend v^2 / 3) e^-v) (lasting + (1 - lasting) / (1 + fading t^2))

with u = d / rough_range and v = d / smooth_range, plus the nugget at no distance and lag. The
first term is Matérn's of smoothness 1/2, and the second runs from 3/2 to 5/2 with `blend`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from haarcast._kernels.algebra import aligned, factor_sum, packed_size, solve_lower, solve_upper
from haarcast._kernels.compiling import kernel, subkernel
from haarcast._kernels.lanes import LANES, in_all_lanes, load, root, store
from haarcast.arrays import Floats, Ints

_JITTER = 1e-10
"""The share of the variance that is added to any nugget, so that the factors exist."""


class Covariance(NamedTuple):
    rough: float
    rough_range: float
    smooth: float
    smooth_range: float
    blend: float
    nugget: float
    lasting: float
    fading: float


PARAMETERS = len(Covariance._fields) + 2
"""With the two of the stretch."""


class Values(NamedTuple):
    """The values that the likelihood's terms predict, described as those of `Neighbours` are."""

    value: Floats
    rows: Floats
    own_variance: Floats


class Neighbours(NamedTuple):
    """Arrays of shape (targets, most neighbours), filled from the left up to each target's size."""

    size: Ints
    place: Ints
    lag: Floats
    """The neighbour's year less the target's."""
    rows: Floats
    """How many rows its value is the mean of, which divides the nugget."""
    own_variance: Floats
    """Of its own measurement error, which adds to the nugget."""
    taper: Floats
    """Multiplies its covariances with all others, which is as if it had more noise."""
    value: Floats

    @classmethod
    def empty(cls, targets: int, most: int) -> "Neighbours":
        size, place = np.full(targets, -1), np.zeros((targets, most), np.int64)
        return cls(size, place, *(np.zeros((targets, most)) for _ in range(5)))


_EAST, _NORTH, _LAG, _TAPER, _NUGGET, _OWN_VARIANCE, _VALUE = range(7)
_FIELDS = 7


@subkernel
def _decay(x: Any) -> Any:
    """Compute e^-x to 1e-11 in all lanes, as one over the 64th power of a series."""
    one, x = in_all_lanes(1.0), x * in_all_lanes(1 / 64)
    y = in_all_lanes(1 / 720) * x + in_all_lanes(1 / 120)
    y = (y * x + in_all_lanes(1 / 24)) * x + in_all_lanes(1 / 6)
    y = ((y * x + in_all_lanes(1 / 2)) * x + one) * x + one
    for _ in range(6):
        y = y * y
    return one / y


@subkernel
def _lay_out(
    near: Neighbours,
    targets: Ints,
    at: Floats,
    places: Floats,
    nugget: float,
    own_error_factor: float,
    points: Floats,
) -> int:
    """Put neighbours in lanes, measured from their target, which comes last. Returns how many.

    A lane with fewer is filled with points of no weight.
    """
    size = 0
    for target in targets:
        size = max(size, near.size[target])
    for i in range(size + 1):
        row = _FIELDS * i
        for field in range(_FIELDS):
            store(points, row + field, in_all_lanes(1.0 * (i == size and field == _TAPER)))
        for lane, target in enumerate(targets):
            if i < near.size[target]:
                place = near.place[target, i]
                points[row + _EAST, lane] = places[place, 0] - at[target, 0]
                points[row + _NORTH, lane] = places[place, 1] - at[target, 1]
                points[row + _LAG, lane] = near.lag[target, i]
                points[row + _TAPER, lane] = near.taper[target, i]
                points[row + _NUGGET, lane] = nugget / near.rows[target, i]
                points[row + _OWN_VARIANCE, lane] = own_error_factor * near.own_variance[target, i]
                points[row + _VALUE, lane] = near.value[target, i]
    return size


@subkernel
def _gap(points: Floats, i: int, j: int, field: int) -> Any:
    return load(points, _FIELDS * i + field) - load(points, _FIELDS * j + field)


@subkernel
def _condition(
    c: Covariance, points: Floats, size: int, K: Floats, kept: Floats, w: Floats
) -> None:
    """Factor the covariance in `K`, and put the kriging weights in `w`, then the variance.

    `kept` gets each pair's distance and two exponentials, unless it is empty.
    """
    one, total = in_all_lanes(1.0), (c.rough + c.smooth) * (1 + _JITTER)
    has_lags = False
    for i in range(size):
        for lane in range(LANES):
            has_lags |= points[_FIELDS * i + _LAG, lane] != 0
    for i in range(size + 1):
        row, taper = packed_size(i), load(points, _FIELDS * i + _TAPER)
        for j in range(i):
            east, north = _gap(points, i, j, _EAST), _gap(points, i, j, _NORTH)
            d = root(east * east + north * north)
            v = d * in_all_lanes(1 / c.smooth_range)
            first, second = _decay(d * in_all_lanes(1 / c.rough_range)), _decay(v)
            smooth = (one + v + in_all_lanes(c.blend / 3) * v * v) * second
            space = in_all_lanes(c.rough) * first + in_all_lanes(c.smooth) * smooth
            if has_lags:
                lag = _gap(points, i, j, _LAG)
                time = in_all_lanes(1 - c.lasting) / (one + in_all_lanes(c.fading) * lag * lag)
                space = space * (time + in_all_lanes(c.lasting))
            store(K, row + j, space * taper * load(points, _FIELDS * j + _TAPER))
            if len(kept):
                store(kept, 3 * (row + j), d)
                store(kept, 3 * (row + j) + 1, first)
                store(kept, 3 * (row + j) + 2, second)
        error = load(points, _FIELDS * i + _NUGGET) + load(points, _FIELDS * i + _OWN_VARIANCE)
        store(K, row + i, in_all_lanes(total) + error)
    factor_sum(np.zeros((size + 1, size + 1)), K, K)
    last = packed_size(size)
    for i in range(size):
        store(w, i, load(K, last + i))
    solve_upper(K, size, w, 0)
    store(w, size, one / (load(K, last + size) * load(K, last + size)))


@kernel
def krige(
    c: Covariance,
    own_error_factor: float,
    near: Neighbours,
    targets: Ints,
    at: Floats,
    places: Floats,
    out: Floats,
) -> None:
    """Fill some targets' rows of `out`: a weight for each neighbour, and last the variance.

    That is of the surface. `at` and `places` are (n, 2), in the stretched plane.
    """
    most = near.place.shape[1] + 1
    points, K, w = aligned(_FIELDS * most), aligned(packed_size(most)), aligned(most)
    for start in range(0, len(targets), LANES):
        batch = targets[start : start + LANES]
        size = _lay_out(near, batch, at, places, c.nugget, own_error_factor, points)
        _condition(c, points, size, K, K[:0], w)
        for lane, target in enumerate(batch):
            for i in range(most - 1):
                out[target, i] = w[i, lane] if i < size else 0.0
            out[target, most - 1] = w[size, lane]


@kernel
def conditional_terms(
    c: Covariance, near: Neighbours, at: Floats, places: Floats, own: Values
) -> Floats:
    """Compute the terms of Vecchia's (1988) likelihood, shape (targets, 2, 1 + PARAMETERS).

    For each target they are its error and its variance, each followed by its derivatives. These
    are by the logs of the variances, ranges and fading, by `blend` and `lasting`, and by a and b
    in a further stretch by exp([[a, b], [b, -a]]).

    With u the weights negated and then a 1, and z = K^-1 y and then a 0, a change dK of the
    covariances moves the variance by u' dK u, and the error by -u' dK z.
    """
    most, out = near.place.shape[1] + 1, np.empty((len(at), 2, 1 + PARAMETERS))
    points, K = aligned(_FIELDS * most), aligned(packed_size(most))
    kept, sums = aligned(3 * packed_size(most)), aligned(2 * (1 + PARAMETERS))
    u, z, slopes = aligned(most), aligned(most), aligned(PARAMETERS)
    for start in range(0, len(at), LANES):
        batch = np.arange(start, min(start + LANES, len(at)))
        size = _lay_out(near, batch, at, places, c.nugget, 1.0, points)
        for lane, target in enumerate(batch):
            points[_FIELDS * size + _NUGGET, lane] = c.nugget / own.rows[target]
            points[_FIELDS * size + _OWN_VARIANCE, lane] = own.own_variance[target]
            points[_FIELDS * size + _VALUE, lane] = own.value[target]
        _condition(c, points, size, K, kept, u)
        _start_sums(points, size, K, u, z, sums)
        for i in range(size + 1):
            for j in range(i + 1):
                _pair_slopes(c, points, i, j, kept, slopes)
                _add_pair(u, z, i, j, slopes, sums)
        for lane, target in enumerate(batch):
            for entry in range(len(sums)):
                out[target, entry % 2, entry // 2] = sums[entry, lane]
    return out


@subkernel
def _start_sums(points: Floats, size: int, K: Floats, u: Floats, z: Floats, sums: Floats) -> None:
    """Turn the weights into u, find z, and begin the sums with the error and the variance."""
    zero, error = in_all_lanes(0.0), load(points, _FIELDS * size + _VALUE)
    for entry in range(len(sums)):
        store(sums, entry, zero)
    for i in range(size):
        store(u, i, zero - load(u, i))
        store(z, i, load(points, _FIELDS * i + _VALUE))
        error += load(u, i) * load(z, i)
    solve_lower(K, size, z, 0)
    solve_upper(K, size, z, 0)
    store(sums, 0, error)
    store(sums, 1, load(u, size))
    store(u, size, in_all_lanes(1.0))
    store(z, size, zero)


@subkernel
def _pair_slopes(c: Covariance, points: Floats, i: int, j: int, kept: Floats, out: Floats) -> None:
    one, zero, pair = in_all_lanes(1.0), in_all_lanes(0.0), 3 * (packed_size(i) + j)
    if i == j:
        for entry in range(PARAMETERS):
            store(out, entry, zero)
        store(out, 0, in_all_lanes(c.rough))
        store(out, 2, in_all_lanes(c.smooth))
        store(out, 5, load(points, _FIELDS * i + _NUGGET))
        return
    d, third = load(kept, pair), in_all_lanes(c.blend / 3)
    east, north = _gap(points, i, j, _EAST), _gap(points, i, j, _NORTH)
    lag, v = _gap(points, i, j, _LAG), d * in_all_lanes(1 / c.smooth_range)
    left = one / (one + in_all_lanes(c.fading) * lag * lag)
    time = in_all_lanes(c.lasting) + in_all_lanes(1 - c.lasting) * left
    rough = in_all_lanes(c.rough) * load(kept, pair + 1)
    tail = in_all_lanes(c.smooth) * load(kept, pair + 2)
    smooth = (one + v + third * v * v) * tail
    by_rough_range = rough * d * in_all_lanes(1 / c.rough_range) * time
    by_smooth_range = (one + third * (v - one - one)) * v * v * tail * time
    by_square = (by_rough_range + by_smooth_range) / (zero - d * d - in_all_lanes(1e-300))
    store(out, 0, rough * time)
    store(out, 1, by_rough_range)
    store(out, 2, smooth * time)
    store(out, 3, by_smooth_range)
    store(out, 4, in_all_lanes(1 / 3) * v * v * tail * time)
    store(out, 5, zero)
    store(out, 6, (rough + smooth) * (one - left))
    store(out, 7, (rough + smooth) * in_all_lanes(c.lasting - 1) * left * (one - left))
    store(out, 8, by_square * (east * east - north * north))
    store(out, 9, by_square * (east + east) * north)


@subkernel
def _add_pair(u: Floats, z: Floats, i: int, j: int, slopes: Floats, sums: Floats) -> None:
    half = in_all_lanes(0.5 if i == j else 1.0)
    on_error = half * (load(u, i) * load(z, j) + load(u, j) * load(z, i))
    on_variance = (half + half) * load(u, i) * load(u, j)
    for entry in range(PARAMETERS):
        slope, row = load(slopes, entry), 2 * entry + 2
        store(sums, row, load(sums, row) - on_error * slope)
        store(sums, row + 1, load(sums, row + 1) + on_variance * slope)


def stretch_matrix(a: float, b: float) -> Floats:
    """Give exp([[a, b], [b, -a]]), a stretch that has no angle to wrap and is smooth at none."""
    size = math.hypot(a, b)
    per_unit = math.sinh(size) / size if size else 1.0
    return np.asarray(math.cosh(size) * np.eye(2) + per_unit * np.array([[a, b], [b, -a]]))
