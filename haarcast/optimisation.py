"""Minimising a deviance, and saying how far the result can be trusted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from haarcast.arrays import Bools, Floats, Ints

Objective = Callable[[Floats], tuple[float, Floats]]
"""A deviance, -2 log L, and its gradient."""

_MOST_STEPS = 500
DIFFERENCE_STEP = 1e-4
_FLAT = 1e-12
_LONGEST_STEP = 2.0
_REFRESHES = (0, 2, 5, 10, 20, 40, 80, 160)


@dataclass(frozen=True)
class Optimum:
    point: Floats
    deviance: float
    converged: bool
    at_bound: Bools


@dataclass(frozen=True)
class Estimate:
    """One reported parameter. The standard error is NaN at a bound or without curvature."""

    name: str
    value: float
    standard_error: float
    at_bound: bool = False
    year: int | None = None
    cell_size: float | None = None


def minimise(
    objective: Objective,
    start: Floats,
    bounds: Sequence[tuple[float, float]],
    spread: Floats,
    tolerance: float = 1e-4,
) -> Optimum:
    """Minimise by L-BFGS-B in units of `spread`, a rough standard error of each parameter.

    It stops when a step gains less deviance than `tolerance`, whatever the size of the deviance.
    """
    lower, upper = np.array(bounds).T
    previous = np.inf
    settled = 0

    def in_units(units: Floats) -> tuple[float, Floats]:
        value, gradient = objective(start + units * spread)
        return value, gradient * spread

    def stop_when_flat(intermediate_result: OptimizeResult) -> None:
        nonlocal previous, settled
        settled = settled + 1 if previous - intermediate_result.fun < tolerance else 0
        previous = intermediate_result.fun
        if settled == 2:
            raise StopIteration

    result = minimize(
        in_units,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=np.c_[(lower - start) / spread, (upper - start) / spread],
        callback=stop_when_flat,
        options={"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 0.0, "gtol": tolerance},
    )
    point = np.clip(start + result.x * spread, lower, upper)
    at_bound = np.minimum(point - lower, upper - point) < 1e-6
    flat = np.abs(result.jac[~at_bound]).max(initial=0.0) < 0.1
    return Optimum(point, float(result.fun), bool(settled == 2 or flat), at_bound)


def information_at(objective: Objective, point: Floats, free: Ints) -> Floats:
    """Give half the Hessian in some parameters, from differences of the gradient."""
    centre, steps = objective(point)[1], DIFFERENCE_STEP * np.eye(len(point))[free]
    slopes = np.array([objective(point + step)[1] - centre for step in steps])
    hessian = slopes.reshape(steps.shape)[:, free] / DIFFERENCE_STEP
    return np.asarray((hessian + hessian.T) / 4)


def covariance_at(information: Floats, optimum: Optimum) -> Floats:
    """Invert that information, holding parameters at a bound fixed (their rows are 0).

    Where the deviance does not curve upwards in every direction, it is all NaN.
    """
    free = np.flatnonzero(~optimum.at_bound)
    information = information[np.ix_(free, free)]
    covariance = np.zeros((len(optimum.point), len(optimum.point)))
    sizes = np.linalg.eigvalsh(information)
    if (sizes <= _FLAT * sizes.max(initial=0.0)).any():
        return covariance + np.nan
    covariance[np.ix_(free, free)] = np.linalg.inv(information)
    return covariance


def standard_errors(covariance: Floats) -> Floats:
    """Give the standard errors, with NaN for a parameter that was held fixed."""
    variance = np.diag(covariance)
    return np.sqrt(np.where(variance > 0, variance, np.nan))


def minimise_curved(
    objective: Objective,
    curvature: Callable[[Floats], Floats],
    start: Floats,
    tolerance: float,
) -> Optimum:
    """Minimise a costly deviance by BFGS, from a rough Hessian that is refreshed now and then.

    It stops once a full step promises less deviance than `tolerance`, twice running.

    SciPy's optimisers cannot take a fresh Hessian on the way. To reach the same deviance on four
    real data sets, its L-BFGS-B took 1.9 to 4.7 times as long, and its BFGS 1.5 to 2.4 times.
    Started from our first Hessian, its BFGS took 0.7 to 2.0 times as long, and 1.3 on average.
    """
    point, (value, gradient) = start, objective(start)
    history: list[tuple[Floats, Floats]] = []
    settled = 0
    for count in range(_MOST_STEPS):
        if count in _REFRESHES:
            # The gradient's size damps each parameter's step to about 1.
            rough = np.linalg.inv(curvature(point) + np.diag(np.abs(gradient)))
            history = history[-3:]
        step = -_corrected(rough, history) @ gradient
        settled = settled + 1 if -step @ gradient / 2 < tolerance else 0
        if settled == 2:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max(initial=1e-300))
        found = _backtrack(objective, point, step, value, float(step @ gradient))
        if found is None:
            break
        if (found[2] - gradient) @ (found[0] - point) > 0:
            history.append((found[0] - point, found[2] - gradient))
        point, value, gradient = found
    return Optimum(point, value, settled > 0, np.zeros(len(point), np.bool_))


def _corrected(inverse: Floats, history: list[tuple[Floats, Floats]]) -> Floats:
    """Apply BFGS updates to an inverse Hessian, from pairs of a step and its change in gradient."""
    if history:
        step, change = history[-1]
        inverse = inverse * np.clip(step @ change / (change @ inverse @ change), 0.3, 3.0)
    for step, change in history:
        turned, agreement = inverse @ change, step @ change
        cross = np.outer(step, (1 + change @ turned / agreement) / 2 * step - turned)
        inverse = inverse + (cross + cross.T) / agreement
    return inverse


def _backtrack(
    objective: Objective, point: Floats, step: Floats, value: float, slope: float
) -> tuple[Floats, float, Floats] | None:
    length = 1.0
    for _ in range(12):
        reached, gradient = objective(point + length * step)
        if reached <= value + 1e-4 * length * slope:
            return point + length * step, reached, gradient
        best = -slope * length / (2 * (reached - value - slope * length))
        length *= min(max(best, 0.1), 0.5) if np.isfinite(reached) else 0.1
    return None
