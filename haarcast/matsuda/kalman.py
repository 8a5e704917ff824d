"""One Kalman filter and smoother for each cell's three coefficients.

The state follows beta(t+1) = rho beta(t) + u. A year is observed in information form, through
G = H' diag(n) H and b = H' s, so a cell that is empty or short of rank in some year needs no
special case. Likelihoods are deviances, -2 log L, of orthonormal contrasts, less the 2 pi term.

In Matsuda (2014) the filter is equation (17), the likelihood (18) and the forecast (19).
"""

import math
from typing import NamedTuple

import numpy as np

from haarcast._kernels.compiling import kernel, subkernel
from haarcast.arrays import Floats, Ints
from haarcast.haar.basis import (
    Cells,
    basis_values,
    gram,
    kept_contrasts,
    occupancy,
    own_basis,
    rank,
)
from haarcast.haar.matrices import (
    ZERO,
    Matrix,
    Vector,
    add,
    apply,
    diagonal,
    dot,
    inner,
    invert,
    pack,
    plus,
    put,
    scaled,
    times_transposed,
    trace,
    unpack,
    vector,
)


class CellSeries(NamedTuple):
    """What each year says about each cell. Leading axes are (cell, period); keys are sorted."""

    key: Ints
    kept: Ints
    """The contrasts of each cell, the same in every year."""
    counts: Ints
    gram: Floats
    """The upper triangle of G."""
    score: Floats
    """b"""
    squares: Floats
    """For each cell, the sum of squares between its quadrants over all years."""
    freedom: Floats
    """For each cell, the degrees of freedom of `squares`."""


class Dynamics(NamedTuple):
    """The prior of each cell's coefficients."""

    start: Floats
    """Variance in the first period."""
    innovation: Floats
    rho: Floats


class StateMoments(NamedTuple):
    """Means (..., 3) and the upper triangles of covariances (..., 6)."""

    mean: Floats
    covariance: Floats


class Deviance(NamedTuple):
    """The deviance and its derivatives in each cell's dynamics and in the log noise variance."""

    value: float
    by_log_start: Floats
    by_log_innovation: Floats
    by_rho: Floats
    by_log_noise: float


def collect_series(cells: Cells, period: Ints, periods: int) -> CellSeries:
    """Line up the transforms of several years; `period` counts each row's year from 0."""
    keys, cell = np.unique(cells.key, return_inverse=True)
    counts = np.zeros((len(keys), periods, 4), np.int64)
    coefficients = np.zeros((len(keys), periods, 3))
    counts[cell, period], coefficients[cell, period] = cells.counts, cells.coefficients
    return _inform(keys, counts, coefficients)


@kernel
def _inform(keys: Ints, counts: Ints, coefficients: Floats) -> CellSeries:
    cells, periods = counts.shape[:2]
    kept, squares, freedom = np.empty(cells, np.int64), np.zeros(cells), np.zeros(cells)
    grams, scores = np.empty((cells, periods, 6)), np.empty((cells, periods, 3))
    for cell in range(cells):
        ever_occupied = 0
        for t in range(periods):
            ever_occupied |= occupancy(counts[cell, t])
        kept[cell] = kept_contrasts(ever_occupied)
        for t in range(periods):
            n, w, b = counts[cell, t], vector(coefficients[cell, t]), ZERO
            own, H = own_basis(n), basis_values(n, kept[cell])
            for quadrant in range(4):
                departure = dot(own[quadrant], w)
                b = plus(b, n[quadrant] * departure, H[quadrant])
                squares[cell] += n[quadrant] * departure**2
            pack(gram(H, n), grams[cell, t])
            put(b, scores[cell, t])
            freedom[cell] += rank(occupancy(n))
    return CellSeries(keys, kept, counts, grams, scores, squares, freedom)


@subkernel
def _predict(mean: Vector, Q: Matrix, rho: float, innovation: float) -> tuple[Vector, Matrix]:
    return scaled(mean, rho), add(diagonal(innovation), rho * rho, Q)


@subkernel
def _update(
    mean: Vector, P: Matrix, G: Matrix, b: Vector, noise: float
) -> tuple[Vector, Matrix, float]:
    """The posterior, and the year's deviance less that of the same data as pure noise."""
    precision, prior_determinant = invert(P)
    Q, determinant = invert(add(precision, 1 / noise, G))
    pull = scaled(plus(b, -1.0, apply(G, mean)), 1 / noise)
    step = apply(Q, pull)
    explained = dot(mean, plus(pull, 1 / noise, b)) + dot(pull, step)
    return plus(mean, 1.0, step), Q, math.log(prior_determinant * determinant) - explained


