"""The calendar layer: from users' dates to the model's whole-numbered steps.

A step is a calendar year, and is numbered and labelled by it.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from haarcast.arrays import Floats, Ints


def steps_of(dates: ArrayLike) -> Floats:
    """Give the step of each year or date, or NaN where there is none.

    >>> steps_of([2019, 2020]), steps_of(np.array(["2019-12-31", "NaT"], "datetime64[D]"))
    (array([2019., 2020.]), array([2019.,   nan]))
    """
    if np.ndim(dates) <= 1:
        index = pd.Index(dates if np.ndim(dates) else [dates])
        if index.inferred_type in ("date", "datetime", "datetime64", "period"):
            distinct = index.unique()
            years = np.array([getattr(each, "year", np.nan) for each in distinct], np.float64)
            return np.asarray(years[distinct.get_indexer(index)])
    steps = np.array(dates, np.float64, ndmin=1)
    if (steps[np.isfinite(steps)] % 1).any():
        raise ValueError("years must be whole numbers")
    return steps


def steps_after(last: int, horizon: int) -> Ints:
    """List the steps that a forecast covers."""
    return np.arange(last + 1, last + 1 + horizon)
