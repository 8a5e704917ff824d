"""Minimising a deviance, and saying how far the result can be trusted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from haarcast.arrays import Bools, Floats

Objective = Callable[[Floats], tuple[float, Floats]]
"""A deviance, -2 log L, and its gradient."""

_MOST_STEPS = 500
_DIFFERENCE_STEP = 1e-4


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


def minimise(
    objective: Objective,
    start: Floats,
    bounds: Sequence[tuple[float, float]],
    spread: Floats,
    tolerance: float = 1e-4,
) -> Optimum:
    """L-BFGS-B in units of `spread`, a rough standard error of each parameter.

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


def covariance_at(objective: Objective, optimum: Optimum) -> Floats:
    """The inverse of half the Hessian, holding parameters at a bound fixed (their rows are 0).

    Where the deviance does not curve upwards in every direction, it is all NaN.
    """
    free = np.flatnonzero(~optimum.at_bound)
    centre = objective(optimum.point)[1]
    steps = _DIFFERENCE_STEP * np.eye(len(centre))[free]
    slopes = np.array([objective(optimum.point + step)[1] - centre for step in steps])
    hessian = slopes.reshape(steps.shape)[:, free] / _DIFFERENCE_STEP
    information = (hessian + hessian.T) / 4
    covariance = np.zeros((len(centre), len(centre)))
    if (np.linalg.eigvalsh(information) <= 0).any():
        return covariance + np.nan
    covariance[np.ix_(free, free)] = np.linalg.inv(information)
    return covariance


def standard_errors(covariance: Floats) -> Floats:
    """NaN for a parameter that was held fixed."""
    variance = np.diag(covariance)
    return np.sqrt(np.where(variance > 0, variance, np.nan))