@subkernel
def _filter_cell(
    series: CellSeries, dynamics: Dynamics, noise: float, cell: int, out: StateMoments
) -> float:
    mean, P = ZERO, diagonal(dynamics.start[cell])
    deviance = series.freedom[cell] * math.log(noise) + series.squares[cell] / noise
    for t in range(len(out.mean)):
        G, b = unpack(series.gram[cell, t]), vector(series.score[cell, t])
        mean, Q, change = _update(mean, P, G, b, noise)
        deviance += change
        put(mean, out.mean[t])
        pack(Q, out.covariance[t])
        mean, P = _predict(mean, Q, dynamics.rho[cell], dynamics.innovation[cell])
    return float(deviance)


@subkernel
def _smooth_cell(state: StateMoments, rho: float, innovation: float) -> float:
    """Turn filtered moments into smoothed ones; returns the sum of E[beta(t)' beta(t+1)]."""
    lagged = 0.0
    for t in range(len(state.mean) - 2, -1, -1):
        mean, Q = vector(state.mean[t]), unpack(state.covariance[t])
        next_mean, next_V = vector(state.mean[t + 1]), unpack(state.covariance[t + 1])
        predicted, P = _predict(mean, Q, rho, innovation)
        gain = add(diagonal(0.0), rho, times_transposed(Q, invert(P)[0]))
        mean = plus(mean, 1.0, apply(gain, plus(next_mean, -1.0, predicted)))
        change = times_transposed(times_transposed(gain, add(next_V, -1.0, P)), gain)
        put(mean, state.mean[t])
        pack(add(Q, 1.0, change), state.covariance[t])
        lagged += dot(mean, next_mean) + inner(gain, next_V)
    return lagged


def filter_and_smooth(
    series: CellSeries, dynamics: Dynamics, noise: float
) -> tuple[StateMoments, StateMoments]:
    """Each cell's state given the years so far, and given all years."""
    shape = series.counts.shape[:2]
    filtered = StateMoments(np.empty((*shape, 3)), np.empty((*shape, 6)))
    _filter_cells(series, dynamics, noise, filtered)
    smoothed = StateMoments(filtered.mean.copy(), filtered.covariance.copy())
    _smooth_cells(dynamics, smoothed)
    return filtered, smoothed


@kernel
def _filter_cells(series: CellSeries, dynamics: Dynamics, noise: float, out: StateMoments) -> None:
    for cell in range(len(out.mean)):
        state = StateMoments(out.mean[cell], out.covariance[cell])
        _filter_cell(series, dynamics, noise, cell, state)


@kernel
def _smooth_cells(dynamics: Dynamics, states: StateMoments) -> None:
    for cell in range(len(states.mean)):
        state = StateMoments(states.mean[cell], states.covariance[cell])
        _smooth_cell(state, dynamics.rho[cell], dynamics.innovation[cell])


@kernel
def deviance(series: CellSeries, dynamics: Dynamics, noise: float) -> Deviance:
    """The derivatives are the expected derivatives of the complete-data deviance (Fisher)."""
    cells, periods = series.counts.shape[:2]
    state, power = StateMoments(np.empty((periods, 3)), np.empty((periods, 6))), np.empty(periods)
    by_start, by_innovation, by_rho = np.empty(cells), np.empty(cells), np.empty(cells)
    total = residual = freedom = 0.0
    for cell in range(cells):
        rho, innovation = dynamics.rho[cell], dynamics.innovation[cell]
        total += _filter_cell(series, dynamics, noise, cell, state)
        lagged = _smooth_cell(state, rho, innovation)
        residual, freedom = residual + series.squares[cell], freedom + series.freedom[cell]
        for t in range(periods):
            mean, V = vector(state.mean[t]), unpack(state.covariance[t])
            G, b = unpack(series.gram[cell, t]), vector(series.score[cell, t])
            power[t] = dot(mean, mean) + trace(V)
            residual += dot(mean, plus(apply(G, mean), -2.0, b)) + inner(G, V)
        earlier = later = 0.0
        for t in range(periods - 1):
            earlier, later = earlier + power[t], later + power[t + 1]
        shocks = later - 2 * rho * lagged + rho * rho * earlier
        by_start[cell] = 3 - power[0] / dynamics.start[cell]
        by_innovation[cell] = 3 * (periods - 1) - shocks / innovation
        by_rho[cell] = 2 * (rho * earlier - lagged) / innovation
    return Deviance(total, by_start, by_innovation, by_rho, freedom - residual / noise)


def advance(state: StateMoments, dynamics: Dynamics, steps: int) -> StateMoments:
    """Carry one period's moments, a row for each cell, some years ahead."""
    decay = dynamics.rho[:, None] ** steps
    added = dynamics.innovation * (dynamics.rho[:, None] ** (2 * np.arange(steps))).sum(axis=1)
    identity = np.array([1.0, 0.0, 0.0, 1.0, 0.0, 1.0])
    return StateMoments(decay * state.mean, decay**2 * state.covariance + np.outer(added, identity))
