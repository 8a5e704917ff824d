"""Measuring the covariates and the values from their yearly means."""

import numpy as np

from haarcast.arrays import Floats
from haarcast.observations import Observations


def within_years(data: Observations, weights: Floats) -> Floats:
    """Give the covariates and then the value as columns, less their weighted yearly means."""
    columns = np.empty((len(data), data.covariates.shape[1] + 1), order="F")
    columns[:, :-1], columns[:, -1] = data.covariates, data.value
    period = np.unique(data.year, return_inverse=True)[1]
    totals, heaviest = np.bincount(period, weights), np.argmax(weights)
    for column in columns.T:
        column[:] -= column[heaviest]  # A column that never varies then gives exact zeros.
        column[:] -= (np.bincount(period, weights * column) / totals)[period]
    return columns
