"""Whether a half-plane autoregression forgets its past, and how fast."""

from itertools import product

import numpy as np

from haarcast.arrays import Floats, Ints

_ANGLES = np.linspace(-np.pi, np.pi, 129)


def root_radius(lags: Ints, coefficients: Floats) -> float:
    """The factor by which a shock dies away per cell, at its slowest. Below 1 is stable.

    The recursion along the last axis is checked first, then that along each earlier axis at
    every frequency of the later ones.

    >>> round(root_radius(np.array([[0, 1], [1, 0]]), np.array([0.5, 0.3])), 6)
    0.6
    """
    radius = 0.0
    for axis in reversed(range(lags.shape[1])):
        within = ~lags[:, :axis].any(axis=1)
        if radius < 1 and lags[within, axis].any():
            radius = max(radius, _largest_root(lags[within, axis:], coefficients[within]))
    return radius


def _largest_root(lags: Ints, coefficients: Floats) -> float:
    """Of the polynomials in the first axis, as eigenvalues of their companion matrices."""
    angles = np.array(list(product(*(_ANGLES if axis.any() else [0.0] for axis in lags.T[1:]))))
    angles = angles[len(angles) // 2 :]  # The other half has the conjugate roots.
    order = int(lags[:, 0].max())
    terms = coefficients * np.exp(-1j * (angles @ lags[:, 1:].T))
    by_power = terms @ (lags[:, :1] == np.arange(order + 1))
    companions = np.tile(np.eye(order, k=-1, dtype=complex), (len(angles), 1, 1))
    companions[:, 0] = by_power[:, 1:] / (1 - by_power[:, :1])
    return float(np.abs(np.linalg.eigvals(companions)).max())
